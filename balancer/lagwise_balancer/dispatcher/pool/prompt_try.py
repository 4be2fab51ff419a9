"""Tells the policy what became of one try at a pool that reads prompts."""

from typing import final

from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.model import prompts


@final
class PromptTry:
    """Invariant: at most one `first_token`, and then exactly one `ended` or `failed`."""

    def __init__(self, pool: BackendPool, backend: Backend) -> None:
        self.pool = pool
        self.backend = backend
        self.feedback = backend.feedback
        self.ticket = backend.feedback.ticket
        self.prefilled = False
        self.faulty = False
        self.prompt_tokens: int = prompts.UNKNOWN_TOKENS
        self.cached_tokens: int = prompts.UNKNOWN_TOKENS

    def on_first_token(self, now: float) -> None:
        if not self.prefilled and self._is_current():
            self.pool.on_prompt_report(prompts.first_token(self.backend.server, self.ticket), now)
        self.prefilled = True

    def finish(self, now: float) -> None:
        """A try that its client has left counts as ended, since the backend is not at fault."""
        if not self._is_current():
            return
        server, ticket = self.backend.server, self.ticket
        if self.faulty and not self.prefilled:
            report = prompts.failed(server, ticket)
        else:
            report = prompts.ended(server, ticket, self.prompt_tokens, self.cached_tokens)
        self.pool.on_prompt_report(report, now)

    def _is_current(self) -> bool:
        """A backend that has left the pool since, even if it has returned, has new tickets."""
        return self.backend.feedback is self.feedback and self.pool.picker.reads_prompts
