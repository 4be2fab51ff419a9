"""What a server tells a dispatcher."""

from mypy_extensions import i64, mypyc_attr


@mypyc_attr(acyclic=True, free_list_len=1)
class Report:
    """The state of a server just after a completion or another event that was asked for.

    A report stands alone: it replaces all before it, so a lost one does no lasting harm.
    """

    def __init__(
        self, server: i64, sequence: i64, queue_length: i64, admitted: i64, age: float
    ) -> None:
        self.server = server
        self.sequence = sequence  # rises with each report of this server
        self.queue_length = queue_length
        self.admitted = admitted  # the highest of this dispatcher's tickets that it had admitted
        self.age = age  # how long ago that was, when the report arrives
        self.snapshot = False  # a snapshot starts the sequence afresh
        self.job: i64 = 0  # the ticket of the job that completed; 0 if not this dispatcher's
        self.position: i64 = 0  # that job's position on admission
        self.sojourn = 0.0  # and its time at the server
        self.own_jobs = queue_length  # see `OwnJobs`
        self.last_position = queue_length


def snapshot(server: i64, sequence: i64, queue_length: i64, admitted: i64, age: float) -> Report:
    report = Report(server, sequence, queue_length, admitted, age)
    report.snapshot = True
    return report
