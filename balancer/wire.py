"""The message that a worker sends on a feedback link. See docs/protocol.md."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

Count = Annotated[int, Field(ge=0, lt=2**53, strict=True)]


class Message(BaseModel):
    """One report. `knowledge.report.Report` explains the fields."""

    format: Literal[1] = 1
    snapshot: bool = False
    sequence: Count
    queue_length: Count
    admitted: Count
    job: Count = 0
    position: Count = 0
    age: Annotated[float, Field(ge=0, le=1e9)]  # real seconds, as it is sent
