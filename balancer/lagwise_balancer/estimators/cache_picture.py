"""What a dispatcher believes to be in one server's prefix cache, and how large that cache is."""

from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.prefix_cache import PrefixCache
from lagwise_balancer.model.prompts import Prompt

MAX_POOL_BLOCKS: Final = 2**19  # in the pictures of all a pool's servers together
MAX_SERVER_BLOCKS: Final = 2**16
DEFAULT_TOKENS: Final = 2.0**20  # until the server shows otherwise
MIN_TOKENS: Final = 2.0**13
DEFAULT_BLOCK_TOKENS: Final = 128
# Hits are off by some tokens anyway, since a server has other blocks and adds a chat template.
SURPRISING_SHARE: Final = 0.25
SURPRISING_BLOCKS: Final = 3.0
# A prompt that we have wrongly forgotten rarely comes to its server by chance, so that counts more.
SHRINK: Final = 0.95
GROW: Final = 1.25
MAX_FAILURES: Final = 3  # in a row; one or two may well be the fault of a client


@final
class CachePicture:
    def __init__(self, servers: int) -> None:
        self.max_blocks: i64 = max(1, min(MAX_SERVER_BLOCKS, MAX_POOL_BLOCKS // servers))
        self.block_tokens: i64 = DEFAULT_BLOCK_TOKENS
        self.stated_tokens: i64 = 0
        self.tokens = DEFAULT_TOKENS
        self.failures: i64 = 0  # prompts in a row that the server has not computed
        self.cache = PrefixCache(0)
        self._resize(DEFAULT_TOKENS)

    def cached_blocks(self, prompt: Prompt) -> i64:
        """0 at a server that keeps failing, or it would hold on to each prefix that it got."""
        return i64(0) if self.failures >= MAX_FAILURES else self.cache.match(prompt.blocks)

    def uncached_tokens(self, prompt: Prompt) -> i64:
        return prompt.uncached_tokens(self.cached_blocks(prompt))

    def add(self, prompt: Prompt) -> None:
        if prompt.block_tokens != self.block_tokens:
            self.block_tokens = prompt.block_tokens
            self._resize(self.tokens)
        self.cache.add(prompt.blocks)

    def clear(self) -> None:
        self.cache = PrefixCache(self.cache.capacity)

    def on_usage(self, expected_share: float, prompt_tokens: i64, cached_tokens: i64) -> None:
        """A miss that we did not expect shrinks the picture, and such a hit lets it grow.

        Shares are compared, since our count of a prompt's tokens is only a guess.
        """
        surprise = float(cached_tokens) - expected_share * float(prompt_tokens)
        noise = SURPRISING_BLOCKS * float(self.block_tokens)
        if prompt_tokens <= 0 or abs(surprise) < max(
            SURPRISING_SHARE * float(prompt_tokens), noise
        ):
            return
        if surprise < 0.0:
            self._resize(self.tokens * SHRINK)
        elif self.cache.size() == self.cache.capacity:  # or else another sender brought it there
            self._resize(self.tokens * GROW)

    def on_stated_size(self, tokens: i64) -> None:
        if tokens != self.stated_tokens and tokens > 0:
            self.stated_tokens = tokens
            self._resize(float(tokens))

    def inherit(self, earlier: "CachePicture") -> None:
        self.cache, self.block_tokens = earlier.cache, earlier.block_tokens
        self.stated_tokens, self.failures = earlier.stated_tokens, earlier.failures
        self._resize(earlier.tokens)

    def _resize(self, tokens: float) -> None:
        self.tokens = min(max(MIN_TOKENS, tokens), float(self.max_blocks * self.block_tokens))
        self.cache.resize(max(i64(1), i64(self.tokens / float(self.block_tokens))))
