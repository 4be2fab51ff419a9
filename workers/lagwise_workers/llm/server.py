"""One server: a batching station driven by a real clock."""

import asyncio
import math
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from lagwise_balancer.common.clock import Clock, make_alarm
from lagwise_balancer.model.batching import BatchingStation
from lagwise_balancer.model.distributions import with_loss
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.protocol.headers import DEFAULT_MODEL, SERVER_NAME
from lagwise_balancer.scenario.distributions import NO_DELAY, Delay, build_delay
from lagwise_balancer.scenario.fields import Positive, StrictTable
from lagwise_balancer.scenario.llm import DEFAULT_PREFILL_RATE, BatchingTable, Tokens
from lagwise_balancer.scenario.schema import Loss
from lagwise_balancer.scenario.servers import Capacity
from lagwise_workers.llm import tokenizer
from lagwise_workers.llm.requests import Generation
from lagwise_workers.publisher import ReportPublisher, Subscriber

DEFAULT_BLOCK_TOKENS = 128


class LlmSettings(StrictTable):
    rate: Positive = DEFAULT_PREFILL_RATE
    batching: BatchingTable = BatchingTable()
    block_tokens: Tokens = DEFAULT_BLOCK_TOKENS
    models: list[Annotated[str, Field(min_length=1)]] = Field(default=[DEFAULT_MODEL], min_length=1)
    stream_interval: Tokens = 1  # the steps from one group of tokens to the next
    ack_delay: Delay = NO_DELAY
    ack_loss: Loss = 0.0
    speedup: Positive = 1.0  # the rate and all times are in scenario seconds
    name: Annotated[str, Field(pattern=f"^{SERVER_NAME}$")] | None = None  # else its address
    max_jobs: Capacity = 20_000


@dataclass(frozen=True, slots=True)
class Completion:
    cached_tokens: int
    sojourn: float  # in real seconds, by the schedule


@dataclass(slots=True)
class PendingJob:
    job: LlmJob
    dispatcher: str
    streams: bool
    news: asyncio.Event = field(default_factory=asyncio.Event)  # there are tokens to send
    completion: Completion | None = None


class LlmServer:
    """It sleeps through steps that give nothing to send, and runs them when it wakes."""

    def __init__(self, settings: LlmSettings, clock: Clock, rng: Rng) -> None:
        self.settings = settings
        self.clock = clock  # in real seconds; the station's times are in scenario seconds
        self.station = BatchingStation(
            settings.rate, settings.batching.build(), settings.block_tokens
        )
        delay = with_loss(build_delay(settings.ack_delay), settings.ack_loss)
        self.feedback = ReportPublisher(clock, delay, settings.speedup, rng)
        self.completed = 0
        self.cancelled = 0
        self.prompt_tokens = 0  # this and the next three count a job at its first token
        self.cached_tokens = 0
        self.first_tokens = 0
        self.first_token_seconds = 0.0  # real ones, by the schedule
        self._pending: dict[LlmJob, PendingJob] = {}
        self._steps_to_group = settings.stream_interval
        self._alarm = make_alarm(clock, self._on_alarm)

    def queue_length(self) -> int:
        self._advance()
        return self.station.count

    def cache_usage(self) -> float:
        """The share of the cache that running jobs hold, as in vLLM. Shared blocks count once."""
        begun = [job for job in self._pending if job.prefill_left >= 0]
        blocks = set[int]().union(*(job.input.blocks for job in begun))
        size = self.settings.block_tokens
        tokens = len(blocks) * size + sum(job.input.tokens % size + job.generated for job in begun)
        return min(1.0, tokens / max(1, self.settings.batching.cache_tokens))

    def submit(self, asked: Generation, dispatcher: str = "", ticket: int = 0) -> PendingJob:
        size = self.settings.block_tokens
        blocks = tokenizer.block_ids(asked.model, asked.prompt, size)
        prompt = Prompt(tokenizer.count(asked.prompt), blocks, size)
        now = self._advance()
        job = LlmJob(0, now, prompt, asked.output_tokens)
        self.station.admit(job, now * self.settings.speedup)
        job.ticket, job.position = ticket, self.station.count
        self.feedback.on_admitted(job, dispatcher)
        self._pending[job] = pending = PendingJob(job, dispatcher, asked.streams)
        self._wake_at(self.station.due)
        return pending

    def cancel(self, pending: PendingJob) -> None:
        """Does nothing to a job that is complete."""
        if pending.job.is_complete():
            return
        now = self._advance()
        if self._pending.pop(pending.job, None):
            self.station.cancel(pending.job)
            self.cancelled += 1
            self.feedback.on_completed(now, pending.job, pending.dispatcher, self.station.count)
            self._wake_at(self.station.due)  # the steps after it are shorter

    def subscribe(self, subscriber: Subscriber) -> None:
        self._advance()
        self.feedback.add(subscriber, [each.dispatcher for each in self._pending.values()])

    def close(self) -> None:
        self._alarm.close()
        self.feedback.close()

    def _on_alarm(self) -> None:
        self._advance()
        station = self.station
        if station.step_tokens or station.waiting or not station.decoding:
            self._wake_at(station.due)
            return
        # Until a job arrives or leaves, all steps are as long as this one.
        steps = min(job.output_tokens - job.generated for job in station.decoding)
        later_steps = min(int(steps), self._steps_to_group) - 1
        self._wake_at(station.due + later_steps * (station.due - station.step_start))

    def _wake_at(self, due: float) -> None:
        # Rounding must not wake it just before the step ends.
        self._alarm.set(math.nextafter(due / self.settings.speedup, math.inf))

    def _advance(self) -> float:
        """Runs each step that is due. Returns the time of the real clock."""
        now, station, speedup = self.clock.now(), self.station, self.settings.speedup
        while (due := station.due) <= now * speedup:
            count, starts = station.count, bool(station.starting)
            served = station.step()
            self._steps_to_group -= 1
            if ends_group := self._steps_to_group == 0:
                self._steps_to_group = self.settings.stream_interval
            if starts or ends_group or station.count < count:
                for job in served:
                    self._on_token(job, due / speedup, ends_group)
        return now

    def _on_token(self, job: LlmJob, at: float, ends_group: bool) -> None:
        pending, first = self._pending[job], job.generated == 1
        if first:
            self.prompt_tokens += int(job.input.tokens)
            self.cached_tokens += int(job.cached_tokens)
            self.first_tokens += 1
            self.first_token_seconds += at - job.arrival
        if job.is_complete():
            del self._pending[job]
            self.completed += 1
            pending.completion = Completion(job.cached_tokens, at - job.arrival)
            self.feedback.on_completed(at, job, pending.dispatcher, len(self._pending))
            pending.news.set()
        elif pending.streams and (first or ends_group):
            pending.news.set()
