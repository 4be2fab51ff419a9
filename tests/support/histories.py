"""Random sends and reports for the estimates of a few servers, with all that can go wrong."""

import heapq
import random

from lagwise_balancer.model.report import Report


class Servers:
    """FCFS servers whose reports take `delay`. Some come late, never, or tell of others' jobs."""

    def __init__(self, rates, delay, faults, seed):
        self.rates, self.delay, self.faults = rates, delay, faults
        self.rng = random.Random(seed)
        self.sends = [[] for _ in rates]
        self.free_at = [0.0] * len(rates)
        self.due = []

    def send(self, server, now):
        self.sends[server].append(now)
        end = max(now, self.free_at[server]) + self.rng.expovariate(self.rates[server])
        self.free_at[server] = end
        late = self.rng.expovariate(1 / (1 + self.delay)) if self._fault() else 0.0
        if not self._fault():
            heapq.heappush(
                self.due, (end + self.delay + late, end, server, len(self.sends[server]))
            )

    def reports_until(self, now):
        """Each with the time at which it arrives."""
        while self.due and self.due[0][0] <= now:
            at, end, server, ticket = heapq.heappop(self.due)
            admitted = sum(sent <= end for sent in self.sends[server])
            others = self.rng.choice([1, 9, 300]) if self._fault() else 0
            age = (at - end) * (self.rng.uniform(0, 2) if self._fault() else 1)
            yield Report(server, ticket, admitted - ticket + others, admitted, age), at

    def arrivals(self, load, jobs):
        """With bursts at one instant, and long pauses."""
        now = 0.0
        for _ in range(jobs):
            stretch = self.rng.choice([0, 0, 0, 0, 30, 1000]) if self._fault() else 1
            now += stretch * self.rng.expovariate(load * sum(self.rates))
            yield now

    def _fault(self):
        return self.rng.random() < self.faults
