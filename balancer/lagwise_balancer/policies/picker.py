"""A policy together with its estimates: the one object that simulator, proxy and replay drive."""

from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.estimators.ledger import Ledger
from lagwise_balancer.estimators.prompts import PromptEstimate
from lagwise_balancer.estimators.stagger import stagger
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.keys import NO_KEY
from lagwise_balancer.model.prompts import PromptReport
from lagwise_balancer.model.report import Report
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.streams import Series
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.hooks import Hooks
from lagwise_balancer.policies.policy import Policy
from lagwise_balancer.policies.score_index import index_for
from lagwise_balancer.policies.screen import screen_for
from lagwise_balancer.policies.view import Decision, View

COMBINING_ESTIMATES: Final = ("learned", "prompts")


@final
class Picker:
    def __init__(
        self,
        policy: Policy,
        estimate: str | None,
        estimates: list[Estimate],
        ledgers: list[Ledger],
        system: System,
        sees_size: bool,
        rng: Rng,
    ) -> None:
        self.policy: Final = policy
        self.estimate = estimate  # the kind; None for a policy that reads no queue length
        self.estimates: Final = estimates
        self.ledgers = ledgers
        self.sees_size = sees_size
        self.prompt_estimates = [each for each in estimates if isinstance(each, PromptEstimate)]
        self.reads_prompts = len(self.prompt_estimates) > 0
        self.reads_gauges: bool = system.feedback.reads_gauges
        self.combines: bool = estimate in COMBINING_ESTIMATES and system.combines_feedback
        self.hears_peers: bool = self.combines and system.has_peers
        self.staggers = self.reads_prompts and self.hears_peers
        self.size_errors: Series | None = None  # factors on the sizes that the policy is told
        self.hooks: Hooks | None = None  # if a user's class listens
        self.index = index_for(policy, estimates)
        self.screen = screen_for(policy, estimates) if self.index is None else None
        self.key_source = policy.key_source()
        self.key_hash: i64 = NO_KEY  # of the job last chosen for
        self.decision: Final = Decision(tuple(range(len(estimates))))
        self.view: Final = View(self.decision, estimates, ledgers, system.service_rates, rng)

    def note(self, now: float, request: RequestFacts) -> None:
        """In place of `choose`, for a job whose server is not the policy's to choose."""
        decision = self.decision
        decision.now = now
        decision.job_value = request.value
        if self.sees_size:
            errors = self.size_errors
            decision.job_size = request.size if errors is None else request.size * errors.next(0)
        if self.reads_prompts:
            decision.prompt = request.prompt()

    def choose(self, now: float, request: RequestFacts, queried: list[int] | None = None) -> i64:
        self.note(now, request)
        if self.key_source is not None:
            self.key_hash = request.key_hash(self.key_source)
        if self.key_hash != NO_KEY:
            server = self.policy.choose_by_key(self.view, self.key_hash)
        elif queried is not None:
            server = self.policy.choose_among(self.view, queried)
        elif self.index is not None:
            server = self.index.choose(self.view)
        elif self.screen is not None:
            server = self.screen.choose(self.view)
        else:
            server = self.policy.choose(self.view)
        if self.hooks is not None:
            self.hooks.check()
        return server

    def stagger(self, request: RequestFacts) -> float:
        """If it `staggers`, the seconds for which a new job should wait before `choose`."""
        prompt = request.prompt()
        return 0.0 if prompt is None else stagger(prompt, self.prompt_estimates)

    def goes_by_key(self, request: RequestFacts) -> bool:
        return self.key_source is not None and request.key_hash(self.key_source) != NO_KEY

    def query(self, now: float) -> list[int]:
        self.decision.now = now
        return self.policy.query(self.view)

    def interest(self) -> str:
        """Which arrivals a server that sends acks must report, besides its completions."""
        if self.estimate in ("perfect", "learned", "latency-by-load"):
            return "other-arrivals"
        return "own-arrivals" if self.estimate == "last-position" else "completions"

    def send(self, server: i64, now: float) -> i64:
        """Note that the job last chosen for goes to `server`, and return its ticket."""
        estimate = self._changing(server)
        estimate.on_send(now)
        if self.ledgers:
            size = self.decision.job_size if self.sees_size else 0.0
            self.ledgers[server].on_send(estimate.tickets, now, size, self.decision.job_value)
        if self.reads_prompts:
            self.prompt_estimates[server].on_prompt(self.decision.prompt, now)
        if self.hooks is not None:
            decision = self.decision
            self.hooks.on_send(server, estimate.tickets, now, decision.job_value, decision.job_size)
        return estimate.tickets

    def on_report(self, report: Report, now: float) -> None:
        estimate = self._changing(report.server)
        latest = estimate.on_poll(report, now) if report.polled else estimate.on_report(report, now)
        if self.ledgers and not report.polled:
            self.ledgers[report.server].on_report(report, now, latest)
        if self.hooks is not None:
            self.hooks.on_report(report, estimate, now, latest)

    def on_response(self, report: Report, now: float) -> None:
        """For a server whose link is up. Only an estimate that `combines` takes notice."""
        self._changing(report.server).on_response(report, now)

    def on_prompt_report(self, report: PromptReport, now: float) -> None:
        """Each `send` must be followed by one report that its request has ended or failed."""
        if self.reads_prompts:
            self.prompt_estimates[report.server].on_prompt_report(report, now)

    def queued_tokens(self, server: i64, now: float) -> i64:
        """Those of our own prompts that wait for their prefill there."""
        return self.prompt_estimates[server].prefills.own_queued(now)

    def on_peers(self, server: i64, jobs: i64, age: float, now: float) -> None:
        self._changing(server).on_peers(jobs, age, now)

    def on_extra_work(self, server: i64, jobs: float) -> None:
        self._changing(server).extra_work = jobs if self.estimate == "learned" else 0.0

    def on_peer_speed(self, server: i64, offset: float, precision: float) -> bool:
        return self._changing(server).on_peer_speed(offset, precision)

    def restrict(self, servers: tuple[int, ...]) -> bool:
        """Offer the policy only `servers` from now on. Returns whether that is a change."""
        if servers is self.decision.servers:
            return False
        changed = servers != self.decision.servers
        self.decision.servers = servers
        if changed:
            self.policy.restrict(servers)
            if self.screen is not None:
                self.screen.restrict(servers)
        return changed

    def inherit(self, earlier: "Picker", numbers: list[int | None], now: float) -> None:
        """Take over what another picker knew. `numbers` are its numbers for our servers."""
        for server, number in enumerate(numbers):
            if number is not None:
                self._changing(server).inherit(earlier.estimates[number], now)
                if self.reads_gauges:
                    self.estimates[server].inherit_polls(earlier.estimates[number])
                if self.ledgers and earlier.ledgers and self.sees_size <= earlier.sees_size:
                    self.ledgers[server].inherit(earlier.ledgers[number])
                elif self.ledgers:
                    self.ledgers[server].start_from(self.estimates[server], now)
                if self.hooks is not None:
                    self.hooks.on_state(server, self.estimates[server], now)

    def _changing(self, server: i64) -> Estimate:
        if self.index is not None:
            self.index.touch(server)
        return self.estimates[server]
