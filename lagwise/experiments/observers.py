"""What a simulation can keep besides its means: every job, and the queue lengths over time."""

import csv
from collections import defaultdict
from typing import Any, TextIO

from lagwise.study import JobSpan, Study
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.simulator.engine import Simulation
from lagwise_balancer.simulator.queue_lengths import QueueLengths

RECORD_COLUMNS = (
    *("policy", "replication", "job", "warmup", "dispatcher", "path"),
    *("arrival", "size", "value", "server", "admitted", "response", "outcome"),
)
TOKEN_COLUMNS = ("first_token", "output_tokens", "cached_tokens")


class JobRecorder:
    """Writes a line of CSV as each job ends. No label or path can start as a formula does."""

    def __init__(self, file: TextIO, study: Study, span: JobSpan) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._writer.writerow(RECORD_COLUMNS + TOKEN_COLUMNS * study.system.has_batching)
        self._paths = [each.path for each in study.system.classes] or [""]
        self._warmup = span.warmup

    def observe(self, policy: str, replication: int, simulation: Simulation) -> None:
        def record(job: Job, server: int, response: float | None, outcome: str) -> None:
            if job.index < 0:  # it was there at the start
                return
            dispatcher = job.dispatcher if job.background < 0 else None
            origin = (int(job.index < self._warmup), dispatcher, self._paths[job.job_class])
            admitted = job.admitted_at if job.position else None
            fate = (server if server >= 0 else None, admitted, response, outcome)
            drawn = (job.arrival, job.size, job.value)
            row: tuple[object, ...] = (policy, replication, job.index, *origin, *drawn, *fate)
            if isinstance(job, LlmJob):
                row += (job.first_token_at - job.arrival, job.output_tokens, job.cached_tokens)
            self._writer.writerow(row)

        simulation.stats.on_job = record


class QueueRecorder:
    """Averages the queue lengths over the replications, up to the time that they all reach."""

    def __init__(self, study: Study, span: JobSpan) -> None:
        recording = study.workload.recording
        self._duration = (
            recording.times[span.total - 1] if recording else span.total / study.system.arrival_rate
        )
        self._interval = QueueLengths(self._duration).interval
        self._sums: dict[str, list[list[int]]] = {}
        self._runs = defaultdict[str, int](int)
        self._running: tuple[str, QueueLengths] | None = None

    def observe(self, policy: str, _replication: int, simulation: Simulation) -> None:
        self._collect()
        simulation.queue_lengths = lengths = QueueLengths(self._duration)
        self._running = policy, lengths

    def rows(self) -> list[dict[str, Any]]:
        self._collect()
        found = []
        for policy, sums in self._sums.items():
            for number, counts in enumerate(sums):
                held, total, *each = (count / self._runs[policy] for count in counts)
                row = {"policy": policy, "time": number * self._interval, "held": held}
                found.append(
                    row | {"total": total} | {f"server_{n}": x for n, x in enumerate(each)}
                )
        return found

    def _collect(self) -> None:
        if self._running is None:
            return
        (policy, lengths), self._running = self._running, None
        rows = lengths.rows
        if policy in self._sums:
            pairs = zip(self._sums[policy], rows, strict=False)
            rows = [[*map(sum, zip(*pair, strict=True))] for pair in pairs]
        self._sums[policy] = rows
        self._runs[policy] += 1
