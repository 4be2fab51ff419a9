"""Feeds a journal to a policy offline, and counts the decisions that come out the same."""

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from balancer.dispatcher.journal import FORMAT, KIND
from balancer.errors import InputError, RunError
from balancer.knowledge.report import Report
from balancer.model.system import System
from balancer.policies.registry import PolicyChoice, build_router
from balancer.policies.router import Router
from balancer.scenario.fields import explain
from balancer.textfile import read_lines
from balancer.wire import Count


class _Line(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Header(_Line):
    policy: PolicyChoice
    seed: int
    system: System


class _Decision(_Line):
    event: Literal["decision"]
    at: float
    server: Count
    size: float
    value: float


class _Report(_Line):
    event: Literal["ack", "snapshot"]
    at: float
    server: Count
    sequence: Count
    queue_length: Count
    admitted: Count
    job: Count
    position: Count
    age: float


class _End(_Line):
    event: Literal["end"]


_Event = _Decision | _Report | _End
_EVENT: TypeAdapter[_Event] = TypeAdapter(Annotated[_Event, Field(discriminator="event")])


@dataclass
class Replay:
    policy: str
    decisions: int = 0
    matches: int = 0
    first_mismatch_line: int | None = None
    complete: bool = False  # False if the dispatcher was killed, or is still running


def replay(path: Path, policy: str | None = None) -> Replay:
    """With `policy`, that one decides in place of the recorded one, on the same history."""
    lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if line.strip())
    header = _read_header(path, next(lines, (1, ""))[1])
    choice = header.policy if policy in (None, header.policy.name) else PolicyChoice(str(policy))
    try:
        router = build_router(choice, header.system, header.seed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    result = Replay(choice.name)
    for number, line in lines:
        try:
            event = _EVENT.validate_json(line)
        except ValidationError as error:
            if not line.endswith("\n"):
                break  # the writer was cut off in its last line
            raise InputError(f"{path}: line {number} is damaged: {explain(error)}") from None
        if isinstance(event, _End):
            result.complete = True
        elif event.server >= len(router.estimates):
            raise InputError(f"{path}: line {number} is damaged: there is no server {event.server}")
        elif isinstance(event, _Report):
            router.hear(_as_report(event), event.at)
        else:
            result.decisions += 1
            if _decides_alike(router, event):
                result.matches += 1
            elif result.first_mismatch_line is None:
                result.first_mismatch_line = number
    return result


def _read_header(path: Path, line: str) -> _Header:
    header = None
    with contextlib.suppress(ValueError, RecursionError):
        header = json.loads(line)
    if not isinstance(header, dict) or header.get("kind") != KIND:
        raise InputError(f"{path}: not a journal; record one with `lagwise serve --journal FILE`")
    if header.get("format") != FORMAT:
        raise InputError(f"{path}: journal format {header.get('format')!r} needs a newer Lagwise")
    try:
        return _Header.model_validate(header)
    except ValidationError as error:
        raise InputError(f"{path}: the first line is damaged: {explain(error)}") from None


def _decides_alike(router: Router, event: _Decision) -> bool:
    try:
        alike = router.choose(event.at, event.size, event.value) == event.server
    except RunError:
        alike = False
    router.send(event.server, event.at)  # the recorded choice: later reports follow from it
    return alike


def _as_report(event: _Report) -> Report:
    report = Report(event.server, event.sequence, event.queue_length, event.admitted, event.age)
    report.snapshot, report.job, report.position = (
        event.event == "snapshot",
        event.job,
        event.position,
    )
    return report
