"""A minimal HTTP/1.1 client connection.

A general client spends most of a millisecond on each request of a lightly loaded process, and all
of that would be measured as the target's response time.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser


@dataclass(slots=True)
class DriverResponse:
    status: int = 0
    headers: dict[str, str] = field(default_factory=dict)  # names in lower case
    error: str | None = None
    stale: bool = False  # the server closed an idle connection just as we reused it


class DriverConnection(asyncio.Protocol):
    """Carries one request at a time. Between requests it is in `idle`."""

    def __init__(self, idle: list["DriverConnection"]) -> None:
        self._idle = idle
        self._parser = HttpResponseParser(self)
        self._on_reply: Callable[[DriverResponse], None] | None = None
        self._reply = DriverResponse()
        self._on_body: Callable[[bytes], None] | None = None
        self._used = False

    def send(
        self,
        request: bytes,
        on_reply: Callable[[DriverResponse], None],
        on_body: Callable[[bytes], None] | None = None,
    ) -> None:
        """Without `on_body`, the response's body is dropped."""
        self._on_reply = on_reply
        self._on_body = on_body
        self._reply = DriverResponse(stale=self._used)
        self._used = True
        self._transport.write(request)

    def abort(self) -> None:
        self._on_reply = None
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._reply.stale = False
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade):
            self._end("not an HTTP response")
            self._transport.abort()

    def eof_received(self) -> None:
        framed = self._reply.headers.keys() & {"content-length", "transfer-encoding"}
        self._end(None if self._reply.status >= 200 and not framed else "broken response")

    def connection_lost(self, error: Exception | None) -> None:
        self._end("broken response")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._reply.headers[name.lower().decode("latin-1")] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        self._reply.status = self._parser.get_status_code()

    def on_body(self, data: bytes) -> None:
        if self._on_body is not None:
            self._on_body(data)

    def on_message_complete(self) -> None:
        if self._reply.status < 200 or self._on_reply is None:
            return
        self._end(None)
        if self._parser.should_keep_alive():
            self._idle.append(self)
        else:
            self._transport.close()

    def _end(self, error: str | None) -> None:
        on_reply, self._on_reply = self._on_reply, None
        if on_reply is not None:
            self._reply.error = error
            on_reply(self._reply)
        elif self in self._idle:
            self._idle.remove(self)
