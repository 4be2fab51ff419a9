"""A server's own record of one dispatcher's jobs, from which it fills its reports."""

from typing import final

from mypy_extensions import i64


@final
class OwnJobs:
    """`last_position` counts the jobs up to and including the dispatcher's latest, and is 0 when
    none of its jobs is there. It is exact under FCFS; elsewhere jobs do not leave in order.
    """

    def __init__(self, count: i64, last_position: i64) -> None:
        self.count = count
        self.last_position = last_position

    def admit(self, position: i64) -> None:
        self.count += 1
        self.last_position = position

    def depart(self, own: bool) -> None:
        self.count -= i64(own)
        self.last_position = max(self.last_position - 1, self.count) if self.count else i64(0)
