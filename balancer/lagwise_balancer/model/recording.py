"""The jobs of a trace."""

from dataclasses import dataclass

from lagwise_balancer.model.prompts import Prompt


@dataclass(frozen=True)
class Recording:
    times: list[float]  # seconds after the first arrival, at the trace's `speed`
    sizes: list[float] | None
    values: list[float] | None
    prompts: list[tuple[Prompt, int]] | None = None  # each with the length of its answer
