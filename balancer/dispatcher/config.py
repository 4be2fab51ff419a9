"""All that a dispatcher is told. A reload replaces it whole, but for addresses and journal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field

from balancer.model.system import ServerFacts, System
from balancer.network import Address
from balancer.policies.registry import PolicyChoice
from balancer.scenario.schema import Mode
from balancer.scenario.serving import HealthChecks, Proxy


class NamedGroup(BaseModel):
    """Servers alike, one for each address of a name."""

    address: Address
    server: ServerFacts


class DispatcherConfig(BaseModel):
    listen: Address
    admin: Address
    backends: list[Address]  # in the order of the system's servers
    system: System
    policy: PolicyChoice
    named: list[NamedGroup] = []
    lookup_interval: float = 5.0
    service_time: float | None = None  # real seconds, where rates are more than proportions
    uses_acks: bool = False
    mode: Mode = "proxy"
    proxy: Proxy = Proxy()
    health: HealthChecks = HealthChecks()
    token: str | None = Field(default=None, repr=False)
    seed: int = 1
    speedup: float = 1.0
    journal: Path | None = None

    def with_backends(
        self, kept: Sequence[int], new: Sequence[tuple[Address, ServerFacts]]
    ) -> Self:
        backends = [*(self.backends[server] for server in kept), *(address for address, _ in new)]
        # A policy cannot be built for no servers, so an empty pool keeps its last system.
        system = self.system.with_servers(kept, [facts for _, facts in new])
        return self.model_copy(
            update={"backends": backends, "system": system if backends else self.system}
        )
