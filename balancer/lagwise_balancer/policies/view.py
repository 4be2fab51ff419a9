"""All that a policy can see. Built-in policies and users' own get the same view."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.estimators.ledger import Ledger
from lagwise_balancer.estimators.prompts import PromptEstimate
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.system import ServerFacts


@final
class Decision:
    """The decision that is being made. The picker writes it, and a policy reads it in its view."""

    def __init__(self, servers: tuple[int, ...]) -> None:
        self.servers = servers
        self.now = 0.0
        self.job_value = 1.0
        self.job_size = -1.0  # stays negative for a size-blind policy
        self.prompt: Prompt | None = None  # stays None for a policy that reads none
        self.sees_age = False
        self.priced: list[ServerFacts] = []  # stays empty for a policy that sees no fees


@final
class View:
    """What the dispatcher knows at the moment of a decision. Servers are numbered from 0.

    It is built from reports and holds no station, so the true state is out of a policy's reach.
    """

    def __init__(
        self,
        decision: Decision,
        estimates: list[Estimate],
        ledgers: list[Ledger],
        service_rates: list[float],
        rng: Rng,
    ) -> None:
        self._decision: Final = decision
        self._estimates: Final = estimates
        self._is_naive = all(type(each) is Estimate for each in estimates)
        self._ledgers = ledgers  # empty unless the policy tracks its jobs
        self._service_rates = service_rates
        self._rng: Final = rng

    @property
    def servers(self) -> tuple[int, ...]:
        """The servers that may be chosen."""
        return self._decision.servers

    @property
    def now(self) -> float:
        """Seconds since the dispatcher started."""
        return self._decision.now

    @property
    def job_value(self) -> float:
        return self._decision.job_value

    @property
    def job_size(self) -> float:
        if self._decision.job_size < 0.0:
            raise PermissionError("job_size is hidden unless the class sets needs_size = True")
        return self._decision.job_size

    def queue_length(self, server: i64) -> float:
        """The jobs at a server, waiting or in service, by the policy's estimate."""
        return self._estimates[server].queue_length(self._decision.now)

    def hedged_queue_length(self, server: i64) -> float:
        """The same, with the corrections and the random noise that keep replicas from herding."""
        estimate = self._estimates[server]
        if self._is_naive:  # the same, without two virtual calls
            return estimate.naive_length() + estimate.extra_work
        return estimate.hedged_queue_length(self._decision.now, self._rng) + estimate.extra_work

    def service_rate(self, server: i64) -> float:
        """Jobs per second that the server completes while it is busy."""
        return self._service_rates[server]

    def slowness(self, server: i64) -> float:
        """A job's time there over the pool's typical time. 1 unless the estimate learns speeds."""
        return self._estimates[server].slowness()

    def backlog(self, server: i64) -> float:
        """The seconds of work that the server has left."""
        if self._decision.job_size < 0.0:
            raise PermissionError("backlog is hidden unless the class sets needs_size = True")
        return self._ledger(server).backlog(self._decision.now)

    def value_sum(self, server: i64, jobs: float) -> float:
        """The total value at a server, given that it holds so many jobs."""
        return self._ledger(server).value_sum(jobs)

    def jobs_worth_at_most(self, server: i64, value: float, jobs: float) -> float:
        """How many of our jobs there are worth at most `value`, given that it holds `jobs`."""
        return self._ledger(server).count_up_to(value, jobs)

    def news_age(self, server: i64) -> float:
        """Seconds since the moment that the latest poll, or else the latest report, describes."""
        if not self._decision.sees_age:
            raise PermissionError("news_age is hidden unless the class sets needs_age = True")
        estimate = self._estimates[server]
        polled = estimate.polled_at > -math.inf
        return self._decision.now - (estimate.polled_at if polled else estimate.reported_at)

    def fee(self, server: i64) -> float:
        """What the server charges for this job."""
        if not self._decision.priced:
            raise PermissionError("fee is hidden unless the class sets needs_fees = True")
        facts = self._decision.priced[server]
        return facts.fee + (facts.fee_per_size * self.job_size if facts.fee_per_size else 0.0)

    @property
    def prompt_tokens(self) -> float:
        """The length of the job's prompt. 0 if it has none that could be read."""
        self._prompt_estimate(0)
        prompt = self._decision.prompt
        return 0.0 if prompt is None else float(prompt.tokens)

    def uncached_tokens(self, server: i64) -> float:
        """Those of the job's prompt that the server is believed to have to compute."""
        picture, prompt = self._prompt_estimate(server).picture, self._decision.prompt
        return 0.0 if prompt is None else float(picture.uncached_tokens(prompt))

    def cached_prefix(self, server: i64) -> int | None:
        """A number that stands for the part of the job's prompt that is cached there, if any."""
        picture, prompt = self._prompt_estimate(server).picture, self._decision.prompt
        blocks = 0 if prompt is None else picture.cached_blocks(prompt)
        return None if prompt is None or blocks == 0 else prompt.blocks[blocks - 1]

    def queued_tokens(self, server: i64) -> float:
        """The tokens of earlier prompts that the server has yet to compute."""
        return self._prompt_estimate(server).prefills.tokens_ahead(self._decision.now)

    def random(self) -> float:
        """A number in [0, 1) from the run's seed."""
        return self._rng.uniform()

    def _prompt_estimate(self, server: i64) -> PromptEstimate:
        estimate = self._estimates[server]
        if not isinstance(estimate, PromptEstimate):
            raise PermissionError('prompts are not read unless the estimate is "prompts"')
        return estimate

    def _ledger(self, server: i64) -> Ledger:
        if not self._ledgers:
            raise PermissionError(
                "backlogs and values are not kept unless the class sets tracks_jobs = True"
            )
        return self._ledgers[server]
