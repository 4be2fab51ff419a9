"""A simulated server: its station, its place among the events, and its links to the dispatchers."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.model.event_heap import EventHeap, HeapEntry
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.own_jobs import OwnJobs
from lagwise_balancer.model.stations import Station, make_station, move_jobs
from lagwise_balancer.model.system import ServerEvent, ServerFacts


@final
class SimulatedLink:
    """One dispatcher's jobs at one server, and its estimate of that server."""

    def __init__(self, dispatcher: i64, estimate: Estimate) -> None:
        self.dispatcher = dispatcher
        self.estimate: Final = estimate
        self.own = OwnJobs(0, 0)


@final
class SimulatedServer:
    def __init__(
        self,
        number: i64,
        facts: ServerFacts,
        completions: EventHeap[int],
        links: list[SimulatedLink],
    ) -> None:
        self.number = number
        self.facts = facts
        self.station: Station = make_station(facts.discipline, facts.slot_rate, facts.slots)
        self.capacity: i64 = facts.capacity
        self.down = False
        self.completions: Final = completions
        self.completion: Final[HeapEntry] = completions.add(number, math.inf)
        self.links: Final = links

    def refuses(self) -> bool:
        return self.down or 0 < self.capacity <= self.station.count

    def admit(self, job: Job, now: float) -> None:
        station = self.station
        station.admit(job, now)
        job.admitted_at = now
        job.position = station.count
        if station.due != self.completion.due:
            self.completions.move(self.completion, station.due)

    def change(self, event: ServerEvent) -> list[Job]:
        """Returns the jobs that are lost."""
        old, lost = self.station, []
        rate = event.slot_rate or old.rate
        self.station = make_station(self.facts.discipline, rate, self.facts.slots)
        self.down = self.down if event.down is None else event.down
        if self.down:
            lost = old.unfinished(event.at)
            for link in self.links:
                link.own = OwnJobs(0, 0)
        else:
            move_jobs(old, self.station, event.at)
        self.completions.move(self.completion, self.station.due)
        return lost
