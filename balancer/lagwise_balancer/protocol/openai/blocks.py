"""Cuts a prompt into blocks, and gives each a keyed hash of all that came up to its end."""

import hashlib
import struct
from typing import Any, Final

from pydantic_core import to_json

from lagwise_balancer.protocol.openai.sliced_json import MAX_DEPTH, SLICE, Steps

BLOCK_TOKENS: Final = 128
TOKEN_BYTES: Final = 4  # an estimate for text, and the size of a token's id
BLOCK_BYTES: Final = BLOCK_TOKENS * TOKEN_BYTES
MAX_BLOCKS: Final = 4096  # what follows is only counted
MEDIA_TOKENS: Final = 512  # for an image, a sound or a file, whatever its encoded size
_STEP: Final = 256 * 1024  # bytes that take about as long to hash as a step may
_PIECE_COST: Final = 128  # the same for handling one piece, however short
_HASH: Final = struct.Struct("<Q24x")  # so little of a digest that nobody can extend it


class BlockWriter:
    """Whoever adds many pieces must take the steps of `flush` whenever it `is_due`."""

    def __init__(self, key: bytes, small: bool) -> None:
        """`small` says that any part of the request can be encoded in one step."""
        self.blocks: list[int] = []
        self.size = 0
        self.small = small
        self._hash = hashlib.sha256(hashlib.sha512(key).digest())  # processors have it built in
        self._pieces: list[bytes] = []
        self._work = 0
        self._hashing = True

    def separate_by(self, name: str) -> None:
        """Prompts share no block unless they agree in this. It takes no room in them."""
        self._hash.update(b"%d:%b" % (len(name), name.encode()))

    def add(self, piece: bytes) -> None:
        self._pieces.append(piece)
        self.size += len(piece)
        self._work += len(piece) + _PIECE_COST

    def is_due(self) -> bool:
        return self._work >= _STEP

    def add_text(self, text: str) -> Steps[None]:
        for start in range(0, len(text) or 1, SLICE):
            self.add(text[start : start + SLICE].encode())
            if self.is_due():
                yield from self.flush()

    def add_ids(self, ids: list[Any]) -> Steps[None]:
        for start in range(0, len(ids) or 1, SLICE):
            some = ids[start : start + SLICE]
            try:
                self.add(struct.pack(f"<{len(some)}I", *some))
            except struct.error:
                raise ValueError("a list of tokens holds something else") from None
            if self.is_due():
                yield from self.flush()

    def add_json(self, value: Any, depth: int = 0) -> Steps[None]:
        """Keys keep their order, as in a chat template. `small` does not change the bytes."""
        if depth > 2 * MAX_DEPTH:
            raise ValueError("nested too deep")
        if self.small or not (value and isinstance(value, str | list | dict)):
            self.add(to_json(value))
        elif isinstance(value, str):
            self.add(b'"')
            for start in range(0, len(value), SLICE):
                self.add(to_json(value[start : start + SLICE])[1:-1])
                if self.is_due():
                    yield from self.flush()
            self.add(b'"')
        elif isinstance(value, list):
            for place, each in enumerate(value):
                self.add(b"," if place else b"[")
                yield from self.add_json(each, depth + 1)
            self.add(b"]")
        else:
            for place, name in enumerate(value):
                self.add(b"%b%b:" % (b"," if place else b"{", to_json(name)))
                yield from self.add_json(value[name], depth + 1)
            self.add(b"}")
        self._work += 4 * _PIECE_COST * (depth + 1)  # each level passes every step on
        if self.is_due():
            yield from self.flush()

    def add_media(self, source: str) -> Steps[None]:
        digest = hashlib.sha256()
        for start in range(0, len(source), _STEP):
            digest.update(source[start : start + _STEP].encode())
            if len(source) > SLICE:
                yield
        self.add(digest.digest() * (MEDIA_TOKENS * TOKEN_BYTES // digest.digest_size))

    def flush(self) -> Steps[None]:
        self._hash_whole_blocks()
        yield

    def end_chain(self) -> None:
        """A last block that is not full gets no hash, and whatever is added now is only counted."""
        self._hash_whole_blocks()
        self._hashing = False

    def _hash_whole_blocks(self) -> None:
        data = b"".join(self._pieces) if self._hashing else b""
        end = min(len(data) // BLOCK_BYTES, MAX_BLOCKS - len(self.blocks)) * BLOCK_BYTES
        update, digest, digests = self._hash.update, self._hash.digest, []
        for start in range(0, end, BLOCK_BYTES):
            update(data[start : start + BLOCK_BYTES])
            digests.append(digest())
        self.blocks += [number >> 2 for (number,) in _HASH.iter_unpack(b"".join(digests))]
        self._hashing = self._hashing and len(self.blocks) < MAX_BLOCKS
        self._pieces, self._work = [data[end:]], 0
