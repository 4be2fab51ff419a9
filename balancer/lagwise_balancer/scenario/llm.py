"""The tables `servers.batching` and `workload.chats`. See docs/reference/scenario.md."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.chats import ChatModel
from lagwise_balancer.model.distributions import zipf
from lagwise_balancer.model.system import BatchingFacts
from lagwise_balancer.scenario.distributions import Delay, ExponentialTable, NoAcks, Size
from lagwise_balancer.scenario.fields import (
    NonNegative,
    Number,
    Positive,
    StrictTable,
    Whole,
    seconds,
)

DEFAULT_PREFILL_RATE = 8000.0
MAX_TOKENS = 1_000_000  # of one prompt or answer
MAX_CACHE_TOKENS = 1_000_000_000
MAX_SYSTEM_PROMPTS = 100_000
MAX_OPEN_CHATS = 1_000_000

Tokens = Annotated[Whole, Field(ge=1, le=MAX_TOKENS)]


def _exponential(mean: float) -> ExponentialTable:
    return ExponentialTable(dist="exponential", mean=mean)


class BatchingTable(StrictTable):
    chunk_tokens: Tokens = BatchingFacts.chunk_tokens
    step_time: Annotated[Positive, BeforeValidator(seconds)] = BatchingFacts.step_time
    step_time_per_job: Annotated[NonNegative, BeforeValidator(seconds)] = (
        BatchingFacts.step_time_per_job
    )
    cache_tokens: Annotated[Whole, Field(ge=0, le=MAX_CACHE_TOKENS)] = BatchingFacts.cache_tokens

    def build(self) -> BatchingFacts:
        return BatchingFacts(**dict(self))


class ChatsTable(StrictTable):
    system_prompts: Annotated[Whole, Field(ge=1, le=MAX_SYSTEM_PROMPTS)] = 8
    exponent: Annotated[Number, Field(ge=0, le=10)] = 1.0
    system_tokens: Annotated[Whole, Field(ge=0, le=MAX_TOKENS)] = 2048
    turns: Size = _exponential(6)
    message_tokens: Size = _exponential(400)
    answer_tokens: Size = _exponential(200)
    think_time: Delay = _exponential(20)
    context_tokens: Tokens = 32_768
    block_tokens: Tokens = 128

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.think_time, NoAcks):
            raise ValueError("think_time must be finite; for chats of one turn, set turns = 1")
        if self.system_tokens >= self.context_tokens:
            raise ValueError(
                f"system_tokens ({self.system_tokens:,}) leaves no room for a message; "
                f"raise context_tokens ({self.context_tokens:,})"
            )
        return self

    def check_rate(self, arrival_rate: float) -> None:
        if (chats := arrival_rate * self.think_time.build().mean) > MAX_OPEN_CHATS:
            raise InputError(
                f"workload.chats: about {chats:.3g} chats would be open at once, and the limit is "
                f"{MAX_OPEN_CHATS:,}; shorten think_time, or lower the traffic"
            )

    def build(self) -> ChatModel:
        return ChatModel(
            zipf(self.system_prompts, self.exponent),
            self.system_tokens,
            self.turns.build(),
            self.message_tokens.build(),
            self.answer_tokens.build(),
            self.think_time.build(),
            self.context_tokens,
            self.block_tokens,
        )
