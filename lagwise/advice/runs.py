"""Simulates several scenarios, on two cores if that is worth starting a process for."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import Any

from lagwise.experiments.simulation import run_policy, unsettled_warnings
from lagwise.processes.computing import usable_cores
from lagwise.progress import Progress
from lagwise.study import JobSpan, make_study
from lagwise.sweeps.local import LocalExecutor
from lagwise.sweeps.task import Task, result_of
from lagwise_balancer.common.errors import RunError
from lagwise_balancer.simulator.intervals import Interval, around, means_by_batch

MIN_JOBS_FOR_CHILD = 20_000


@dataclass(frozen=True)
class Run:
    """The figures of one simulation, as plain data."""

    unstable: bool
    reason: str | None
    mean: float | None
    ci95: float | None
    p99: float | None
    batch_means: list[float]
    peers: bool
    warnings: list[str]

    def less(self, other: "Run") -> Interval:
        """The difference of the means. Noise that their jobs share cancels."""
        pairs = zip(self.batch_means, other.batch_means, strict=False)
        return around((self.mean or 0) - (other.mean or 0), [a - b for a, b in pairs])


class Runner:
    """This process shares the work with one child. More would each add their own memory."""

    def __init__(self, origin: str, folder: Path, span: JobSpan, progress: Progress) -> None:
        self._origin, self._folder, self._span, self._progress = origin, str(folder), span, progress
        self._uses_child = usable_cores() > 1 and span.total >= MIN_JOBS_FOR_CHILD
        self._child = LocalExecutor(self._folder, 1)
        self._waiting = deque[Task]()

    def run(self, title: str, cases: list[tuple[dict[str, Any], int]]) -> list[Run]:
        """Each case is a scenario with one policy, and a seed."""
        common = {"origin": self._origin, "warmup": self._span.warmup, "jobs": self._span.jobs}
        tasks = [Task.of(simulate, document=each, seed=seed, **common) for each, seed in cases]
        outcomes: dict[Task, str] = {}
        self._waiting.extend(tasks)
        # A daemon, so that Ctrl-C need not wait for it.
        feeder = Thread(target=self._feed_child, args=[outcomes], daemon=True)
        feeder.start()
        with self._progress.stage(title, len(tasks), "simulations") as advance:
            shown = 0
            while task := self._take():
                outcomes[task] = task.run(self._folder)
                advance((done := len(outcomes)) - shown)
                shown = done
            feeder.join()
        # If the child died, its last task is left to do.
        return [Run(**result_of(outcomes.get(e) or e.run(self._folder))) for e in tasks]

    def close(self) -> None:
        self._waiting.clear()
        with suppress(BrokenPipeError):
            self._child.close()

    def _take(self) -> Task | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _feed_child(self, outcomes: dict[Task, str]) -> None:
        try:
            while self._uses_child and (task := self._take()):
                outcomes.update(self._child.run([task]))
        except (RunError, OSError, ValueError):  # it died, or its pipes were closed
            self._uses_child = False


def simulate(
    folder: str, document: dict[str, Any], origin: str, warmup: int, jobs: int, seed: int
) -> dict[str, Any]:
    study = make_study(document, origin, Path(folder), {}, None, seed)
    span, quiet = JobSpan(warmup, jobs), Progress(quiet=True)
    row, stats = run_policy(study, study.policies[0], span, "simulation", quiet)
    means = row.mean_response, row.mean_response_ci95, row.p99_response
    batches, warnings = means_by_batch(stats, "response"), unsettled_warnings(study, [row])
    return vars(Run(row.unstable, row.reason, *means, batches, study.system.has_peers, warnings))
