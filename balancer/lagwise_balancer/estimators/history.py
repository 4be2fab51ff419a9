"""The recent values of a count, so that it can be compared with a report that tells of the past."""

from typing import Final, final

from mypy_extensions import i64

MAX_CHANGES: Final = 4096


@final
class CountHistory:
    """Invariant: `times` never falls, and the count became `counts[n]` at `times[n]`."""

    def __init__(self) -> None:
        self.latest: i64 = 0
        self.changed_at = 0.0
        self.first: i64 = 0  # the count before the oldest change that is kept
        self.times: list[float] = []
        self.counts: list[int] = []

    def set(self, count: i64, time: float, needed_from: float) -> None:
        """Changes before `needed_from` may be forgotten."""
        self.latest, self.changed_at = count, max(time, self.changed_at)
        self.times.append(self.changed_at)
        self.counts.append(count)
        size: i64 = len(self.times)
        if size % 64 == 0 and (old := max(self._changes_until(needed_from), size - MAX_CHANGES)):
            self.first = self.counts[old - 1]
            del self.times[:old]
            del self.counts[:old]

    def at(self, time: float) -> i64:
        if time >= self.changed_at:
            return self.latest
        changes = self._changes_until(time)
        return i64(self.counts[changes - 1]) if changes else self.first

    def _changes_until(self, time: float) -> i64:
        low: i64 = 0
        high: i64 = len(self.times)
        while low < high:
            middle = (low + high) >> 1
            if self.times[middle] > time:
                high = middle
            else:
                low = middle + 1
        return low
