"""The stand-in tokenizer: a token is four bytes of UTF-8, and its id is their little-endian value.

So a prompt is held as bytes, whether it came as text or as a list of tokens.
"""

import struct
from collections.abc import Sequence

from lagwise_balancer.protocol.headers import TOKEN_BYTES

MAX_TOKEN_ID = 2**32 - 1
_BLOCK_ID_MASK = 2**62 - 1


def encode(text: str) -> bytes:
    """Zeros fill the last token."""
    data = text.encode(errors="surrogatepass")
    return data + bytes(-len(data) % TOKEN_BYTES)


def from_ids(ids: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(ids)}I", *ids)


def to_ids(prompt: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{count(prompt)}I", prompt)


def count(prompt: bytes) -> int:
    return len(prompt) // TOKEN_BYTES


def block_ids(model: str, prompt: bytes, block_tokens: int) -> list[int]:
    """Each stands for the model and all the text up to the end of its block, in this process."""
    size, chained, ids = block_tokens * TOKEN_BYTES, hash(model), []
    for start in range(0, len(prompt) - size + 1, size):
        chained = hash((chained, prompt[start : start + size])) & _BLOCK_ID_MASK
        ids.append(chained)
    return ids
