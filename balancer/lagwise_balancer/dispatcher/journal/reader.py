"""Reads a journal, and checks each line."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.nesting import parse_json
from lagwise_balancer.common.textfile import read_lines
from lagwise_balancer.dispatcher.journal.writer import FORMAT, KIND
from lagwise_balancer.model.keys import MAX_HASH, NO_KEY
from lagwise_balancer.model.prompts import UNKNOWN_TOKENS, Prompt, PromptReport
from lagwise_balancer.model.report import UNKNOWN_AGE, Report
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.protocol.messages import Count, ReportMessage
from lagwise_balancer.protocol.peers import MAX_OFFSET
from lagwise_balancer.scenario.fields import explain

Block = Annotated[int, Field(ge=0, lt=2**62)]
Tokens = Annotated[int, Field(ge=UNKNOWN_TOKENS, lt=2**63)]


class _Line(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class HeaderLine(_Line):
    policy: PolicyChoice
    revision: Count = 0  # see `revisions`
    seed: int
    system: System


class PromptFacts(_Line):
    tokens: Count
    block_tokens: Annotated[Count, Field(ge=1)]
    streams: bool
    blocks: list[Block]

    def replayed(self) -> Prompt:
        return Prompt(self.tokens, self.blocks, self.block_tokens, self.streams)


class DecisionLine(_Line):
    event: Literal["decision"]
    at: float
    server: Count
    size: float
    value: float
    queried: Annotated[list[Count], Field(min_length=1)] | None = None
    key: Annotated[int, Field(ge=0, le=MAX_HASH)] = NO_KEY
    prompt: PromptFacts | None = None


class StickyLine(_Line):
    event: Literal["sticky"]
    at: float
    server: Count
    size: float
    value: float
    prompt: PromptFacts | None = None


class PromptReportLine(_Line):
    event: Literal[
        "first-token", "ended", "failed", "peer-prompt", "peer-queue", "cache-size", "cache-lost"
    ]
    at: float
    server: Count
    job: Count = 0
    tokens: Tokens = UNKNOWN_TOKENS
    cached_tokens: Tokens = UNKNOWN_TOKENS
    blocks: list[Block] = Field(default_factory=list)

    def replayed(self) -> PromptReport:
        report = PromptReport(self.event, self.server)
        report.ticket, report.blocks = self.job, self.blocks
        report.tokens, report.cached_tokens = self.tokens, self.cached_tokens
        return report


class QueryLine(_Line):
    event: Literal["query"]
    at: float
    servers: list[Count]


class ReportLine(ReportMessage):
    event: Literal["ack", "snapshot", "poll", "response"]
    at: Annotated[float, Field(allow_inf_nan=False)]
    server: Count
    age: Annotated[float, Field(ge=0, allow_inf_nan=False)]  # these two in scenario seconds
    sojourn: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    weight: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0

    def replayed(self) -> Report:
        report = self.report(self.server, self.age)
        report.snapshot = self.event == "snapshot"
        report.polled, report.weight = self.event == "poll", self.weight
        return report


class ExtraWorkLine(_Line):
    event: Literal["extra-work"]
    server: Count
    jobs: float


class PeersLine(_Line):
    event: Literal["peers"]
    at: float
    jobs: list[tuple[Count, Count]]
    age: Annotated[float, Field(ge=0)] = UNKNOWN_AGE


class PeerSpeedLine(_Line):
    event: Literal["peer-speed"]
    server: Count
    offset: Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)]
    precision: Annotated[float, Field(ge=0)]


class AvailableLine(_Line):
    event: Literal["available"]
    servers: Annotated[tuple[Count, ...], Field(min_length=1)]


class ChangeLine(_Line):
    event: Literal["change"]
    at: float
    policy: PolicyChoice
    system: System
    earlier: list[Count | None]


class EndLine(_Line):
    event: Literal["end"]


Event = (
    DecisionLine
    | StickyLine
    | QueryLine
    | ReportLine
    | PromptReportLine
    | ExtraWorkLine
    | PeersLine
    | PeerSpeedLine
    | AvailableLine
    | ChangeLine
    | EndLine
)
_EVENT: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="event")])


def completions(path: Path) -> tuple[System, list[tuple[int, float, float]]]:
    """The server, end and sojourn of each reported job, until the pool first changed."""
    header, events = read_journal(path)
    found = []
    for number, event in events:
        if isinstance(event, ChangeLine) and event.earlier != [*range(len(header.system.rates))]:
            break
        if isinstance(event, ReportLine) and event.sojourn > 0 and event.event != "response":
            if event.server >= len(header.system.rates):
                raise InputError(f"{path}: line {number} is damaged: no such server")
            found.append((event.server, event.at - event.age, event.sojourn))
    return header.system, found


def read_journal(path: Path) -> tuple[HeaderLine, Iterator[tuple[int, Event]]]:
    """The header, and each later event with the number of its line."""
    lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if line.strip())

    def events() -> Iterator[tuple[int, Event]]:
        for number, line in lines:
            try:
                yield number, _EVENT.validate_json(line)
            except ValidationError as error:
                if line.endswith("\n"):  # or else the writer was cut off in its last line
                    raise InputError(
                        f"{path}: line {number} is damaged: {explain(error)}"
                    ) from None

    return _read_header(path, next(lines, (1, ""))[1]), events()


def _read_header(path: Path, line: str) -> HeaderLine:
    header = None
    with contextlib.suppress(ValueError):
        header = parse_json(line)
    if not isinstance(header, dict) or header.get("kind") != KIND:
        raise InputError(f"{path}: not a journal; record one with `lagwise serve --journal FILE`")
    if header.get("format") != FORMAT:
        raise InputError(f"{path}: journal format {header.get('format')!r} needs a newer Lagwise")
    try:
        return HeaderLine.model_validate(header)
    except ValidationError as error:
        raise InputError(f"{path}: the first line is damaged: {explain(error)}") from None
