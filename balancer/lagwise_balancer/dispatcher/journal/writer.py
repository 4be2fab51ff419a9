"""The journal: all that a policy was told, and what it chose. See docs/reference/journal.md."""

import json
import logging
import os
from dataclasses import asdict
from itertools import count
from pathlib import Path

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.linewriter import LineWriter
from lagwise_balancer.dispatcher.journal.revisions import REVISIONS
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.keys import NO_KEY
from lagwise_balancer.model.prompts import UNKNOWN_TOKENS, Prompt, PromptReport
from lagwise_balancer.model.report import UNKNOWN_AGE, Report
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import PolicyChoice

FORMAT = 1
KIND = "lagwise-journal"
log = logging.getLogger("lagwise")
_compact = json.JSONEncoder(separators=(",", ":")).encode


class Journal:
    """Numbers are written with `repr`, which reads back to the very same float."""

    def __init__(self, path: Path, policy: PolicyChoice, system: System, seed: int) -> None:
        try:
            self._writer = LineWriter(path.open("x", encoding="utf-8"), str(path))
        except FileExistsError:
            raise InputError(f"{path}: exists already; give --journal a new name") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be created ({error.strerror})") from None
        self._whole = True
        header = {
            "revision": len(REVISIONS),
            "policy": asdict(policy),
            "seed": seed,
            "system": asdict(system),
        }
        self._write(json.dumps({"format": FORMAT, "kind": KIND, **header}, default=str))

    def decision(
        self,
        now: float,
        request: RequestFacts,
        server: int,
        queried: list[int] | None,
        key: int,
        prompt: Prompt | None = None,
    ) -> None:
        probed = "" if queried is None else f',"queried":{queried}'
        keyed = "" if key == NO_KEY else f',"key":{key}'
        prompted = "" if prompt is None else f',"prompt":{_compact(_facts_of(prompt))}'
        self._write(
            f'{{"event":"decision","at":{now!r},"size":{request.size!r},'
            f'"value":{request.value!r},"server":{server}{probed}{keyed}{prompted}}}'
        )

    def sticky(
        self, now: float, request: RequestFacts, server: int, prompt: Prompt | None = None
    ) -> None:
        facts = {"at": now, "size": request.size, "value": request.value, "server": server}
        prompted = {} if prompt is None else {"prompt": _facts_of(prompt)}
        self._write(json.dumps({"event": "sticky", **facts, **prompted}))

    def prompt_report(self, now: float, report: PromptReport) -> None:
        line: dict[str, object] = {"event": report.kind, "at": now, "server": report.server}
        if report.ticket:
            line["job"] = report.ticket
        if report.tokens != UNKNOWN_TOKENS:
            line["tokens"] = report.tokens
        if report.cached_tokens != UNKNOWN_TOKENS:
            line["cached_tokens"] = report.cached_tokens
        if report.blocks:
            line["blocks"] = report.blocks
        self._write(_compact(line))

    def report(self, now: float, report: Report, beside_link: bool = False) -> None:
        event = "poll" if report.polled else "snapshot" if report.snapshot else "ack"
        event = "response" if beside_link else event
        weight = "" if report.weight == 1.0 else f',"weight":{report.weight!r}'
        self._write(
            f'{{"event":"{event}","at":{now!r},'
            f'"server":{report.server},"sequence":{report.sequence},'
            f'"queue_length":{report.queue_length},"admitted":{report.admitted},'
            f'"job":{report.job},"position":{report.position},"age":{report.age!r},'
            f'"sojourn":{report.sojourn!r},"own_jobs":{report.own_jobs},'
            f'"last_position":{report.last_position}{weight}}}'
        )

    def peers(self, now: float, peer: str, jobs: list[tuple[int, int]], age: float) -> None:
        line = {"event": "peers", "at": now, "peer": peer, "jobs": jobs}
        self._write(json.dumps(line if age == UNKNOWN_AGE else line | {"age": age}))

    def peer_speed(self, peer: str, server: int, offset: float, precision: float) -> None:
        facts = {"peer": peer, "server": server, "offset": offset, "precision": precision}
        self._write(json.dumps({"event": "peer-speed", **facts}))

    def extra_work(self, server: int, jobs: float) -> None:
        self._write(f'{{"event":"extra-work","server":{server},"jobs":{jobs!r}}}')

    def query(self, now: float, servers: list[int]) -> None:
        self._write(f'{{"event":"query","at":{now!r},"servers":{servers}}}')

    def available(self, servers: tuple[int, ...]) -> None:
        self._write(json.dumps({"event": "available", "servers": servers}))

    def change(
        self, now: float, policy: PolicyChoice, system: System, earlier: list[int | None]
    ) -> None:
        facts = {"policy": asdict(policy), "system": asdict(system), "earlier": earlier}
        self._write(json.dumps({"event": "change", "at": now, **facts}, default=str))

    def close(self) -> None:
        self._write('{"event":"end"}')
        self._writer.close()

    def _write(self, line: str) -> None:
        # What follows a gap could not be replayed, so the journal ends at the first lost line.
        if self._whole and not self._writer.write(line + "\n"):
            self._whole = False
            log.error("the journal ends here: its disk has been full or too slow for too long")


def _facts_of(prompt: Prompt) -> dict[str, object]:
    return {
        "tokens": prompt.tokens,
        "block_tokens": prompt.block_tokens,
        "streams": prompt.streams,
        "blocks": prompt.blocks,
    }


def journal_of(dispatcher: int, first: Path) -> Path:
    """Where there are several dispatchers, the second one's is NAME-2, and so on."""
    return first.with_stem(f"{first.stem}-{dispatcher + 1}") if dispatcher else first


def journal_after_restart(first: Path) -> Path:
    """A process that replaces another writes NAME-restart-1, or the next name that is free."""
    paths = (first.with_stem(f"{first.stem}-restart-{number}") for number in count(1))
    return next(path for path in paths if not os.path.lexists(path))
