"""Under load, small writes wait for the end of the event loop's turn, and then leave together.

A write runs much of the kernel's network code, which pushes ours out of the processor's caches.
So several requests and then their writes take less time than each request with its write.
"""

import asyncio
from typing import Any, Final, final

BUSY_FROM: Final = 8  # requests in flight. With fewer, a turn seldom has two writes
MAX_BATCH: Final = 16  # so that the other ends are not kept waiting for work
LARGE_WRITE: Final = 16384  # bytes


@final
class WriteBatch:
    def __init__(self) -> None:
        self.busy = False
        self._writers: list[Writer] = []
        self._scheduled = False
        self._call_soon: Any = None  # bound once, since finding the loop takes a system call

    def add(self, writer: "Writer") -> None:
        if len(self._writers) >= MAX_BATCH:
            self._flush()
        self._writers.append(writer)
        if not self._scheduled:
            self._scheduled = True
            if self._call_soon is None:
                self._call_soon = asyncio.get_running_loop().call_soon
            call_soon = self._call_soon
            call_soon(self._on_turn_end)

    def _on_turn_end(self) -> None:
        self._scheduled = False
        self._flush()

    def _flush(self) -> None:
        writers, self._writers = self._writers, []
        for writer in writers:
            writer.flush()


@final
class Writer:
    """Writes to one transport, in order. Its owner must `flush` before it ends the connection."""

    def __init__(self, batch: WriteBatch) -> None:
        self._batch = batch
        self._write: Any = None  # bound once, since the lookup is slow
        self._waiting = b""

    def attach(self, transport: Any) -> None:
        self._write = transport.write

    def write(self, data: bytes) -> None:
        self.flush()
        write = self._write
        write(data)

    def write_soon(self, data: bytes) -> None:
        if self._batch.busy and len(data) < LARGE_WRITE and len(self._waiting) == 0:
            self._batch.add(self)
            self._waiting = data
        else:
            self.write(data)

    def flush(self) -> None:
        if len(self._waiting):
            write, data, self._waiting = self._write, self._waiting, b""
            write(data)

    def discard(self) -> None:
        """The connection is lost."""
        self._waiting = b""
