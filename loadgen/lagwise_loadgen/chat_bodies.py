"""The bodies of streaming chat requests, built ahead of their time and in short stretches."""

import asyncio
import json
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

from lagwise_balancer.model.llm_job import LlmJob
from lagwise_loadgen.transcripts import Transcript, transcripts

MAX_BYTES_AHEAD = 2**24
PIECES_IN_A_STRETCH = 32  # about 0.1 ms, after which a request that is due can be sent


class ChatBodies:
    """`take` gives them in the order of the jobs."""

    def __init__(self, jobs: Sequence[LlmJob], model: str, seed: int) -> None:
        self._model = model
        self._unbuilt = deque(transcripts(jobs, seed))
        self._pieces: Iterator[bytes] | None = None  # what the first of those still lacks
        self._begun: list[bytes] = []
        self._built: deque[bytes] = deque()
        self._built_bytes = 0
        self._next_stretch: asyncio.Handle | None = None
        while self._has_room():
            self._build_stretch()

    def take(self) -> bytes:
        while not self._built:  # building has fallen behind
            self._build_stretch()
        body = self._built.popleft()
        self._built_bytes -= len(body)
        if self._next_stretch is None:
            self._next_stretch = asyncio.get_running_loop().call_soon(self._build_ahead)
        return body

    def close(self) -> None:
        self._unbuilt.clear()

    def _has_room(self) -> bool:
        return bool(self._unbuilt) and self._built_bytes < MAX_BYTES_AHEAD

    def _build_ahead(self) -> None:
        self._next_stretch = None
        if self._has_room():
            self._build_stretch()
            self._next_stretch = asyncio.get_running_loop().call_soon(self._build_ahead)

    def _build_stretch(self) -> None:
        self._pieces = self._pieces or _pieces(self._unbuilt[0], self._model)
        stretch = [*islice(self._pieces, PIECES_IN_A_STRETCH)]
        self._begun += stretch
        if len(stretch) < PIECES_IN_A_STRETCH:
            self._built.append(b"".join(self._begun))
            self._built_bytes += len(self._built[-1])
            self._unbuilt.popleft()
            self._pieces, self._begun = None, []


def _pieces(transcript: Transcript, model: str) -> Iterator[bytes]:
    """The text needs no escaping."""
    yield b'{"model":%b,"messages":[' % json.dumps(model).encode()
    for number, (role, text) in enumerate(transcript.messages()):
        yield b'%b{"role":"%b","content":"' % (b"," if number else b"", role.encode())
        yield from text
        yield b'"}'
    # vLLM and SGLang take ignore_eos, and then write exactly max_tokens.
    yield (
        b'],"max_tokens":%d,"ignore_eos":true,' % transcript.job.output_tokens
        + b'"stream":true,"stream_options":{"include_usage":true}}'
    )
