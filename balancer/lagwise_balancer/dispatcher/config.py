"""All that a dispatcher is told. A reload replaces it whole, except addresses and journal."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, model_validator

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.listening import ListenAddress
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.journal.writer import journal_of
from lagwise_balancer.model.system import QueueSettings, ServerFacts, System
from lagwise_balancer.planning.plans import complete
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import look_up, seed_of
from lagwise_balancer.scenario.affinity import StickySettings
from lagwise_balancer.scenario.distributions import Delay
from lagwise_balancer.scenario.routes import DEFAULT_POOL, RouteTable
from lagwise_balancer.scenario.schema import Mode
from lagwise_balancer.scenario.serving import HealthTable, ProxyTable


class DnsGroup(BaseModel):
    """Servers alike, one for each address of a name."""

    address: Address
    server: ServerFacts


class Siblings(BaseModel):
    """Dispatcher processes of one parent, which are each other's peers without any setting."""

    group: str  # the name by which other replicas know them all
    key: str = Field(repr=False)
    socket: int  # inherited; the others dial this process there
    name: str
    everyone: dict[str, Address]

    @property
    def others(self) -> dict[str, Address]:
        return {name: address for name, address in self.everyone.items() if name != self.name}


class GroupMember(BaseModel):
    """One of several processes behind a port. It inherits these files from their leader."""

    number: int
    key: str = Field(repr=False)  # which only the leader knows
    sockets: list[int]  # one for each address to listen on
    output: int
    siblings: Siblings
    restarted: bool = False


class PoolConfig(BaseModel):
    """What each pool has for itself."""

    backends: list[Address]  # in the order of the system's servers
    system: System
    policy: PolicyChoice
    unstated: list[str] = []  # of "rate", "size" and "value", those that are a mere default
    # Of "queue" and "learn_sizes", those that no setting gives, and so depend on the policy.
    by_policy: list[str] = []
    dns_groups: list[DnsGroup] = []
    service_time: float | None = None  # real seconds, where rates are more than proportions
    health: HealthTable = HealthTable()
    sticky: StickySettings | None = None
    gauges: list[str] = []
    gauge_path: str = "/metrics"
    gauge_port: int | None = None  # where that is not the backend's own
    gauge_ports: dict[str, int] = {}  # the same for single servers, by their URLs' authority
    gauge_token: str | None = Field(default=None, repr=False)
    # What the admin API has left, for a process that replaces another. Read only at the start.
    draining: list[str] = []  # backends, as HOST:PORT
    states_frozen_after: bool | None = None

    @model_validator(mode="after")
    def _note_stated_health(self) -> Self:
        """JSON, in which other processes get this, does not tell a default from a setting."""
        if self.states_frozen_after is None:
            self.states_frozen_after = "frozen_after" in self.health.model_fields_set
        return self

    def pool_bound_parameter(self) -> str | None:
        return look_up(self.policy.name).pool_bound_parameter(self.policy.parameters)

    def with_policy(self, policy: PolicyChoice) -> Self:
        """Completed for the present pool, which can take seconds."""
        system = self.system_for(policy)
        return self.model_copy(update={"policy": complete(policy, system), "system": system})

    def system_for(self, policy: PolicyChoice) -> System:
        system = self.system
        if "queue" in self.by_policy:
            system = replace(system, queue=QueueSettings() if policy.name == "auto" else None)
        if "learn_sizes" in self.by_policy:
            learns = look_up(policy.name).sees_size
            system = system.with_learned_sizes() if learns else replace(system, learns_sizes=False)
        return system

    def with_backends(
        self, kept: Sequence[int], new: Sequence[tuple[Address, ServerFacts]]
    ) -> Self:
        backends = [*(self.backends[server] for server in kept), *(address for address, _ in new)]
        # A policy cannot be built for no servers, so an empty pool keeps its last system.
        names = [str(address) for address, _ in new]
        system = self.system.with_servers(kept, [facts for _, facts in new], names)
        return self.model_copy(
            update={"backends": backends, "system": system if backends else self.system}
        )


def _own_settings(pool: PoolConfig) -> dict[str, Any]:
    return {key: getattr(pool, key) for key in PoolConfig.model_fields}


@contextmanager
def naming_pool(name: str) -> Iterator[None]:
    """Says in an InputError which pool it is about."""
    try:
        yield
    except InputError as error:
        if name == DEFAULT_POOL:
            raise
        raise InputError(f"pools.{name}: {error}") from None


class DispatcherConfig(PoolConfig):
    """Adds what all pools share. The inherited keys are those of the pool `pool_name`.

    That is the top-level pool, except in the copies that `by_pool` makes for the parts that serve
    a single pool.
    """

    listen: list[ListenAddress]
    admin: Address
    pool_name: str = DEFAULT_POOL
    has_own_pool: bool = True  # false without top-level servers; those keys are then not read
    pools: dict[str, PoolConfig] = {}
    routes: list[RouteTable] = []
    lookup_interval: float = 5.0
    mode: Mode = "proxy"
    proxy: ProxyTable = ProxyTable()
    token: str | None = Field(default=None, repr=False)
    seed: int = 1
    speedup: float = 1.0
    journal: Path | None = None
    peers: list[Address] = []
    peer_delay: Delay | None = None
    processes: int = 1
    siblings: Siblings | None = None
    member: GroupMember | None = None
    own_classes: list[str] = []  # as for `draining`
    states_response_timeout: bool | None = None

    @model_validator(mode="after")
    def _note_stated_timeout(self) -> Self:
        if self.states_response_timeout is None:
            self.states_response_timeout = "response_timeout" in self.proxy.model_fields_set
        return self

    def by_pool(self) -> dict[str, Self]:
        """For each pool, the settings of a dispatcher that has no other."""
        alone = {"pools": {}, "has_own_pool": True}
        return {
            name: self.model_copy(update={**_own_settings(pool), **alone, "pool_name": name})
            for name, pool in self._every_pool().items()
        }

    def with_pools(self, pools: Mapping[str, PoolConfig]) -> Self:
        """With these pools in place of its own. It undoes `by_pool`."""
        own = _own_settings(pools[DEFAULT_POOL]) if DEFAULT_POOL in pools else {}
        named = {
            name: PoolConfig.model_construct(**_own_settings(pool))
            for name, pool in pools.items()
            if name != DEFAULT_POOL
        }
        return self.model_copy(update={**own, "has_own_pool": bool(own), "pools": named})

    def _every_pool(self) -> dict[str, PoolConfig]:
        return {self.pool_name: self, **self.pools} if self.has_own_pool else self.pools

    @property
    def reads_load_headers(self) -> bool:
        return any(pool.system.feedback.load_headers for pool in self._every_pool().values())

    def of_dispatcher(self, number: int) -> Self:
        journal = self.journal and journal_of(number, self.journal)
        own = {"processes": 1, "seed": seed_of(number, self.seed), "journal": journal}
        return self.model_copy(update=own)

    def of_member(self, member: GroupMember) -> Self:
        own = {"member": member, "siblings": member.siblings, "admin": Address("127.0.0.1", 0)}
        return self.of_dispatcher(member.number).model_copy(update=own)

    def with_changes_of(self, other: "DispatcherConfig") -> Self:
        """With all that the admin API can change taken from `other`."""
        keys, pools = ("backends", "system", "policy", "draining"), self.by_pool()
        for name, theirs in other.by_pool().items():
            if name in pools:
                changes = {key: getattr(theirs, key) for key in keys}
                pools[name] = pools[name].model_copy(update=changes)
        return self.with_pools(pools).model_copy(update={"own_classes": other.own_classes})
