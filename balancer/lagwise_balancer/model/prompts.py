"""What a dispatcher may know of a request to a language model, which is never its text."""

from typing import Final, final

from mypy_extensions import i64, mypyc_attr

UNKNOWN_TOKENS: Final = -1
POLL_INTERVAL: Final = 1.0  # seconds, for a policy that learns of prompts and so polls unasked

# The kinds of `PromptReport`. Journals store these names.
FIRST_TOKEN: Final = "first-token"
ENDED: Final = "ended"
FAILED: Final = "failed"
PEER_PROMPT: Final = "peer-prompt"
PEER_QUEUE: Final = "peer-queue"
CACHE_SIZE: Final = "cache-size"
CACHE_LOST: Final = "cache-lost"

_NO_BLOCKS: Final[list[int]] = []


@final
@mypyc_attr(acyclic=True)
class Prompt:
    """Each of `blocks` stands for the whole prefix up to it, and for the model."""

    def __init__(
        self, tokens: i64, blocks: list[int], block_tokens: i64, streams: bool = True
    ) -> None:
        self.tokens = tokens
        self.blocks = blocks
        self.block_tokens = block_tokens
        self.streams = streams  # whether the response will show when the prefill has ended

    def uncached_tokens(self, cached_blocks: i64) -> i64:
        """A server always computes the last token, since the first output comes from it."""
        return max(i64(1), self.tokens - cached_blocks * self.block_tokens)


@final
@mypyc_attr(acyclic=True)
class PromptReport:
    """News of the prompts at one server. The functions below make each kind."""

    def __init__(self, kind: str, server: i64) -> None:
        self.kind = kind
        self.server = server
        self.ticket: i64 = 0
        self.tokens: i64 = UNKNOWN_TOKENS
        self.cached_tokens: i64 = UNKNOWN_TOKENS
        self.blocks = _NO_BLOCKS


def first_token(server: i64, ticket: i64) -> PromptReport:
    report = PromptReport(FIRST_TOKEN, server)
    report.ticket = ticket
    return report


def ended(server: i64, ticket: i64, prompt_tokens: i64, cached_tokens: i64) -> PromptReport:
    """The counts are the server's own, from the response's `usage`, or `UNKNOWN_TOKENS`."""
    report = PromptReport(ENDED, server)
    report.ticket, report.tokens, report.cached_tokens = ticket, prompt_tokens, cached_tokens
    return report


def failed(server: i64, ticket: i64) -> PromptReport:
    report = PromptReport(FAILED, server)
    report.ticket = ticket
    return report


def peer_prompt(server: i64, blocks: list[int]) -> PromptReport:
    """A peer has sent this prompt there."""
    report = PromptReport(PEER_PROMPT, server)
    report.blocks = blocks
    return report


def peer_queue(server: i64, tokens: i64) -> PromptReport:
    """All our peers together have so many tokens waiting for their prefill there."""
    report = PromptReport(PEER_QUEUE, server)
    report.tokens = tokens
    return report


def cache_lost(server: i64) -> PromptReport:
    """The server has stopped, and will start with an empty cache."""
    return PromptReport(CACHE_LOST, server)


def cache_size(server: i64, tokens: i64) -> PromptReport:
    """The server says that its cache holds so many tokens."""
    report = PromptReport(CACHE_SIZE, server)
    report.tokens = tokens
    return report
