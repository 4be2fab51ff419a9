"""Lagwise: an HTTP load balancer that routes well on late and partial information.

These names and the `lagwise` command are the public interface. All else is internal.
"""

from balancer.errors import InputError
from balancer.knowledge.distribution import state_distribution
from balancer.knowledge.view import View

__all__ = ["InputError", "View", "state_distribution"]
