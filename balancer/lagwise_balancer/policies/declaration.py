"""What a policy states about itself, and what a user states when choosing one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from lagwise_balancer.common.errors import InputError, suggest
from lagwise_balancer.policies.policy import Policy

Parameters = Mapping[str, Any]
# Thresholds and tables for one pool, as plain data. A plan travels to the dispatcher and into the
# journal, so a decision only looks things up, and a replay repeats no arithmetic that another
# machine might round differently.
Plan = Mapping[str, Any]


@dataclass(frozen=True)
class PolicyChoice:
    """A policy as a user names it."""

    name: str
    parameters: Parameters = field(default_factory=dict)
    plan: Plan | None = None
    label: str | None = None

    @property
    def title(self) -> str:
        """What the results call it."""
        return self.label or self.name


@dataclass(frozen=True)
class Declaration:
    name: str
    rule: str  # `lagwise policies` prints this and `must_know`
    must_know: str
    build: Callable[..., Policy]  # (system, **parameters), and also `plan` if it has a planner
    parameters: tuple[str, ...] | None = ()  # None: any
    estimate: str | None = None  # None: it reads no queue length
    needs: Literal["size", "value"] | None = None  # live requests must then state theirs
    tracks_jobs: bool = False  # the view then gives backlogs and values
    sees_fees: bool = False  # in the view; a built-in policy has them from the system
    sees_age: bool = False
    per_server: tuple[str, ...] = ()  # parameters that fit only one pool when they are lists
    # (system, **parameters) -> its plan. It runs again, off the event loop, when the pool changes.
    planner: Callable[..., Plan] | None = None
    # (system, parameters) -> the same, with the best values for those that were left out.
    tuner: Callable[..., Parameters] | None = None
    # Whether, with these parameters, it depends on the distribution of what it `needs`.
    uses_distribution: Callable[[Parameters], bool] = lambda _: False

    @property
    def sees_size(self) -> bool:
        return self.needs == "size"

    def takes(self, key: str) -> bool:
        return self.parameters is None or key in self.parameters

    def check_keys(self, parameters: Parameters) -> None:
        for key in parameters:
            if not self.takes(key):
                fix = suggest(key, self.parameters or ())
                raise InputError(f"policy.{key}: not a parameter of {self.name}; {fix}")

    def pool_bound_parameter(self, parameters: Parameters) -> str | None:
        """The parameter that lists servers by number, so that the pool cannot change, if any."""
        return next((key for key in self.per_server if isinstance(parameters.get(key), list)), None)
