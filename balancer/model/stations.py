"""Single-server stations, shared by the simulator and the worker.

Invariants:
- `due` is the time of the next completion, or infinity when the station is empty.
- The driver calls `finish` for every completion due by `now` before it passes `now` to a method.
- `finish` takes no time: it continues from the scheduled one, so a late driver adds no drift.
"""

import math
from typing import Final

from mypy_extensions import i64

from balancer.model.agenda import Agenda
from balancer.model.job import Job

_GONE: Final = Job(-1, 0.0, 0.0, 0.0)


class Station:
    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.due = math.inf
        self.count: i64 = 0

    def admit(self, job: Job, now: float) -> None:
        raise NotImplementedError

    def finish(self) -> Job:
        """Remove and return the job that completes at `due`."""
        raise NotImplementedError

    def unfinished(self, now: float) -> list[Job]:
        """The jobs present, each with `work` set to what is left. The station is then spent."""
        raise NotImplementedError


class Fcfs(Station):
    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self.jobs: list[Job] = []  # mypyc has no fast deque, so finished jobs go in batches
        self.first: i64 = 0

    def admit(self, job: Job, now: float) -> None:
        if self.count == 0:
            self.due = now + job.work / self.rate
        self.jobs.append(job)
        self.count += 1

    def finish(self) -> Job:
        job = self.jobs[self.first]
        self.jobs[self.first] = _GONE  # frees it now, while it is still in the CPU's cache
        self.first += 1
        self.count -= 1
        self.due = self.due + self.jobs[self.first].work / self.rate if self.count else math.inf
        if self.first > self.count + 16:
            self.jobs = self.jobs[self.first :]
            self.first = 0
        return job

    def unfinished(self, now: float) -> list[Job]:
        if self.count:
            self.jobs[self.first].work = (self.due - now) * self.rate
        return self.jobs[self.first :]


class Lcfs(Station):
    """Preemptive: a new job takes the server, and the one it displaced later resumes."""

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self.jobs: list[Job] = []

    def admit(self, job: Job, now: float) -> None:
        self._interrupt(now)
        self.jobs.append(job)
        self.count += 1
        self.due = now + job.work / self.rate

    def finish(self) -> Job:
        job = self.jobs.pop()
        self.count -= 1
        self.due = self.due + self.jobs[-1].work / self.rate if self.count else math.inf
        return job

    def unfinished(self, now: float) -> list[Job]:
        self._interrupt(now)
        return self.jobs

    def _interrupt(self, now: float) -> None:
        if self.count:
            self.jobs[-1].work = (self.due - now) * self.rate


class ProcessorSharing(Station):
    """Exact, in O(log n) an event.

    Every job present gains work at the same pace, so one counter, `served`, tracks them all. A
    job is due at a reading of that counter, which never changes.
    """

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self.jobs: Agenda[Job] = Agenda()
        self.served = 0.0
        self.served_at = 0.0

    def admit(self, job: Job, now: float) -> None:
        self._advance(now)
        self.jobs.add(job, self.served + job.work)
        self.count += 1
        self._schedule()

    def finish(self) -> Job:
        self.served = self.jobs.next_due
        job = self.jobs.pop()
        self.served_at = self.due
        self.count -= 1
        self._schedule()
        return job

    def unfinished(self, now: float) -> list[Job]:
        self._advance(now)
        for entry in self.jobs.entries:
            entry.item.work = max(0.0, entry.due - self.served)
        return [entry.item for entry in self.jobs.entries]

    def _advance(self, now: float) -> None:
        if self.count:
            self.served += (now - self.served_at) * self.rate / float(self.count)
        else:
            self.served = 0.0  # a small counter keeps its precision
        self.served_at = now

    def _schedule(self) -> None:
        if self.count:
            left = max(0.0, self.jobs.next_due - self.served)
            self.due = self.served_at + left * float(self.count) / self.rate
        else:
            self.due = math.inf


STATIONS: dict[str, type[Station]] = {"fcfs": Fcfs, "ps": ProcessorSharing, "lcfs": Lcfs}
