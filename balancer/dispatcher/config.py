"""All that a dispatcher is told. A reload replaces it whole, but for addresses and journal."""

from pathlib import Path

from pydantic import BaseModel, Field

from balancer.model.system import System
from balancer.network import Address
from balancer.policies.registry import PolicyChoice
from balancer.scenario.schema import Mode
from balancer.scenario.serving import HealthChecks, Proxy


class DispatcherConfig(BaseModel):
    listen: Address
    admin: Address
    backends: list[Address]  # in the order of the system's servers
    system: System
    policy: PolicyChoice
    uses_acks: bool = False
    mode: Mode = "proxy"
    proxy: Proxy = Proxy()
    health: HealthChecks = HealthChecks()
    token: str | None = Field(default=None, repr=False)
    seed: int = 1
    speedup: float = 1.0
    journal: Path | None = None
