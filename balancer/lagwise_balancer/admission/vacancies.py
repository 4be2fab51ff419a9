"""Which of the offered servers are full, kept up to date one server at a time."""

from bisect import bisect_left
from typing import final

from mypy_extensions import i64


@final
class Vacancies:
    """A place is an index into `offered`."""

    def __init__(self, offered: tuple[int, ...], full: list[int], free: list[int]) -> None:
        self.offered = offered
        self.full = full  # places, in rising order
        self._free = free  # the servers at all other places, in the same order
        self._as_tuple: tuple[int, ...] | None = None

    def fill(self, place: i64) -> None:
        full_before: i64 = bisect_left(self.full, place)
        self.full.insert(full_before, place)
        self._free.pop(place - full_before)
        self._as_tuple = None

    def vacate(self, place: i64) -> None:
        full_before: i64 = bisect_left(self.full, place)
        self.full.pop(full_before)
        self._free.insert(place - full_before, self.offered[place])
        self._as_tuple = None

    def free(self) -> tuple[int, ...]:
        """The same object until there is a change, which spares the picker a comparison."""
        if self._as_tuple is None:
            self._as_tuple = tuple(self._free)
        return self._as_tuple
