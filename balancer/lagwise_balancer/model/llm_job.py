"""A request to a language model, as the simulator and the worker know it."""

import math
from typing import final

from mypy_extensions import i64, mypyc_attr

from lagwise_balancer.model.job import Job
from lagwise_balancer.model.prompts import Prompt


@final
@mypyc_attr(acyclic=True)
class LlmJob(Job):
    """Its size is the length of its prompt. The station fills in what happens to it."""

    def __init__(
        self, index: i64, arrival: float, prompt: Prompt, output_tokens: i64, value: float = 1.0
    ) -> None:
        super().__init__(index, arrival, float(prompt.tokens), value)
        self.input = prompt
        self.output_tokens = output_tokens  # at least 1
        self.cached_tokens: i64 = 0  # known once its prefill has begun
        self.prefill_left: i64 = -1  # negative until then
        self.generated: i64 = 0
        self.first_token_at = math.inf

    def prompt(self) -> Prompt | None:
        return self.input

    def is_complete(self) -> bool:
        return self.generated >= self.output_tokens
