"""Totals of a pool that routes by prompt, for the metrics. No decision rests on them."""

from typing import final

from lagwise_balancer.common.histogram import TimeHistogram, edges_between
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.model.prompts import ENDED, FAILED, FIRST_TOKEN, Prompt, PromptReport


@final
class PromptTotals:
    """Of one backend. Times are real seconds."""

    def __init__(self) -> None:
        self.routed_by_load = 0
        self.prompt_tokens = 0  # these two by our own estimate
        self.expected_cached_tokens = 0
        self.reported_prompt_tokens = 0  # these two from responses that state both
        self.reported_cached_tokens = 0
        self.first_tokens = 0
        self.first_token_seconds = 0.0
        self.sent_at: dict[int, float] = {}  # by ticket, until its first token or its end


@final
class PromptStatistics:
    def __init__(self) -> None:
        self.first_token_times = TimeHistogram(edges_between(0.001, 300.0))
        self.totals: dict[Backend, PromptTotals] = {}

    def keep_for(self, backends: list[Backend]) -> None:
        self.totals = {each: self.totals.get(each) or PromptTotals() for each in backends}

    def of(self, backend: Backend) -> PromptTotals:
        if backend not in self.totals:
            self.totals[backend] = PromptTotals()
        return self.totals[backend]

    def on_send(self, backend: Backend, prompt: Prompt | None, uncached: int, at: float) -> None:
        totals = self.of(backend)
        totals.sent_at[backend.feedback.ticket] = at
        if prompt is None:
            totals.routed_by_load += 1
        else:
            totals.prompt_tokens += prompt.tokens
            totals.expected_cached_tokens += max(0, prompt.tokens - uncached)

    def on_report(self, backend: Backend, report: PromptReport, at: float) -> bool:
        """Returns whether it is about a request of ours."""
        if report.kind not in (FIRST_TOKEN, ENDED, FAILED):
            return False
        totals = self.of(backend)
        sent_at = totals.sent_at.pop(report.ticket, None)
        if report.kind == FIRST_TOKEN and sent_at is not None:
            totals.first_tokens += 1
            totals.first_token_seconds += at - sent_at
            self.first_token_times.add(at - sent_at)
        elif report.tokens > 0 and report.cached_tokens >= 0:
            totals.reported_prompt_tokens += report.tokens
            totals.reported_cached_tokens += min(report.cached_tokens, report.tokens)
        return True
