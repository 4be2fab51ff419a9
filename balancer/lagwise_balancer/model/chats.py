"""Multi-turn chats. Each prompt holds a system prompt, all earlier turns and a new message.

The arrival times are given. Each arrival goes to the chat whose think time ended first, or starts
a new chat if all are still thinking. So the rate of requests is exact, no request depends on a
response, and only about rate * think time chats are open at once.
"""

from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.distributions import Distribution, Exponential
from lagwise_balancer.model.event_heap import EventHeap
from lagwise_balancer.model.llm_streams import PromptSeries
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.rng import Rng

# A block's id is its owner's number times this, plus its place. It is above the most blocks of a
# prompt, and a prime, so that the ids spread over a hash table.
ID_STRIDE: Final = 1_000_003
SAMPLED_TURNS: Final = 20_000
SETTLING_LIFETIMES: Final = 5.0
MAX_SETTLING_TURNS: Final = 1_000_000.0


@final
class Chat:
    def __init__(self, number: int, system_prompt: int, turns: i64, tokens: i64) -> None:
        self.number = number
        self.system_prompt = system_prompt
        self.turns_left = turns
        self.prompt_tokens = tokens  # of its next turn


@final
class ChatModel:
    """What chats are like. `system_prompts` draws their numbers, from 1."""

    def __init__(
        self,
        system_prompts: Distribution,
        system_tokens: i64,
        turns: Distribution,
        message_tokens: Distribution,
        answer_tokens: Distribution,
        think_time: Distribution,
        context_tokens: i64,
        block_tokens: i64,
    ) -> None:
        self.system_prompts = system_prompts
        self.system_tokens = system_tokens
        self.turns = turns
        self.message_tokens = message_tokens
        self.answer_tokens = answer_tokens
        self.think_time = think_time
        self.context_tokens = context_tokens
        self.block_tokens = block_tokens

    def start(self, number: int, rng: Rng) -> Chat:
        system_prompt, turns = int(self.system_prompts.draw(rng)), self._count(self.turns, rng)
        tokens = self.system_tokens + self._count(self.message_tokens, rng)
        return Chat(number, system_prompt, turns, min(tokens, self.context_tokens))

    def answer(self, chat: Chat, rng: Rng) -> i64:
        """Returns the length of the answer, and moves the chat on to its next turn."""
        answer = self._count(self.answer_tokens, rng)
        chat.prompt_tokens += answer + self._count(self.message_tokens, rng)
        chat.turns_left = chat.turns_left - 1 if chat.prompt_tokens <= self.context_tokens else 0
        return answer

    def prompt(self, chat: Chat) -> Prompt:
        """Only whole blocks are cached. One that ends after the system prompt is the chat's own."""
        tokens = chat.prompt_tokens
        shared, whole = self.system_tokens // self.block_tokens, tokens // self.block_tokens
        system, own = 2 * chat.system_prompt * ID_STRIDE, (2 * chat.number + 1) * ID_STRIDE
        blocks = [(system if n < shared else own) + n for n in range(int(whole))]
        return Prompt(tokens, blocks, self.block_tokens)

    def sample(self) -> list[float]:
        """The prompt lengths of many whole chats."""
        rng = Rng(0, "chat sample")
        lengths: list[float] = []
        while len(lengths) < SAMPLED_TURNS:
            chat = self.start(0, rng)
            while chat.turns_left > 0:
                lengths.append(float(chat.prompt_tokens))
                self.answer(chat, rng)
        return lengths

    def _count(self, distribution: Distribution, rng: Rng) -> i64:
        """The nearest whole number from 1 to the length of the context."""
        return i64(min(max(distribution.draw(rng) + 0.5, 1.0), float(self.context_tokens)))


@final
class Chats(PromptSeries):
    """At time 0 chats are already under way, or else a run would begin with short prompts only."""

    def __init__(self, model: ChatModel, arrival_rate: float, rng: Rng) -> None:
        self.model = model
        self.rng = rng
        self.thinking: EventHeap[Chat] = EventHeap()
        self.started = 0
        gap = Exponential(1.0 / arrival_rate)
        lifetime = model.turns.mean * (model.think_time.mean + gap.mean)
        now = -min(SETTLING_LIFETIMES * lifetime, MAX_SETTLING_TURNS * gap.mean)
        while now < 0.0:
            self._take_turn(self._next_chat(now), now)
            now += gap.draw(rng)

    def next(self, index: i64, now: float) -> tuple[Prompt, int]:
        chat = self._next_chat(now)
        prompt = self.model.prompt(chat)
        return prompt, int(self._take_turn(chat, now))

    def _next_chat(self, now: float) -> Chat:
        if self.thinking.next_due <= now:
            return self.thinking.pop()
        self.started += 1
        return self.model.start(self.started, self.rng)

    def _take_turn(self, chat: Chat, now: float) -> i64:
        answer = self.model.answer(chat, self.rng)
        if chat.turns_left > 0:
            self.thinking.add(chat, now + self.model.think_time.draw(self.rng))
        return answer
