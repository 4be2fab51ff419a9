"""A binary heap of things that fall due.

`heapq` cannot move an entry whose time has changed, and its tuple comparisons would be the
simulator's largest cost.
"""

import math

from mypy_extensions import i64, mypyc_attr


@mypyc_attr(acyclic=True)
class Timed:
    """Something that sits in at most one agenda."""

    def __init__(self) -> None:
        self.due = math.inf
        self.slot: i64 = 0


class Agenda:
    """Invariants: no entry is due before its parent, and `entries[entry.slot] is entry`."""

    def __init__(self) -> None:
        self.entries: list[Timed] = []
        self.next_due = math.inf

    def add(self, entry: Timed) -> None:
        entry.slot = len(self.entries)
        self.entries.append(entry)
        self.reschedule(entry)

    def pop(self) -> Timed:
        """Remove and return the entry that is due first."""
        first = self.entries[0]
        last = self.entries.pop()
        if last is first:
            self.next_due = math.inf
        else:
            last.slot = 0
            self.reschedule(last)
        return first

    def reschedule(self, entry: Timed) -> None:
        """Put an entry back in order after its `due` changed, in O(log n)."""
        entries = self.entries
        size: i64 = len(entries)
        due = entry.due
        slot = entry.slot
        while slot > 0:
            above = (slot - 1) >> 1
            if entries[above].due <= due:
                break
            entries[above].slot = slot
            entries[slot] = entries[above]
            slot = above
        while 2 * slot + 1 < size:
            below = 2 * slot + 1
            if below + 1 < size and entries[below + 1].due < entries[below].due:
                below += 1
            if entries[below].due >= due:
                break
            entries[below].slot = slot
            entries[slot] = entries[below]
            slot = below
        entry.slot = slot
        entries[slot] = entry
        self.next_due = entries[0].due
