"""The scenario file. docs/reference/scenario.md describes every key."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)

from lagwise_balancer.common.errors import suggest
from lagwise_balancer.common.network import Address
from lagwise_balancer.model.distributions import Distribution
from lagwise_balancer.model.feedback_sources import ACK, FEEDBACK_SOURCES, RESPONSE, FeedbackSource
from lagwise_balancer.model.system import BATCHING, MAX_CLASSES
from lagwise_balancer.protocol.peers import MAX_PEERS
from lagwise_balancer.protocol.prometheus import parse_selector
from lagwise_balancer.scenario.affinity import KeysTable
from lagwise_balancer.scenario.arrivals import Arrivals
from lagwise_balancer.scenario.distributions import (
    NO_DELAY,
    ConstantTable,
    Delay,
    DistributionTable,
    ExponentialTable,
    NoAcks,
    Size,
    Value,
    build_delay,
)
from lagwise_balancer.scenario.fields import (
    NonNegative,
    Number,
    Positive,
    StrictTable,
    Whole,
    as_list,
    explain,
    seconds,
)
from lagwise_balancer.scenario.llm import ChatsTable, Tokens
from lagwise_balancer.scenario.policy import PolicyTable
from lagwise_balancer.scenario.queue import ClassTable, QueueTable, Wait
from lagwise_balancer.scenario.routes import DEFAULT_POOL, RouteTable, check_routes
from lagwise_balancer.scenario.servers import MAX_SERVERS, Port, ServerGroup
from lagwise_balancer.scenario.serving import HealthTable, ProxyTable, RequestPath, Timeout

FORMAT = 1
MAX_DISPATCHERS = 256
MAX_POOLS = 256
TRAFFIC_KEYS = ("load", "rate", "trace")


def _known_source(name: str) -> str:
    if name not in FEEDBACK_SOURCES:
        raise ValueError(f"unknown source {name!r}; {suggest(name, FEEDBACK_SOURCES)}")
    return name


def _selector(text: str) -> str:
    parse_selector(text)
    return text


def _url(text: str) -> str:
    if Address.from_url(text).is_unix:
        raise ValueError(f"{text!r} is not an admin address; write http://HOST:PORT")
    return text


def _short_for(key: str) -> BeforeValidator:
    """Lets a table with one main key be written as just that key's value."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str | list) else given)


Mode = Literal["proxy", "redirect", "async"]
Loss = Annotated[Number, Field(ge=0, lt=1)]
Gauge = Annotated[str, AfterValidator(_selector)]
PeerUrl = Annotated[str, AfterValidator(_url)]


class FeedbackTable(StrictTable):
    source: Annotated[str, AfterValidator(_known_source)] = ACK.name
    delay: Delay = NO_DELAY
    loss: Loss | None = None
    measure: bool | None = None
    timeout: Annotated[Positive, BeforeValidator(seconds)] | None = None
    interval: Annotated[Positive, BeforeValidator(seconds)] | None = None
    path: RequestPath | None = None
    port: Port | None = None
    # A file, so that the secret is in no copy of the scenario, such as that in the results.
    token_file: Annotated[str, Field(min_length=1)] | None = None
    preset: Literal["vllm", "sglang", "llamacpp", "triton"] | None = None
    gauges: Annotated[list[Gauge], BeforeValidator(as_list), Field(min_length=1)] | None = None

    @property
    def kind(self) -> FeedbackSource:
        return FEEDBACK_SOURCES[self.source]

    def check_delay(self, delay: DistributionTable) -> None:
        if not self.kind.has_delay and delay != NO_DELAY:
            raise ValueError(
                f'source "{self.source}" has no delay; set delay = 0, or source = "ack"'
            )
        if self.kind.awaits_answers and isinstance(delay, NoAcks):
            raise ValueError(f"a {self.source} needs an answer; give a finite delay")

    @model_validator(mode="after")
    def _fits_the_source(self) -> Self:
        self.check_delay(self.delay)
        if self.loss and not self.kind.uses_links:
            raise ValueError('loss is for acks and probes; remove it, or set source = "ack"')
        for other in FEEDBACK_SOURCES.values():
            for key in other.keys:
                if key not in self.kind.keys and getattr(self, key) is not None:
                    raise ValueError(
                        f'{key} is for {other.name}s; remove it, or set source = "{other.name}"'
                    )
        if self.preset and self.gauges:
            raise ValueError("preset and gauges both name the gauges; keep one")
        if self.kind.load_headers and any(parse_selector(g).name != g for g in self.gauges or ()):
            raise ValueError("an ORCA metric has no labels; give gauges as plain names")
        return self


class BackgroundTable(StrictTable):
    share: Annotated[Number, Field(ge=0, le=0.999)]
    split: list[NonNegative] | None = None  # by rate, unless given


class TraceTable(StrictTable):
    COLUMN_KEYS: ClassVar = ("time", "size", "value", "unit", "decimal", "time_format")

    path: str
    time: str | None = None
    size: str | None = None
    value: str | None = None
    speed: Positive = 1.0
    unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    decimal: Literal[".", ","] | None = None
    time_format: str | None = None
    log_format: Annotated[str, Field(min_length=1)] | None = None
    fields: dict[str, str] | None = None
    pool: str | None = None
    keep_failed: bool | None = None
    size_from_duration: Annotated[bool | None, AfterValidator(lambda given: given or None)] = None
    spread: bool | None = None
    block_tokens: Tokens | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.size_from_duration and self.size is not None:
            raise ValueError("size and size_from_duration both give the sizes; keep one")
        if self.size_from_duration and self.keep_failed:
            raise ValueError("a failed request's duration is not its size; remove keep_failed")
        return self


class WorkloadTable(StrictTable):
    load: Positive | None = None
    rate: Positive | None = None
    trace: Annotated[TraceTable | None, _short_for("path")] = None
    arrivals: Arrivals | None = None
    size: Size = ExponentialTable(dist="exponential")
    value: Value = ConstantTable(dist="constant")
    keys: KeysTable | None = None
    chats: ChatsTable | None = None
    size_noise: Annotated[Number, Field(ge=0, le=5)] = 0.0
    background: BackgroundTable | None = None
    timeout: Wait | None = None
    classes: (
        Annotated[
            list[ClassTable], BeforeValidator(as_list), Field(min_length=1, max_length=MAX_CLASSES)
        ]
        | None
    ) = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in TRAFFIC_KEYS if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} both set the traffic; keep one")
        if self.trace is not None and self.arrivals is not None:
            raise ValueError("a trace has its own arrival times; remove trace or arrivals")
        if self.trace is not None and self.chats is not None:
            raise ValueError("a trace has its own prompts; remove trace or chats")
        if self.size.build().mean == 0:
            raise ValueError("every size is 0; give size a positive mean")
        return self

    @model_validator(mode="after")
    def _classes_fit(self) -> Self:
        if self.classes is None:
            return self
        if self.trace is not None:
            raise ValueError("a trace has its own jobs; remove trace or classes")
        if abs((total := sum(each.share for each in self.classes)) - 1) > 1e-3:
            raise ValueError(f"the shares of the classes must sum to 1, not {total:g}")
        if len({each.path for each in self.classes}) < len(self.classes):
            raise ValueError("two classes have the same path; give each its own")
        if not any(size.mean for _, size, _ in self.build_classes()):
            raise ValueError("every size is 0; give a class a positive size")
        return self

    def build_classes(self) -> list[tuple[float, Distribution, Distribution]]:
        """The share, the size and the value of each. Without classes, of all jobs as one."""
        if self.classes is None:
            return [(1.0, self.size.build(), self.value.build())]
        total = sum(each.share for each in self.classes)
        return [
            (
                each.share / total,
                (each.size or self.size).build(),
                (each.value or self.value).build(),
            )
            for each in self.classes
        ]


class DispatcherTable(StrictTable):
    count: Annotated[Whole, Field(ge=1, le=MAX_DISPATCHERS)] = 1
    mode: Mode = "proxy"
    lookup_interval: Timeout = 5.0
    peers: Annotated[list[PeerUrl], BeforeValidator(as_list)] | None = None
    peer_delay: Delay | None = None
    network_delay: Annotated[NonNegative, BeforeValidator(seconds)] | None = None
    learn_sizes: bool | None = None

    @model_validator(mode="after")
    def _can_share(self) -> Self:
        if len({*map(Address.from_url, self.peers or ())}) > MAX_PEERS:
            raise ValueError(f"peers: give at most {MAX_PEERS}")
        if self.mode != "proxy" and (self.peers or self.build_peer_delay()):
            raise ValueError(
                f"in {self.mode} mode a replica has no requests in flight to tell its peers of, "
                "and the acks cover them all; remove peers and peer_delay"
            )
        return self

    def build_peer_delay(self) -> Distribution | None:
        return None if self.peer_delay is None else build_delay(self.peer_delay)


def _pool_size(servers: list[ServerGroup]) -> list[ServerGroup]:
    count = sum(group.count for group in servers)
    if not 1 <= count <= MAX_SERVERS:
        raise ValueError(f"give from 1 to {MAX_SERVERS:,} servers, not {count:,}")
    if len({group.discipline == BATCHING for group in servers}) > 1:
        raise ValueError(f'give discipline = "{BATCHING}" to all the servers of a pool, or to none')
    return servers


Servers = Annotated[list[ServerGroup], BeforeValidator(as_list), AfterValidator(_pool_size)]


def _responses_by_default(given: Any) -> Any:
    return {"source": RESPONSE.name, **given} if isinstance(given, dict) else given


class PoolTable(StrictTable):
    """The keys that each pool has for itself. It takes none of them from the top level."""

    policy: Annotated[PolicyTable, _short_for("name")] = PolicyTable()
    servers: Servers
    feedback: Annotated[FeedbackTable, BeforeValidator(_responses_by_default)] = FeedbackTable(
        source=RESPONSE.name
    )
    workload: WorkloadTable = WorkloadTable()
    queue: QueueTable | None = None
    health: HealthTable = HealthTable()


def _pool_names(pools: Any) -> Any:
    """A name becomes part of file names, URLs and peers' messages."""
    if not isinstance(pools, dict):
        raise ValueError("write [pools.NAME] for each pool")
    if len(pools) > MAX_POOLS:
        raise ValueError(f"give at most {MAX_POOLS} pools, not {len(pools):,}")
    for name in pools:
        if name == DEFAULT_POOL:
            raise ValueError(f"{name!r} stands for the top-level servers; choose another name")
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}", name):
            raise ValueError(
                f"{name[:70]!r} is not a pool's name; use up to 63 letters, digits, - and _, "
                "starting with a letter or digit"
            )
    return pools


class Scenario(StrictTable):
    format: Whole = FORMAT
    policy: Annotated[PolicyTable, _short_for("name")] = PolicyTable()
    servers: Servers = Field(default=[])
    feedback: FeedbackTable = FeedbackTable()
    workload: WorkloadTable = WorkloadTable()
    dispatcher: DispatcherTable = DispatcherTable()
    queue: QueueTable | None = None
    proxy: ProxyTable = ProxyTable()
    health: HealthTable = HealthTable()
    pools: Annotated[dict[str, PoolTable], BeforeValidator(_pool_names)] | None = None
    routes: Annotated[list[RouteTable], BeforeValidator(as_list)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, given: Any) -> Any:
        # Checked first, since a newer format may well have keys that this one lacks.
        if isinstance(given, dict) and given.get("format", FORMAT) != FORMAT:
            raise ValueError(
                f"format {given['format']!r} is not one that this version reads; "
                f"upgrade Lagwise, or write format = {FORMAT}"
            )
        return given

    @model_validator(mode="after")
    def _has_servers(self) -> Self:
        if self.servers:
            return self
        if not self.pools:
            raise ValueError("servers: is missing; add it")
        for key in PoolTable.model_fields:
            if key in self.model_fields_set:
                raise ValueError(
                    f"{key}: is for the top-level servers, and there are none; "
                    f"write it as pools.{next(iter(self.pools))}.{key}"
                )
        if not self.routes:
            raise ValueError("routes: no request would reach a pool; add [[routes]]")
        return self

    @model_validator(mode="after")
    def _pools_fit(self) -> Self:
        for name in self.pools or ():
            try:
                self.of_pool(name)
            except ValidationError as error:
                raise ValueError(f"pools.{name}: {explain(error)}") from None
        if self.routes:
            check_routes(self.routes, [*[DEFAULT_POOL] * bool(self.servers), *(self.pools or ())])
        return self

    @model_validator(mode="after")
    def _mode_has_feedback(self) -> Self:
        if self.dispatcher.mode != "proxy" and not self.feedback.kind.uses_links:
            raise ValueError(
                f"dispatcher.mode: in {self.dispatcher.mode} mode only an ack tells of a job's "
                'end; set feedback.source = "ack"'
            )
        return self

    @model_validator(mode="after")
    def _mode_sees_responses(self) -> Self:
        holds = self.queue is not None and self.queue.limit != "off"
        if self.dispatcher.mode != "proxy" and (holds or self.dispatcher.learn_sizes):
            raise ValueError(
                f"{'queue' if holds else 'dispatcher.learn_sizes'}: in {self.dispatcher.mode} mode "
                'no response passes the dispatcher; remove it, or set dispatcher.mode = "proxy"'
            )
        return self

    @model_validator(mode="after")
    def _mode_relays_headers(self) -> Self:
        for number, route in enumerate(self.routes or ()):
            for key in ("request_headers", "response_headers"):
                if self.dispatcher.mode == "redirect" and getattr(route, key):
                    raise ValueError(
                        f"routes[{number}].{key}: in redirect mode the client talks to the backend "
                        'itself; remove it, or set dispatcher.mode = "proxy"'
                    )
        return self

    @model_validator(mode="after")
    def _background_fits(self) -> Self:
        split = self.workload.background.split if self.workload.background else None
        if split is not None and (len(split) != len(self.pool) or not any(split)):
            raise ValueError(
                f"workload.background.split: give {len(self.pool)} weights, one a server, not all 0"
            )
        return self

    @model_validator(mode="after")
    def _prompts_fit(self) -> Self:
        workload = self.workload
        if not self.has_batching:
            if workload.chats or (workload.trace and workload.trace.block_tokens):
                key = "chats" if workload.chats else "trace.block_tokens"
                raise ValueError(
                    f'workload.{key}: is for servers with discipline = "{BATCHING}"; set that, or '
                    "remove it"
                )
            return self
        for key in ("size", "classes", "background"):
            if getattr(workload, key) != WorkloadTable.model_fields[key].default:
                raise ValueError(
                    f"workload.{key}: batching servers get only the prompts of workload.chats or "
                    "workload.trace; remove it"
                )
        if (workload.load or workload.rate) and workload.chats is None:
            raise ValueError("workload: batching servers need prompts; add [workload.chats]")
        return self

    @model_validator(mode="after")
    def _delays_fit(self) -> Self:
        for number, group in enumerate(self.servers):
            try:
                self.feedback.check_delay(self.delay_of(group))
            except ValueError as error:
                raise ValueError(f"servers[{number}].feedback_delay: {error}") from None
        return self

    def of_pool(self, name: str) -> "Scenario":
        """The scenario of a dispatcher that has only this named pool."""
        table = (self.pools or {})[name]
        return Scenario(**dict(table), dispatcher=self.dispatcher, proxy=self.proxy)

    def delay_of(self, server: ServerGroup) -> DistributionTable:
        return server.feedback_delay or self.feedback.delay

    @property
    def has_batching(self) -> bool:
        return any(group.discipline == BATCHING for group in self.servers)

    @property
    def pool(self) -> list[ServerGroup]:
        """One entry for each server, in the order of their numbers."""
        return [group for group in self.servers for _ in range(group.count)]
