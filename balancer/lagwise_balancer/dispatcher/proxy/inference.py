"""The part of an exchange that only a pool that reads prompts has.

It gathers the body and reads it before the pool is asked, and then watches the answer pass by.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final, final
from urllib.parse import unquote

from lagwise_balancer.dispatcher.pool.lease import Demand, Lease, Pool
from lagwise_balancer.dispatcher.proxy.gathering import MAX_BODY, PIECE_COST, Gathering
from lagwise_balancer.dispatcher.proxy.headers import Headers, values_in
from lagwise_balancer.dispatcher.proxy.request import Request
from lagwise_balancer.dispatcher.proxy.special_headers import is_event_stream
from lagwise_balancer.protocol.openai.answers import AnswerReader
from lagwise_balancer.protocol.openai.models import MODELS_PATH
from lagwise_balancer.protocol.openai.requests import (
    OTHER,
    RESPONSES,
    Reading,
    api_of,
    read_request,
)
from lagwise_balancer.protocol.openai.sliced_json import Steps, at_once

_MODELS: Final = MODELS_PATH.encode()
_RESPONSES: Final = b"/v1/responses/"
_CREDENTIALS: Final = (b"authorization", b"x-api-key", b"api-key")


@final
class Inference:
    """Invariant: `ask_pool` is called once, unless `close` comes first."""

    def __init__(
        self, request: Request, pool: Pool, gathering: Gathering, ask_pool: Callable[[], None]
    ) -> None:
        self.request = request
        self.pool = pool
        self.gathering = gathering
        self.ask_pool: Callable[[], None] | None = ask_pool
        self.api = ""  # empty if the body is not for reading
        self.gathers = False
        self.reserved = 0  # bytes of the shared allowance
        self.gathered = False
        self.task: asyncio.Task[None] | None = None
        self.answer: AnswerReader | None = None
        self.compressed = False  # the answer

    def begin(self) -> None:
        request = self.request
        path = request.path.partition(b"?")[0]
        if request.method == b"POST" and request.has_body:
            self.api = api_of(path) or ""
        codings = values_in(request.header_pieces, b"content-encoding")
        if self.api and request.length <= MAX_BODY and not _is_compressed(codings):
            self.gathers = True
        else:
            self._hand_over(_demand_of_path(request, path))

    # the request

    def on_upload(self, body: list[bytes], size: int) -> None:
        """`body` is all that has come so far."""
        if not self.gathers:
            return
        cost = size + PIECE_COST * len(body)
        if not self.gathering.reserve(self.reserved, cost, size):
            self._hand_over(None)
            return
        self.reserved = cost
        if self.request.complete:
            self.gathers, self.gathered = False, True
            steps = read_request(self.api, body, self.pool.prompt_key())
            if self.gathering.is_small(size):
                self._on_read(at_once(steps))
            else:
                self.task = asyncio.create_task(self._read_in_turn(steps))

    def has_room(self) -> bool:
        """After the body too, since only by reading do we see a client leave."""
        return self.gathers or self.request.complete

    def keeps_body(self) -> bool:
        return self.gathered and self.reserved > 0

    def forget_body(self) -> None:
        self.gathering.release(self.reserved)
        self.reserved = 0

    def close(self) -> None:
        self.ask_pool, self.gathers = None, False
        self.forget_body()
        if self.task is not None:
            self.task.cancel()
            self.task = None

    async def _read_in_turn(self, steps: Steps[Reading]) -> None:
        reading = await self.gathering.in_turn(steps)
        self.task = None
        self._on_read(reading)

    def _on_read(self, reading: Reading) -> None:
        self._hand_over(Demand(reading.model, reading.previous_response, reading.prompt))

    def _hand_over(self, demand: Demand | None) -> None:
        if demand is not None:
            pieces = self.request.header_pieces
            demand.credentials = [
                (name, value) for name in _CREDENTIALS for value in values_in(pieces, name)
            ]
        self.request.demand = demand
        ask_pool, self.ask_pool, self.gathers = self.ask_pool, None, False
        if ask_pool is not None:
            ask_pool()

    # the answer

    def on_headers(self, lease: Lease, status: int, headers: Headers) -> None:
        if status >= 300:
            lease.on_unserved()
        elif status == 200 and self.api != OTHER:
            self.answer = AnswerReader(is_event_stream(headers), self.api == RESPONSES)
            self.compressed = _is_compressed(headers.values_of(b"content-encoding"))

    def on_body(self, lease: Lease, data: bytes) -> None:
        answer = self.answer
        if answer is None:
            return
        if self.compressed:  # its first bytes are the best sign that there is
            self.answer = None
            if answer.awaits_token:
                lease.on_first_token(monotonic())
            return
        known = answer.response_id
        if answer.feed(data):
            lease.on_first_token(monotonic())
        if answer.response_id is not known:
            lease.on_response_id(answer.response_id)

    def on_end(self, lease: Lease, complete: bool) -> None:
        """Also when the client leaves, which many do as soon as they have the last event."""
        if self.answer is not None:
            prompt_tokens, cached_tokens = self.answer.usage()
            lease.on_usage(prompt_tokens, cached_tokens, complete and self.answer.awaits_token)


def _is_compressed(codings: list[bytes]) -> bool:
    return any(each.lower() != b"identity" for each in codings)


def _demand_of_path(request: Request, path: bytes) -> Demand | None:
    if path.startswith(_RESPONSES):
        return Demand("", path[len(_RESPONSES) :].partition(b"/")[0].decode("latin-1"), None)
    # A POST there is a server's own command, such as one that loads a model.
    if not path.startswith(_MODELS) or request.method not in (b"GET", b"DELETE"):
        return None
    name = path[len(_MODELS) :]
    if name.startswith(b"/") and len(name) > 1:
        return Demand(unquote(name[1:].decode("latin-1")), "", None)
    if name not in (b"", b"/") or request.method != b"GET":
        return None
    demand = Demand("", "", None)
    demand.wants_list = True
    return demand
