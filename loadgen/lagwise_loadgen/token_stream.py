"""Reads the server-sent events of a streamed chat completion."""

import json
from collections.abc import Callable
from typing import Any

from lagwise_balancer.protocol.headers import MAX_AMOUNT, SOJOURN_FIELD

MAX_LINE_BYTES = 2**24


class TokenStream:
    """After the first token it parses only events that may matter, since most are alike."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.first_token_at: float | None = None
        self.prompt_tokens: int | None = None  # these three are known if the server sent `usage`
        self.cached_tokens: int | None = None
        self.output_tokens: int | None = None
        self.sojourn: float | None = None  # in real seconds, if a Lagwise worker answered
        self._now = now
        self._rest = b""
        self._done = False
        self._failed = False

    def feed(self, data: bytes) -> None:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest if len(rest) <= MAX_LINE_BYTES else b""
        for line in lines:
            if line.startswith(b"data:"):
                self._on_data(line[5:].strip())

    def problem(self) -> str | None:
        """Why the response, which has ended, does not count as an answer."""
        self.feed(b"\n")
        if self._failed:
            return "an error in the stream"
        if self.first_token_at is None:
            return "no token was streamed"
        return None if self._done else "the stream ended early"

    def _on_data(self, data: bytes) -> None:
        if data == b"[DONE]":
            self._done = True
        elif self.first_token_at is None or b'"prompt_tokens"' in data or b'"error"' in data:
            try:
                event = json.loads(data)
            except (ValueError, RecursionError):
                return
            self._on_event(event)

    def _on_event(self, event: object) -> None:
        self._failed |= _at(event, "error") is not None
        if self.first_token_at is None and any(
            _at(event, "choices", 0, "delta", key)
            for key in ("content", "reasoning", "reasoning_content")
        ):
            self.first_token_at = self._now()
        if usage := _at(event, "usage"):
            self.prompt_tokens = _count(_at(usage, "prompt_tokens"))
            self.cached_tokens = _count(_at(usage, "prompt_tokens_details", "cached_tokens"))
            self.output_tokens = _count(_at(usage, "completion_tokens"))
            sojourn = _at(usage, SOJOURN_FIELD)
            if isinstance(sojourn, float) and 0.0 <= sojourn <= MAX_AMOUNT:
                self.sojourn = sojourn


def _at(value: Any, *path: str | int) -> object:
    try:
        for key in path:
            value = value[key]
    except (LookupError, TypeError):
        return None
    return value


def _count(value: object) -> int | None:
    return value if type(value) is int and 0 <= value < 2**40 else None
