"""Feeds a journal to a policy offline, and counts the decisions that come out the same."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.dispatcher.journal.reader import (
    AvailableLine,
    ChangeLine,
    DecisionLine,
    EndLine,
    ExtraWorkLine,
    PeersLine,
    PeerSpeedLine,
    PromptReportLine,
    QueryLine,
    ReportLine,
    StickyLine,
    read_journal,
)
from lagwise_balancer.dispatcher.journal.recorded import RecordedPrompt
from lagwise_balancer.dispatcher.journal.revisions import REVISIONS, Stage
from lagwise_balancer.model.job import RecordedRequest
from lagwise_balancer.model.keys import NO_KEY
from lagwise_balancer.model.system import System
from lagwise_balancer.planning.plans import complete
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.policies.registry import build_picker


@dataclass
class Replay:
    policy: str
    decisions: int = 0
    matches: int = 0
    first_mismatch_line: int | None = None
    complete: bool = False  # False if the dispatcher was killed, or is still running
    # The revisions, made since the journal was written, that can explain its first mismatch.
    revised: list[str] = field(default_factory=list)


def replay(path: Path, policy: str | None = None) -> Replay:
    """With `policy`, that one decides in place of the recorded one, on the same history."""
    header, lines = read_journal(path)
    result = Replay(policy or header.policy.name)
    stages: list[Stage] = []

    def build(recorded: PolicyChoice, system: System) -> Picker:
        choice = recorded if policy in (None, recorded.name) else PolicyChoice(str(policy))
        try:
            choice = choice if choice.plan else complete(choice, system)
            picker = build_picker(choice, system, header.seed)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ArithmeticError, LookupError, TypeError, ValueError):
            raise InputError(f"{path}: the policy's plan or system is damaged") from None
        if choice.name == recorded.name:
            tracks_work = picker.sees_size and bool(picker.ledgers)
            stage = Stage(choice.name, picker.estimate, tracks_work, system, bool(stages))
            stages.append(replace(stage, tracks_values=bool(picker.ledgers)))
        return picker

    def mismatch(number: int) -> None:
        if result.first_mismatch_line is None:
            result.first_mismatch_line = number
            later = REVISIONS[header.revision :]
            so_far = [replace(stage, decisions=result.decisions) for stage in stages]
            result.revised = [each.explanation for each in later if any(map(each.applies, so_far))]

    picker = build(header.policy, header.system)
    for number, line in lines:
        try:
            match line:
                case DecisionLine():
                    result.decisions += 1
                    if _decides_alike(picker, line):
                        result.matches += 1
                    else:
                        mismatch(number)
                case StickyLine():
                    picker.note(line.at, _request_of(line, NO_KEY))
                    picker.send(line.server, line.at)
                case QueryLine():
                    if picker.query(line.at) != line.servers:
                        mismatch(number)
                case ReportLine(event="response"):
                    picker.on_response(line.replayed(), line.at)
                case PromptReportLine():
                    picker.on_prompt_report(line.replayed(), line.at)
                case ExtraWorkLine():
                    picker.on_extra_work(line.server, line.jobs)
                case PeersLine():
                    for server, jobs in line.jobs:
                        picker.on_peers(server, jobs, line.age, line.at)
                case PeerSpeedLine():
                    picker.on_peer_speed(line.server, line.offset, line.precision)
                case ReportLine():
                    picker.on_report(line.replayed(), line.at)
                case AvailableLine():
                    picker.restrict(line.servers)
                case ChangeLine():
                    earlier, picker = picker, build(line.policy, line.system)
                    picker.inherit(earlier, line.earlier, line.at)
                case EndLine():
                    result.complete = True
        except IndexError:
            raise InputError(f"{path}: line {number} is damaged: no such server") from None
        except InputError:
            raise
        except (ArithmeticError, LookupError, PermissionError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: the policy fails at line {number} ({error}); that line or an earlier "
                "one is damaged"
            ) from None
    return result


def _request_of(line: DecisionLine | StickyLine, key: int) -> RecordedRequest:
    if line.prompt is None:
        return RecordedRequest(line.size, line.value, key)
    return RecordedPrompt(line.size, line.value, key, line.prompt.replayed())


def _decides_alike(picker: Picker, line: DecisionLine) -> bool:
    request = _request_of(line, line.key)
    try:
        alike = picker.choose(line.at, request, line.queried) == line.server
    except RunError:
        alike = False
    picker.send(line.server, line.at)  # the recorded choice: later reports follow from it
    return alike
