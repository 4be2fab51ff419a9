"""A server for a language model: continuous batching, chunked prefill and a prefix cache.

It works in steps. A step computes up to `chunk_tokens` of the waiting prompts, oldest first, and
one token of each job that is past its prompt. A job gets its first token from the step that ends
its prompt. A step takes the longer of

    prompt tokens / rate    and    step_time + step_time_per_job * decoding jobs.

Invariants:
- `due` is the end of the step in progress, or infinity when there is none.
- The driver calls `step` for every step due by `now` before it passes `now` to `admit`.
- `step` takes no time: the next step starts at the scheduled time, so a late driver adds no drift.
"""

import math
from collections import deque
from typing import final

from mypy_extensions import i64

from lagwise_balancer.model.job import Job
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prefix_cache import PrefixCache
from lagwise_balancer.model.stations import Station
from lagwise_balancer.model.system import BatchingFacts


@final
class BatchingStation(Station):
    """`rate` is in prompt tokens a second. Its prompts must all have blocks of `block_tokens`."""

    def __init__(self, rate: float, facts: BatchingFacts, block_tokens: i64) -> None:
        super().__init__(rate)
        self.chunk_tokens: i64 = facts.chunk_tokens
        self.step_time: float = facts.step_time
        self.step_time_per_job: float = facts.step_time_per_job
        self.cache_tokens: i64 = facts.cache_tokens
        self.cache = PrefixCache(self.cache_tokens // block_tokens)
        self.waiting: deque[LlmJob] = deque()  # the first may be partly prefilled
        self.starting: list[LlmJob] = []  # this step ends their prompts
        self.decoding: list[LlmJob] = []
        self.step_start = 0.0
        self.step_tokens: i64 = 0  # of prompts

    def admit(self, job: Job, now: float) -> None:
        assert isinstance(job, LlmJob)
        self.waiting.append(job)
        self.count += 1
        if self.due == math.inf:
            self.step_start = now
        if self.step_start == now:  # so that jobs which arrive together share a step
            self._fill_step()

    def step(self) -> list[LlmJob]:
        """Ends the step that is due, and returns the jobs that got a token from it.

        Those that are complete have left.
        """
        served = self.decoding + self.starting
        self.decoding = []
        if self.starting:
            for job in self.starting:
                job.first_token_at = self.due
            self.starting = []
        for job in served:
            job.generated += 1
            if job.is_complete():
                self.count -= 1
            else:
                self.decoding.append(job)
        self.step_start, self.step_tokens, self.due = self.due, 0, math.inf
        if self.count:
            self._fill_step()
        return served

    def cancel(self, job: LlmJob) -> None:
        """Drops the job, if it is here. The step in progress still takes its time."""
        if job in self.decoding:
            self.decoding.remove(job)
        elif job in self.starting:
            self.starting.remove(job)
        elif job in self.waiting:
            self.waiting.remove(job)
        else:
            return
        self.count -= 1

    def running(self) -> i64:
        """The jobs whose prefill has begun. The others of `count` wait."""
        begun = bool(self.waiting) and self.waiting[0].prefill_left >= 0
        return len(self.decoding) + len(self.starting) + int(begun)

    def _fill_step(self) -> None:
        while self.waiting and self.step_tokens < self.chunk_tokens:
            job = self.waiting[0]
            if job.prefill_left < 0:
                self._look_up(job)
            tokens = min(job.prefill_left, self.chunk_tokens - self.step_tokens)
            self.step_tokens += tokens
            job.prefill_left -= tokens
            if job.prefill_left == 0:
                self.starting.append(self.waiting.popleft())
        decode = self.step_time + self.step_time_per_job * float(len(self.decoding))
        self.due = self.step_start + max(float(self.step_tokens) / self.rate, decode)

    def _look_up(self, job: LlmJob) -> None:
        """Prefill is in order, so no later job can use these blocks before they are computed."""
        prompt = job.input
        job.prefill_left = prompt.uncached_tokens(self.cache.match(prompt.blocks))
        job.cached_tokens = prompt.tokens - job.prefill_left
        self.cache.add(prompt.blocks)
