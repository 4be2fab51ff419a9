"""A short wait before a decision, so that replicas do not all choose one server in a burst.

Their news takes a millisecond or two, and a wrong choice can cost seconds of prefill.
"""

from typing import Final

from lagwise_balancer.estimators.prompts import PromptEstimate
from lagwise_balancer.model.prompts import Prompt

SHARE: Final = 0.01  # of the time that the prefill is expected to take
MIN_SECONDS: Final = 0.001  # a timer cannot be shorter
MAX_SECONDS: Final = 0.1


def stagger(prompt: Prompt, estimates: list[PromptEstimate]) -> float:
    """A jitter parts prompts of equal length. It leaves the policy's random numbers alone."""
    tokens = min([float(each.picture.uncached_tokens(prompt)) for each in estimates])
    seconds = min(MAX_SECONDS, SHARE * tokens / estimates[0].prefills.rate.value())
    jitter = (prompt.blocks[-1] % 1024 * 633 % 1024) / 1024 if prompt.blocks else 0.0
    seconds *= 1.0 - 0.5 * jitter
    return seconds if seconds >= MIN_SECONDS else 0.0
