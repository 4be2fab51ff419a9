"""What replicas tell each other of pools that route by prompt. It holds no text of any prompt."""

import hmac
import struct
from collections.abc import Sequence
from typing import Annotated, Final, Literal, Self

from pydantic import BaseModel, Field, model_validator

from lagwise_balancer.protocol.messages import Count

MAX_BLOCKS: Final = 8192  # in one message, and so of one prompt
MAX_PROMPTS: Final = 256  # in one message, and as many responses
MAX_QUEUES: Final = 1024  # backends with queued tokens, in one message
MAX_QUEUED_TOKENS: Final = 10**10
DIGITS: Final = 16  # of one block's hash
PROMPT_OVERHEAD: Final = MAX_BLOCKS // MAX_PROMPTS  # so that short prompts meet the limits too
CATCH_UP_HEADER: Final = "Lagwise-Catch-Up"  # with which a listener asks for earlier prompts

NameInPool = Annotated[str, Field(max_length=364)]  # POOL/HOST:PORT
_Hashes = Annotated[str, Field(pattern=r"^([0-3][0-9a-f]{15})+$")]  # each below 2^62
_IdHash = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Placed = tuple[str, str]  # a backend, and the hashes of a prompt's blocks or of a response's id
Kind = Literal["prompts", "responses"]


class KeyOffer(BaseModel):
    """Only a replica without a token makes one, and it can only be reached on loopback."""

    secret: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]
    made_at: Annotated[float, Field(ge=0, allow_inf_nan=False)]  # Unix time


class PromptNews(BaseModel):
    key_id: Annotated[str, Field(max_length=64)]
    key: KeyOffer | None = None
    # The sender's own. If it is given, a backend that it leaves out has none.
    queued: (
        Annotated[
            dict[NameInPool, Annotated[Count, Field(le=MAX_QUEUED_TOKENS)]],
            Field(max_length=MAX_QUEUES),
        ]
        | None
    ) = None
    prompts: Annotated[
        list[tuple[NameInPool, _Hashes]], Field(max_length=MAX_PROMPTS, default_factory=list)
    ]
    responses: Annotated[
        list[tuple[NameInPool, _IdHash]], Field(max_length=MAX_PROMPTS, default_factory=list)
    ]

    @model_validator(mode="after")
    def _is_bounded(self) -> Self:
        if sum(len(hashes) for _, hashes in self.prompts) > MAX_BLOCKS * DIGITS:
            raise ValueError(f"it has more than {MAX_BLOCKS:,} blocks")
        return self


def cost_of(placed: Placed) -> int:
    """In blocks. Those that together cost at most MAX_BLOCKS fit in one message."""
    return max(len(placed[1]) // DIGITS, PROMPT_OVERHEAD)


def hash_response_id(response_id: str, key: bytes) -> str:
    """Whoever has the id itself can fetch the response's text from its server."""
    named = b"lagwise response " + response_id.encode(errors="replace")
    return hmac.digest(key, named, "sha256").hex()[:DIGITS]


def encode_blocks(blocks: Sequence[int]) -> str:
    """Of a very long prompt, only the start."""
    first = blocks[:MAX_BLOCKS]
    return struct.pack(f">{len(first)}Q", *first).hex()


def decode_blocks(hashes: str) -> list[int]:
    return list(struct.unpack(f">{len(hashes) // DIGITS}Q", bytes.fromhex(hashes)))
