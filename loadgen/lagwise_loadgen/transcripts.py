"""Makes up the text of each job's chat from its block ids.

Equal ids give equal text, and others differ from their first characters on. So does the text of
another run's seed, or a server would have it cached from an earlier run. A token is `TOKEN_BYTES`
of ASCII, so a modelled server counts the same tokens and blocks as the simulator.
"""

import base64
import hashlib
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.protocol.headers import TOKEN_BYTES

_WORDS = (
    "the of and to in is that for it with as on be at by this from or have an not are but they "
    "which one you all when there can more if will what about other into time only new some could "
    "these two may then first any work now such like our over even most after also many before"
)
_PROSE_OFFSETS = 2**16


@dataclass(frozen=True, slots=True)
class Transcript:
    """A prompt whose text is still to be written."""

    job: LlmJob
    run_seed: int
    seeds: list[int]  # of the text of each block, and of any part of a block at the end
    starts: tuple[int, ...]  # the first token of each message

    def messages(self) -> Iterator[tuple[str, Iterator[bytes]]]:
        """Each has a role, and text in pieces. A prompt of one token has no system message."""
        spans = pairwise((*self.starts, self.job.input.tokens))
        for number, (start, end) in enumerate(spans):
            role = "user" if number % 2 else "assistant" if number else "system"
            if start < end:
                yield role, self._text(start * TOKEN_BYTES, end * TOKEN_BYTES)

    def _text(self, start: int, end: int) -> Iterator[bytes]:
        size = self.job.input.block_tokens * TOKEN_BYTES
        for block in range(start // size, -(-end // size)):
            text = _block_text(self.run_seed, self.seeds[block], size)
            yield text[max(0, start - block * size) : end - block * size]


def transcripts(jobs: Sequence[LlmJob], run_seed: int = 0) -> list[Transcript]:
    """A later turn has the messages of the turn before it, then an answer and a new message."""
    forks = _forks(jobs)
    first_use: dict[int, Transcript] = {}  # by block id
    unanswered: dict[int, Transcript] = {}  # by the id of its last whole block
    written: list[Transcript] = []
    for job in jobs:
        blocks, size = _whole_blocks(job), job.input.block_tokens
        known = next((n for n, block in enumerate(blocks) if block not in first_use), len(blocks))
        seeds: list[int] = []
        starts: tuple[int, ...] = (0, _system_tokens(job, forks))
        if known:
            source = first_use[blocks[known - 1]]
            seeds = source.seeds[:known]
            if source.starts[1] <= known * size:
                starts = tuple(start for start in source.starts if start <= known * size)
        earlier = unanswered.get(blocks[known - 1]) if known else None
        if earlier and earlier.job.input.tokens + 2 <= job.input.tokens:
            del unanswered[blocks[known - 1]]
            answer = earlier.job.input.tokens
            message = min(answer + earlier.job.output_tokens, job.input.tokens - 1)
            seeds, starts = [*earlier.seeds], (*earlier.starts, answer, message)
        else:
            earlier = None
        # Text that no id stands for is the job's own. No id is negative.
        seeds += blocks[len(seeds) :]
        own = range(len(seeds), -(-job.input.tokens // size))
        seeds += [-1 - (len(written) << 32) - number for number in own]
        transcript = Transcript(job, run_seed, seeds, _ending_with_user(starts, known * size, job))
        written.append(transcript)
        first_use.update(dict.fromkeys(blocks[known:], transcript))
        if blocks and (earlier or known < len(blocks)):
            unanswered[blocks[-1]] = transcript
    return written


def _whole_blocks(job: LlmJob) -> list[int]:
    return job.input.blocks[: job.input.tokens // job.input.block_tokens]


def _forks(jobs: Sequence[LlmJob]) -> set[int]:
    """The blocks after which prompts go different ways."""
    parents = {after: before for job in jobs for before, after in pairwise(_whole_blocks(job))}
    return {block for block, children in Counter(parents.values()).items() if children > 1}


def _system_tokens(job: LlmJob, forks: set[int]) -> int:
    """The blocks up to the first fork. With no fork, it is one block, or half a short prompt."""
    size, tokens = job.input.block_tokens, job.input.tokens
    ends = (size * n for n, block in enumerate(_whole_blocks(job), 1) if block in forks)
    return min(next(ends, min(size, tokens // 2)), tokens - 1)


def _ending_with_user(starts: tuple[int, ...], known_tokens: int, job: LlmJob) -> tuple[int, ...]:
    tokens = job.input.tokens
    starts = tuple(start for start in starts if start < tokens)
    if len(starts) % 2 == 0:
        return starts
    start = min((max(starts[-1], known_tokens) + tokens + 1) // 2, tokens - 1)
    return (*starts, start) if start > starts[-1] or len(starts) == 1 else starts[:-1]


def _block_text(run_seed: int, seed: int, size: int) -> bytes:
    digest = hashlib.blake2b(b"%d %d" % (run_seed, seed), digest_size=9).digest()
    offset = int.from_bytes(digest) % _PROSE_OFFSETS
    return (base64.urlsafe_b64encode(digest) + _prose(size)[offset : offset + size])[:size]


@cache
def _prose(size: int) -> bytes:
    words = random.Random(0).choices(_WORDS.split(), k=(_PROSE_OFFSETS + size) // 3 + 1)
    return " ".join(words).encode()
