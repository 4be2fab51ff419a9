"""Estimates of the number of jobs at one server, from its reports and the jobs sent since.

Hyytiä and Righter, "Dynamic Routing Problems with Delayed Information", sections 3 and 4.
Reading an estimate changes nothing that a later reading depends on.
"""

import math
from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.belief import Belief
from lagwise_balancer.estimators.delay import DelayMeter, DelayProfile
from lagwise_balancer.model.report import Report, snapshot
from lagwise_balancer.model.rng import Rng

# Send times kept for a server that sends no reports. Older jobs count as sent with the oldest kept.
REMEMBERED_SENDS: Final = 8192
MAX_EXACT: Final = 2**53  # a float holds every whole number up to this
NO_EPOCH: Final = -1
ROUNDING: Final = 1e-12  # fewer jobs may have been lost in a score


class Estimate:
    """Naive: the last reported queue, plus every job that the server had not yet admitted then.
    Where the reports are only our own responses, a poll adds the external jobs that it found.

    Invariant: jobs are numbered 1..`tickets`, and the last report covers those up to `admitted`.
    """

    def __init__(self) -> None:
        self.tickets: i64 = 0
        self.admitted: i64 = 0
        self.sequence: i64 = 0
        self.reported_length: i64 = 0
        self.own_jobs: i64 = 0
        self.last_position: i64 = 0
        self.reported_at = 0.0
        self.polled_length: i64 = 0
        self.external_jobs: i64 = 0
        self.polled_at = -math.inf
        self.extra_work = 0.0  # in jobs: by how much ours there are dearer than ordinary ones

    def on_send(self, now: float) -> None:
        self.tickets += 1

    def on_report(self, report: Report, now: float) -> bool:
        """Take in a report, unless a newer one overtook it. Returns whether it was taken."""
        if report.sequence <= self.sequence and not report.snapshot:
            return False
        self.sequence = report.sequence
        self.admitted = min(report.admitted, self.tickets)
        self.reported_length = report.queue_length
        self.own_jobs = report.own_jobs
        self.last_position = report.last_position
        self.reported_at = now - report.age
        return True

    def on_poll(self, report: Report, now: float) -> bool:
        """The same for a reading of a gauge."""
        if now - report.age < self.polled_at:
            return False
        self.polled_at, self.polled_length = now - report.age, report.queue_length
        self.external_jobs = max(i64(0), report.queue_length - report.own_jobs)
        return True

    def on_response(self, report: Report, now: float) -> None:
        """A response has passed, while a link gives the reports. No paper's model has both."""

    def on_peers(self, jobs: i64, age: float, now: float) -> None:
        """Our peers had so many jobs at the server, `age` ago."""

    def on_peer_speed(self, offset: float, precision: float) -> bool:
        """What a peer has learned of the server's speed. Returns whether it was taken."""
        return False

    def inherit(self, earlier: "Estimate", now: float) -> None:
        """Start from what an estimate of any kind knew of the same server."""
        self.tickets = earlier.tickets
        age = now - earlier.reported_at
        self.on_report(
            snapshot(0, earlier.sequence, earlier.reported_length, earlier.admitted, age), now
        )
        self.own_jobs, self.last_position = earlier.own_jobs, earlier.last_position

    def inherit_polls(self, earlier: "Estimate") -> None:
        """The same for what polls told it. This is called only if the polls go on."""
        self.polled_at, self.polled_length = earlier.polled_at, earlier.polled_length
        self.external_jobs = earlier.external_jobs

    @final
    def upper_bound(self) -> i64:
        return self.reported_length + self.tickets - self.admitted

    def queue_length(self, now: float) -> float:
        return self.naive_length()

    @final
    def naive_length(self) -> float:
        # With known bounds, the C compiler leaves out the path for huge integers.
        jobs = self.upper_bound() + self.external_jobs
        return float(min(max(jobs, i64(-MAX_EXACT)), i64(MAX_EXACT)))

    def hedged_queue_length(self, now: float, rng: Rng) -> float:
        """What a rule should use: the same, unless other replicas would then herd with us."""
        return self.queue_length(now)

    def slowness(self) -> float:
        return 1.0

    def max_drain(self, jobs: float) -> float:
        """How fast the hedged length can fall from `jobs`, in jobs a second, until there is news.

        0 if it does not change at all, and infinity if nothing can be said.
        """
        return 0.0

    def epoch(self) -> i64:
        """It changes when news of one server has changed the estimates of all.

        While it is `NO_EPOCH`, they may change at any time, whatever `max_drain` says.
        """
        return 0


class LastPolled(Estimate):
    """The latest reading or report as it stands, whatever was sent since."""

    def queue_length(self, now: float) -> float:
        return float(self.polled_length if self.polled_at > -math.inf else self.reported_length)


class CallbackEstimate(Estimate):
    """Asks a user's class, since a compiled class cannot have interpreted subclasses."""

    def __init__(self, read: Callable[[float], float]) -> None:
        super().__init__()
        self.read = read

    def queue_length(self, now: float) -> float:
        return self.read(now)

    def max_drain(self, jobs: float) -> float:
        return math.inf


class DatedEstimate(Estimate):
    """An estimate that also knows the service rate, and when each job was sent."""

    def __init__(self, service_rate: float) -> None:
        super().__init__()
        self.service_rate = service_rate
        self.belief = Belief()
        self.send_times: list[float] = []  # of the latest tickets
        self.floor = 0.0  # for `Bounds`: its last floor plus the sends since, or 0 after a report

    def on_send(self, now: float) -> None:
        self.tickets += 1
        self.floor += 1.0
        self.send_times.append(now)
        needed = min(self.tickets - self.admitted, REMEMBERED_SENDS)
        if len(self.send_times) > 2 * needed + 64:
            del self.send_times[:-needed]
            self.floor = 0.0

    def inherit(self, earlier: Estimate, now: float) -> None:
        if isinstance(earlier, DatedEstimate):
            self.send_times = earlier.send_times.copy()
        super().inherit(earlier, now)

    def max_drain(self, jobs: float) -> float:
        """A server is busy with a probability of at most E[N]."""
        return self.service_rate * min(1.0, max(jobs, ROUNDING)) if self.upper_bound() else 0.0

    def has_window(self) -> bool:
        """Whether it is ever Algorithm 1 for a single slot, from a known state."""
        return False

    def window_start(self, now: float) -> float:
        """If so, the time of that state. Not a number while bounds do not apply or cannot pay."""
        return math.nan

    def start_belief(self, start: float) -> i64:
        """Set the belief to the state at `start`, were nothing completed since the last report.

        Returns the place in `send_times` of the first job sent after that.
        """
        first = self.first_sent_after(start)
        self.belief.reset(self.upper_bound() - (len(self.send_times) - first))
        return first

    @final
    def first_sent_after(self, start: float) -> i64:
        """The place in `send_times`, among the jobs that the last report does not cover."""
        high: i64 = len(self.send_times)
        low = max(i64(0), high - (self.tickets - self.admitted))
        while low < high:
            middle = (low + high) >> 1
            if self.send_times[middle] > start:
                high = middle
            else:
                low = middle + 1
        return low


class TimeAware(DatedEstimate):
    """E[N] by Algorithm 1 from the last reported completion. It ignores the silence since.

    The belief takes in the sends only when it is read, since the next report may come first.
    """

    def __init__(self, service_rate: float) -> None:
        super().__init__(service_rate)
        self.believed_at = 0.0
        self.pending: i64 = 0  # the latest sends, which the belief lacks
        self.was_read = True  # since the last report

    def on_send(self, now: float) -> None:
        if self.tickets - self.admitted >= REMEMBERED_SENDS:
            self._catch_up()  # before their times are forgotten
        super().on_send(now)
        self.pending += 1

    def on_report(self, report: Report, now: float) -> bool:
        if not super().on_report(report, now):
            return False
        self.believed_at = self.reported_at
        self.pending = len(self.send_times) - self.start_belief(self.reported_at)
        self.was_read = False
        self.floor = 0.0
        return True

    def has_window(self) -> bool:
        return type(self.belief) is Belief

    def window_start(self, now: float) -> float:
        return math.nan if self.was_read else self.reported_at

    def queue_length(self, now: float) -> float:
        self._catch_up()
        return self.belief.mean_after(self.service_rate * max(0.0, now - self.believed_at))

    def _catch_up(self) -> None:
        while self.pending > 0:
            time = self.send_times[len(self.send_times) - self.pending]
            self.belief.elapse(self.service_rate * (time - self.believed_at), 1.0)
            self.belief.arrive()
            self.believed_at = time
            self.pending -= 1
        self.was_read = True


class DelayAware(DatedEstimate):
    """E[N] given that no newer report has arrived.

    With a fixed delay d the state at now - d is known, so only the last d seconds are worked
    through (equation 1). With a random delay each completion is weighed by its probability of being
    unreported, which has the fixed delay as a special case.
    """

    def __init__(self, service_rate: float, delay: DelayProfile, meter: DelayMeter | None) -> None:
        super().__init__(service_rate)
        self.delay = delay
        self.meter = meter

    def on_report(self, report: Report, now: float) -> bool:
        self.floor = 0.0
        meter = self.meter
        if meter is not None and not report.snapshot and meter.add(report.age):
            self.delay = meter.profile()
        return super().on_report(report, now)

    def inherit(self, earlier: Estimate, now: float) -> None:
        if isinstance(earlier, DelayAware) and earlier.meter and self.meter:
            self.meter, self.delay = earlier.meter, earlier.delay
        super().inherit(earlier, now)

    def max_drain(self, jobs: float) -> float:
        """Silence can only raise E[N] if the delay is fixed. Otherwise that is not known."""
        return math.inf if math.isnan(self.delay.fixed) else super().max_drain(jobs)

    def has_window(self) -> bool:
        fixed = self.meter is not None or not math.isnan(self.delay.fixed)
        return fixed and type(self.belief) is Belief

    def window_start(self, now: float) -> float:
        start = now - self.delay.fixed
        return self.reported_at if self.reported_at > start else start

    def queue_length(self, now: float) -> float:
        if self.upper_bound() == 0:
            return 0.0
        ages, belief, times = self.delay.ages, self.belief, self.send_times
        time = max(self.reported_at, now - ages[0])
        place = self.start_belief(time)
        for step in range(i64(len(ages) - 1)):
            end = now - ages[step + 1]
            if end <= time:
                continue
            unreported = self.delay.unreported[step]
            while place < len(times) and times[place] <= end:
                belief.elapse(self.service_rate * (times[place] - time), unreported)
                belief.arrive()
                time = times[place]
                place += 1
            if unreported == 1.0 and end == now:
                return belief.mean_after(self.service_rate * (now - time))
            belief.elapse(self.service_rate * (end - time), unreported)
            time = end
        return belief.mean()
