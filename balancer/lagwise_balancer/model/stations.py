"""Stations, shared by the simulator and the worker. `rate` is the most that one job can get.

Invariants:
- `due` is the time of the next completion, or infinity when the station is empty.
- The driver calls `finish` for every completion due by `now` before it passes `now` to a method.
- `finish` takes no time: it continues from the scheduled one, so a late driver adds no drift.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Final

from mypy_extensions import i64

from lagwise_balancer.model.event_heap import EventHeap, HeapEntry
from lagwise_balancer.model.job import Job

_NO_JOB: Final = Job(-1, 0.0, 0.0, 0.0)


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
        """The jobs present, each with `work` set to what is left. It ends the station's use."""
        raise NotImplementedError


class Fcfs(Station):
    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        # A ring whose length is a power of 2, since mypyc has no fast deque. A finished job stays
        # until a new one takes its place, so that its memory is free just in time for the next.
        self.jobs: list[Job] = [_NO_JOB] * 4
        self.first: i64 = 0

    def admit(self, job: Job, now: float) -> None:
        if self.count == 0:
            self.due = now + job.work / self.rate
        elif self.count == len(self.jobs):
            self._grow()
        jobs = self.jobs
        jobs[(self.first + self.count) & (i64(len(jobs)) - 1)] = job
        self.count += 1

    def finish(self) -> Job:
        jobs = self.jobs
        job = jobs[self.first]
        self.first = (self.first + 1) & (i64(len(jobs)) - 1)
        self.count -= 1
        self.due = self.due + jobs[self.first].work / self.rate if self.count else math.inf
        return job

    def unfinished(self, now: float) -> list[Job]:
        if self.count:
            self.jobs[self.first].work = (self.due - now) * self.rate
        return self._in_order()

    def _in_order(self) -> list[Job]:
        return (self.jobs[self.first :] + self.jobs[: self.first])[: self.count]

    def _grow(self) -> None:
        self.jobs = self._in_order() + [_NO_JOB] * len(self.jobs)
        self.first = 0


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

    def __init__(self, rate: float, slots: i64 = 1) -> None:
        super().__init__(rate)
        self.slots = float(slots)  # so many jobs run at the full rate
        self.jobs: EventHeap[Job] = EventHeap()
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
        for entry in self.jobs.pending():
            entry.item.work = max(0.0, entry.due - self.served)
        return [entry.item for entry in self.jobs.pending()]

    def _sharing(self) -> float:
        return max(1.0, float(self.count) / self.slots)

    def _advance(self, now: float) -> None:
        if self.count:
            self.served += (now - self.served_at) * self.rate / self._sharing()
        else:
            self.served = 0.0  # a small counter keeps its precision
        self.served_at = now

    def _schedule(self) -> None:
        if self.count:
            left = max(0.0, self.jobs.next_due - self.served)
            self.due = self.served_at + left * self._sharing() / self.rate
        else:
            self.due = math.inf


class Slotted(Station):
    """Serves its oldest jobs, or else its newest, one in each slot and each at the full rate."""

    def __init__(self, rate: float, slots: i64, newest_first: bool) -> None:
        super().__init__(rate)
        self.slots = slots
        self.newest_first = newest_first
        self.serving: EventHeap[Job] = EventHeap()
        self.started: deque[HeapEntry] = deque()  # for `newest_first`: the same, oldest first
        self.waiting: deque[Job] = deque()

    def admit(self, job: Job, now: float) -> None:
        self.count += 1
        if self.count > self.slots and not self.newest_first:
            self.waiting.append(job)
            return
        if self.count > self.slots:
            displaced = self.started.popleft()
            displaced.item.work = (displaced.due - now) * self.rate
            self.serving.move(displaced, -math.inf)
            self.waiting.appendleft(self.serving.pop())
        self._start(job, now, self.started.append)

    def finish(self) -> Job:
        if self.newest_first:
            self.started.remove(self.serving.entries[0])
        job = self.serving.pop()
        self.count -= 1
        if self.waiting:
            self._start(self.waiting.popleft(), self.due, self.started.appendleft)
        self.due = self.serving.next_due
        return job

    def unfinished(self, now: float) -> list[Job]:
        for entry in self.serving.pending():
            entry.item.work = (entry.due - now) * self.rate
        return [entry.item for entry in self.serving.pending()] + list(self.waiting)

    def _start(self, job: Job, now: float, note: Callable[[HeapEntry], None]) -> None:
        entry = self.serving.add(job, now + job.work / self.rate)
        if self.newest_first:
            note(entry)
        self.due = self.serving.next_due


class Srpt(Station):
    """Shortest remaining processing time: serves the jobs that have the least work left."""

    def __init__(self, rate: float, slots: i64) -> None:
        super().__init__(rate)
        self.slots = slots
        self.serving: EventHeap[Job] = EventHeap()
        self.waiting: EventHeap[Job] = EventHeap()  # by the work left

    def admit(self, job: Job, now: float) -> None:
        self.count += 1
        if self.count > self.slots:
            longest = self.serving.entries[0]
            for entry in self.serving.pending():
                longest = entry if entry.due > longest.due else longest
            left = (longest.due - now) * self.rate
            if job.work >= left:
                self.waiting.add(job, job.work)
                return
            longest.item.work = left
            self.serving.move(longest, -math.inf)
            self.waiting.add(self.serving.pop(), left)
        self.serving.add(job, now + job.work / self.rate)
        self.due = self.serving.next_due

    def finish(self) -> Job:
        job = self.serving.pop()
        self.count -= 1
        if self.waiting.size:
            following = self.waiting.pop()
            self.serving.add(following, self.due + following.work / self.rate)
        self.due = self.serving.next_due
        return job

    def unfinished(self, now: float) -> list[Job]:
        for entry in self.serving.pending():
            entry.item.work = (entry.due - now) * self.rate
        return [entry.item for entry in self.serving.pending() + self.waiting.pending()]


DISCIPLINES: Final = ("fcfs", "ps", "lcfs", "srpt")


def make_station(discipline: str, rate: float, slots: int) -> Station:
    if discipline == "ps":
        return ProcessorSharing(rate, slots)
    if discipline == "srpt":
        return Srpt(rate, slots)
    if slots > 1:
        return Slotted(rate, slots, discipline == "lcfs")
    return Lcfs(rate) if discipline == "lcfs" else Fcfs(rate)


def move_jobs(old: Station, new: Station, now: float) -> None:
    """They keep their order, and the work that was done on them."""
    for job in sorted(old.unfinished(now), key=lambda job: job.admitted_at):
        new.admit(job, now)
