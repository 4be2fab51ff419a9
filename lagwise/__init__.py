"""Lagwise: an HTTP load balancer that routes well on late and partial information.

These names and the `lagwise` command are the public interface. All else is internal.
"""

from balancer.errors import InputError, RunError
from balancer.knowledge.distribution import state_distribution
from balancer.knowledge.view import View
from lagwise.api import Results, compare, simulate, sweep, theory

__all__ = [
    "InputError",
    "Results",
    "RunError",
    "View",
    "compare",
    "simulate",
    "state_distribution",
    "sweep",
    "theory",
]
