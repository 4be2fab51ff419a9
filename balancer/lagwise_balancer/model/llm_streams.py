"""Streams of requests to a language model."""

from typing import final

from mypy_extensions import i64

from lagwise_balancer.model.job import Job
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.streams import JobStream


class PromptSeries:
    """A prompt and the length of its answer for each job, asked for in order."""

    def next(self, index: i64, now: float) -> tuple[Prompt, int]:
        raise NotImplementedError


@final
class RecordedPrompts(PromptSeries):
    def __init__(self, requests: list[tuple[Prompt, int]]) -> None:
        self.requests = requests

    def next(self, index: i64, now: float) -> tuple[Prompt, int]:
        return self.requests[index]


@final
class LlmStream(JobStream):
    """The jobs of a plain stream, each with a prompt in place of its size."""

    def __init__(self, plain: JobStream, prompts: PromptSeries) -> None:
        super().__init__(plain.times, plain.sizes, plain.values, None)
        self.dispatchers = plain.dispatchers
        self.keys = plain.keys
        self.prompts = prompts

    def next(self) -> Job:
        plain = super().next()
        prompt, output_tokens = self.prompts.next(plain.index, plain.arrival)
        job = LlmJob(plain.index, plain.arrival, prompt, output_tokens, plain.value)
        job.dispatcher, job.key = plain.dispatcher, plain.key
        return job
