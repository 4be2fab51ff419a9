"""Bounds of a time-aware or delay-aware estimate, at a small part of the cost of its value.

Both estimates are E[N] at the end of a *window*: the state at its start is known, and the jobs that
were sent in it arrive at a server that completes them at random. The times of sends and
readings are taken to be in order, as one clock gives them.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import DatedEstimate
from lagwise_balancer.estimators.tails import Tails

# These affect only the speed.
SHORT_WINDOW: Final = 12  # sends
MAX_SENDS: Final = 48  # that `find` works through
MAX_START: Final = 200  # jobs; tails take time in proportion to the queue
MAX_MEMORY: Final = 0.1  # jobs; standing tails serve if the window's start matters less than this
WINDOWS_PER_ANCHOR: Final = 4
ROUGH: Final = 1e-4
FINE: Final = 1e-8


@final
class Bounds:
    """After `find` or `narrow`, the estimate lies between `low` and `high`, but for rounding."""

    def __init__(self, estimate: DatedEstimate) -> None:
        self.estimate: Final = estimate
        self.low = 0.0
        self.high = 0.0
        self._found_at = 0.0
        self._start = math.inf  # of the last window
        self._left: i64 = 0  # the last ticket that had left it
        self._admitted: i64 = 0
        self._rough: Final = Tails(estimate.service_rate, ROUGH)
        # The standing tails take in each send once: `_ahead` when it is made, and `_behind` when it
        # leaves the window. Each has seen the tickets up to its own.
        self._ahead: Final = Tails(estimate.service_rate, FINE)
        self._behind: Final = Tails(estimate.service_rate, FINE)
        self._ahead_ticket: i64 = 0
        self._behind_ticket: i64 = 0
        self._last_ticket: i64 = -1  # once this has left the window, they start afresh

    def recall(self, now: float) -> float:
        """A floor from the last bounds: until a report, E[N] falls by at most the service rate."""
        return self.estimate.floor - self.estimate.service_rate * (now - self._found_at)

    def find(self, now: float) -> None:
        """In a time that does not grow with the window."""
        estimate = self.estimate
        self._found_at = now
        jobs = estimate.upper_bound()
        if jobs == 0:
            estimate.floor = self.low = self.high = 0.0
            return
        start = estimate.window_start(now)
        if not start <= now:
            self.low = self.high = estimate.queue_length(now)
            estimate.floor = self.low if estimate.max_drain(1.0) < math.inf else -math.inf
            return
        first, end = self._first_after(start), i64(len(estimate.send_times))
        most, potential = float(jobs), estimate.service_rate * (now - start)
        if end - first <= SHORT_WINDOW or not self._stand(most, potential, first, start, now):
            if end - first <= MAX_SENDS:
                self._with_six_places(float(jobs - (end - first)), first, start, now)
            else:  # without its earlier jobs, a server has fewer
                self._with_six_places(0.0, end - MAX_SENDS, start, now)
                self.high = most
        estimate.floor = self.low = max(self.low, most - potential)

    def narrow(self, now: float) -> None:
        """After `find`, work through the window roughly, if that is likely to help."""
        if self.high - self.low < 100.0 * ROUGH:
            return
        estimate, tails = self.estimate, self._rough
        start, times = estimate.window_start(now), estimate.send_times
        first = estimate.first_sent_after(start)
        jobs = estimate.upper_bound() - (i64(len(times)) - first)
        if jobs > MAX_START:
            return
        tails.reset(jobs, start)
        for place in range(first, i64(len(times))):
            tails.arrive(times[place])
        mean = tails.mean_at(now)
        self.low, self.high = max(self.low, mean), min(self.high, mean + tails.error)
        estimate.floor = self.low

    def _first_after(self, start: float) -> i64:
        """`first_sent_after`, by a step or two from the last answer."""
        estimate = self.estimate
        times = estimate.send_times
        end: i64 = len(times)
        forgotten = estimate.tickets - end
        if start < self._start or estimate.admitted < self._admitted:
            first = estimate.first_sent_after(start)
        else:
            first = max(max(self._left, estimate.admitted) - forgotten, i64(0))
            while first < end and times[first] <= start:
                first += 1
        self._start, self._left, self._admitted = start, forgotten + first, estimate.admitted
        return first

    def _with_six_places(self, jobs: float, place: i64, time: float, now: float) -> None:
        """A server that turns jobs away when it has six has fewer, by at most those it turned away.

        This is `Tails` written out for a size that fits into a processor's registers.
        """
        times, rate = self.estimate.send_times, self.estimate.service_rate
        end: i64 = len(times)
        # Each is 1 if there are so many jobs, and else 0. Comparisons would become branches.
        a = 0.5 * (jobs - abs(jobs - 1.0) + 1.0)
        b = 0.5 * (abs(jobs - 1.0) - abs(jobs - 2.0) + 1.0)
        c = 0.5 * (abs(jobs - 2.0) - abs(jobs - 3.0) + 1.0)
        d = 0.5 * (abs(jobs - 3.0) - abs(jobs - 4.0) + 1.0)
        e = 0.5 * (abs(jobs - 4.0) - abs(jobs - 5.0) + 1.0)
        f = 0.5 * (abs(jobs - 5.0) - abs(jobs - 6.0) + 1.0)
        turned_away = 0.5 * (jobs - 6.0 + abs(jobs - 6.0))
        while True:
            until = times[place] if place < end else now
            x = min(rate * abs(until - time), 1e9)  # so that nothing overflows
            none = math.exp(-x)
            x2 = x * x * 0.5
            x3, x4 = x2 * x * (1.0 / 3.0), x2 * x2 * (1.0 / 6.0)
            a = none * (a + x * b + x2 * c + x3 * d + x4 * (e + 0.2 * x * f))
            b = none * (b + x * c + x2 * d + x3 * e + x4 * f)
            c = none * (c + x * d + x2 * e + x3 * f)
            d = none * (d + x * e + x2 * f)
            e = none * (e + x * f)
            f = none * f
            if place == end:
                break
            turned_away += f
            a, b, c, d, e, f = 1.0, a, b, c, d, e
            time = until
            place += 1
        self.low = a + b + c + d + e + f
        self.high = self.low + turned_away

    def _stand(self, jobs: float, potential: float, first: i64, start: float, now: float) -> bool:
        """A server that keeps up forgets its state, so a belief that ignores the reports is close.

        With k sends and D potential completions in the window, n jobs at its start add between 0
        and E[(n + k - D)+] to E[N]. That holds for the true n, and for the standing tails' own.
        Returns whether that gives useful bounds.
        """
        if jobs >= potential:
            return False
        # The Poisson weights lie below a geometric series that touches them at `pivot`, and so
        # E[(u - D)+] <= scale * exp(pivot - potential) * base ** u, with Stirling's factorial.
        pivot = float(math.ceil(max(jobs, 0.25 * min(potential, 1e9))))
        base = potential / pivot
        if base <= 1.0:
            return False
        slope = math.log(base)
        scale = base / ((base - 1.0) * (base - 1.0) * math.sqrt(2.0 * math.pi * pivot))
        memory = scale * math.exp(pivot - potential + jobs * slope)
        if not memory <= MAX_MEMORY:
            return False
        sends = float(i64(len(self.estimate.send_times)) - first)
        self._catch_up(first, start)
        ahead, behind = self._ahead, self._behind
        mean = ahead.mean_at(now)
        self.high = mean + ahead.error + memory
        own = scale * math.exp(pivot - potential + sends * slope) * behind.mean_power(base)
        self.low = mean - behind.error - own
        return own < mean

    def _catch_up(self, first: i64, start: float) -> None:
        times, tickets = self.estimate.send_times, self.estimate.tickets
        ahead, behind = self._ahead, self._behind
        forgotten = tickets - i64(len(times))
        left = forgotten + first  # the last ticket that has left the window
        if (
            not forgotten <= self._behind_ticket <= left <= self._last_ticket
            or behind.time > start
            or (left > self._behind_ticket and times[first - 1] > start)
        ):
            ahead.reset(0, start)
            behind.reset(0, start)
            self._ahead_ticket = self._behind_ticket = left
            self._last_ticket = left + WINDOWS_PER_ANCHOR * (tickets - left)
        for place in range(self._behind_ticket - forgotten, first):
            behind.arrive(times[place])
        for place in range(self._ahead_ticket - forgotten, i64(len(times))):
            ahead.arrive(times[place])
        self._ahead_ticket, self._behind_ticket = tickets, left
