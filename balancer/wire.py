"""The message that a worker sends on a feedback link. See docs/protocol.md."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from balancer.knowledge.report import Report

MOST_QUEUED = 1_000_000
Count = Annotated[int, Field(ge=0, lt=2**53, strict=True)]


class Message(BaseModel):
    """One report. `knowledge.report.Report` explains the fields."""

    format: Literal[1] = 1
    snapshot: bool = False
    sequence: Count
    queue_length: Annotated[Count, Field(le=MOST_QUEUED)]
    admitted: Count
    job: Count = 0
    position: Count = 0
    age: Annotated[float, Field(ge=0, le=1e9)]  # real seconds, as it is sent

    def report(self, server: int, age: float) -> Report:
        report = Report(server, self.sequence, self.queue_length, self.admitted, age)
        report.snapshot, report.job, report.position = self.snapshot, self.job, self.position
        return report
