"""The estimate of the policies for language models: a server's requests, prefills and cache."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.cache_picture import CachePicture
from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.estimators.prefill import PrefillQueue, PrefillRate
from lagwise_balancer.estimators.running_mean import RunningMean
from lagwise_balancer.model import prompts
from lagwise_balancer.model.prompts import Prompt, PromptReport
from lagwise_balancer.model.report import Report

NO_PROMPT: Final = -1.0
POLL_MEMORY: Final = 32.0
MISSED_POLLS: Final = 3.0  # after which the earlier ones no longer count


@final
class PromptEstimate(Estimate):
    """Invariant: `in_flight` has each ticket from its `on_prompt` until it has ended or failed.

    Unless it `learns`, it goes by the requests that it sent and the first tokens that it saw.
    """

    def __init__(self, servers: int, pool_rate: PrefillRate, learns: bool) -> None:
        super().__init__()
        self.learns = learns
        self.picture = CachePicture(servers)
        self.prefills = PrefillQueue(pool_rate, learns)
        self.in_flight: dict[int, float] = {}  # the share of each prompt expected to be cached
        self.peer_jobs: i64 = 0
        self.mean_external = RunningMean(POLL_MEMORY)
        self.polls_count_until = 0.0

    def on_prompt(self, prompt: Prompt | None, now: float) -> None:
        """Follows `on_send`."""
        if prompt is None:
            self.in_flight[self.tickets] = NO_PROMPT
            return
        uncached = self.picture.uncached_tokens(prompt)
        self.in_flight[self.tickets] = 1.0 - float(uncached) / float(max(i64(1), prompt.tokens))
        self.picture.add(prompt)
        self.prefills.add(self.tickets, uncached, prompt.streams, now)

    def on_prompt_report(self, report: PromptReport, now: float) -> None:
        kind = report.kind
        if kind == prompts.FIRST_TOKEN:
            self.prefills.finish(report.ticket, now)
            self.picture.failures = 0
        elif kind in (prompts.ENDED, prompts.FAILED):
            self.prefills.remove(report.ticket, now)
            expected = self.in_flight.pop(report.ticket, NO_PROMPT)
            if expected >= 0.0:
                self.picture.failures = self.picture.failures + 1 if kind == prompts.FAILED else 0
            if self.learns and expected >= 0.0 and report.cached_tokens >= 0:
                self.picture.on_usage(expected, report.tokens, report.cached_tokens)
        elif kind == prompts.CACHE_LOST:
            self.picture.clear()
        elif self.learns and kind == prompts.PEER_PROMPT:
            self.picture.cache.add(report.blocks)
        elif self.learns and kind == prompts.PEER_QUEUE:
            self.prefills.on_peers(report.tokens, now)
        elif self.learns and kind == prompts.CACHE_SIZE:
            self.picture.on_stated_size(report.tokens)

    def on_peers(self, jobs: i64, age: float, now: float) -> None:
        self.peer_jobs = jobs

    def on_poll(self, report: Report, now: float) -> bool:
        """On a single reading, replicas that are no peers would all rush to the same server."""
        interval = prompts.POLL_INTERVAL
        if self.mean_external.count > 0.0:
            interval = max(interval, now - self.polled_at)
        if not super().on_poll(report, now):
            return False
        if now > self.polls_count_until:
            self.mean_external = RunningMean(POLL_MEMORY)
        self.mean_external.add(float(max(i64(0), self.external_jobs - self.peer_jobs)))
        self.polls_count_until = now + MISSED_POLLS * interval
        return True

    def inherit(self, earlier: Estimate, now: float) -> None:
        super().inherit(earlier, now)
        if isinstance(earlier, PromptEstimate):
            self.in_flight = earlier.in_flight
            self.picture.inherit(earlier.picture)
            self.prefills.inherit(earlier.prefills)
            self.peer_jobs = earlier.peer_jobs if self.learns else 0

    def inherit_polls(self, earlier: Estimate) -> None:
        super().inherit_polls(earlier)
        if isinstance(earlier, PromptEstimate):
            self.mean_external = earlier.mean_external
            self.polls_count_until = earlier.polls_count_until

    def queue_length(self, now: float) -> float:
        external = self.mean_external.value if now <= self.polls_count_until else 0.0
        others = float(self.peer_jobs) + external if self.learns else 0.0
        return float(len(self.in_flight)) + others

    def max_drain(self, jobs: float) -> float:
        return math.inf
