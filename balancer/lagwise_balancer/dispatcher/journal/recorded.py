"""A replayed request with a prompt. It is compiled, as every subclass of a compiled class is."""

from mypy_extensions import i64

from lagwise_balancer.model.job import RecordedRequest
from lagwise_balancer.model.prompts import Prompt


class RecordedPrompt(RecordedRequest):
    def __init__(self, size: float, value: float, recorded_hash: i64, prompt: Prompt) -> None:
        super().__init__(size, value, recorded_hash)
        self.recorded_prompt = prompt

    def prompt(self) -> Prompt | None:
        return self.recorded_prompt
