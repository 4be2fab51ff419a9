"""The fixed facts of a scenario, in plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeVar

from lagwise_balancer.model.feedback_sources import FEEDBACK_SOURCES, FeedbackSource

MAX_CLASSES = 64
MAX_PLANNED_LOAD = 0.9999
SATURATED = 1.0 - 1e-12  # a load of 1, allowing for rounding
BATCHING = "batching"  # the discipline of a server for a language model


Fact = TypeVar("Fact")


def unless_all(facts: list[Fact], default: object) -> list[Fact]:
    """An empty list stands for servers that all have the default."""
    return facts if any(each != default for each in facts) else []


@dataclass(frozen=True)
class ServerEvent:
    """From this time on, the server has another rate or state. None keeps it as it is."""

    at: float
    slot_rate: float | None = None
    down: bool | None = None


@dataclass(frozen=True)
class ServerFacts:
    rate: float  # of all its slots together
    discipline: str = "fcfs"
    fee: float = 0.0
    fee_per_size: float = 0.0
    slots: int = 1
    ack_delays: tuple[float, ...] | None = None  # None: the system's
    capacity: int = 0  # the most jobs that it holds; 0: no limit
    events: tuple[ServerEvent, ...] = ()

    @property
    def slot_rate(self) -> float:
        return self.rate / self.slots


@dataclass(frozen=True)
class BatchingFacts:
    """The settings of a `BatchingStation`, besides its rate."""

    chunk_tokens: int = 2048
    step_time: float = 0.006
    step_time_per_job: float = 0.00035
    cache_tokens: int = 524_288


@dataclass(frozen=True)
class DistributionSpec:
    """A distribution as plain data. `theory.moments` lists the families and their numbers."""

    family: str
    numbers: Sequence[float]
    probs: Sequence[float] = ()  # of each of the numbers, in a discrete one or a mixture


@dataclass(frozen=True)
class QueueSettings:
    """The dispatcher's own queue. Times are in the scenario's seconds."""

    limit: int | Literal["off", "auto"] = "auto"  # requests at each server
    order: Literal["fifo", "shortest", "value"] = "shortest"
    timeout: float | None = None
    max_length: int | None = None


@dataclass(frozen=True)
class JobClass:
    path: str
    share: float
    mean_size: float
    size_second_moment: float
    mean_value: float


@dataclass(frozen=True)
class System:
    """What theory starts from and what a policy may be told. The sequences run over the servers."""

    rates: Sequence[float]  # of all a server's slots together
    disciplines: Sequence[str]
    fees: Sequence[float]
    initial_jobs: Sequence[int]
    arrival_rate: float  # 0 when it is not known
    poisson_arrivals: bool
    mean_size: float
    size_second_moment: float
    exponential_sizes: bool
    mean_value: float
    ack_delays: Sequence[float]  # equally likely, ascending; empty when acks never come
    measure_delay: bool  # learn the delays from the acks, in place of `ack_delays`
    source: str = "ack"  # the name of `feedback`, as journals store it
    probe_timeout: float = 1.0
    background: Sequence[
        float
    ] = ()  # each server's share of all jobs, if any bypass the dispatcher
    fees_per_size: Sequence[float] = ()  # empty: none
    sizes: DistributionSpec | None = None
    values: DistributionSpec | None = None
    size_noise: float = 0.0  # the deviation of the logarithm of (size as told / true size)
    slots: Sequence[int] = ()  # empty: one each
    dispatchers: int = 1
    poll_interval: float = 0.0
    relays_responses: bool = False  # as in proxy mode; also false in journals that lack the key
    has_peers: bool = False  # the dispatchers tell each other what they have in flight
    queue: QueueSettings | None = None
    learns_sizes: bool = False  # a policy is told the mean size of a job's route, and not its own
    network_delay: float = 0.0  # one way, between a dispatcher and a server
    client_timeout: float | None = None
    classes: Sequence[JobClass] = ()
    ack_loss: float = 0.0
    server_delays: Sequence[tuple[float, ...] | None] = ()  # these three as in `ServerFacts`
    capacities: Sequence[int] = ()
    events: Sequence[tuple[ServerEvent, ...]] = ()
    names: Sequence[str] = ()  # see `server_names`; empty: their numbers

    def __post_init__(self) -> None:
        if self.source not in FEEDBACK_SOURCES:  # as in a damaged journal
            raise ValueError(f"unknown feedback source {self.source!r}")

    @property
    def feedback(self) -> FeedbackSource:
        return FEEDBACK_SOURCES[self.source]

    @property
    def combines_feedback(self) -> bool:
        """Whether a dispatcher has a link or peers, beside its own responses."""
        return self.relays_responses and (self.feedback.uses_links or self.has_peers)

    @property
    def few_sizes(self) -> Sequence[float]:
        """The sizes that jobs can have, if they are few enough to stand for routes."""
        spec = self.sizes
        few = spec is not None and spec.family == "discrete" and len(spec.numbers) <= MAX_CLASSES
        return spec.numbers if spec is not None and few else ()

    @property
    def holds_jobs(self) -> bool:
        return self.queue is not None and self.queue.limit != "off"

    @property
    def loses_jobs(self) -> bool:
        """Whether a job can end without an answer."""
        queue = self.queue if self.holds_jobs else None
        sheds = queue is not None and (queue.timeout, queue.max_length) != (None, None)
        return sheds or self.client_timeout is not None or self.servers_lose_jobs

    @property
    def servers_lose_jobs(self) -> bool:
        return bool(self.capacities) or self.servers_fail

    @property
    def servers_fail(self) -> bool:
        return any(event.down for own in self.events for event in own)

    def delays_of(self, server: int) -> Sequence[float]:
        own = self.server_delays[server] if self.server_delays else None
        return self.ack_delays if own is None else own

    @property
    def longest_delay(self) -> float:
        """Of the acks that come."""
        servers = range(len(self.server_delays) or 1)
        return max(max(self.delays_of(server), default=0.0) for server in servers)

    @property
    def has_instant_feedback(self) -> bool:
        servers = range(len(self.server_delays) or 1)
        return all(map(self.delays_of, servers)) and not (self.longest_delay or self.ack_loss)

    @property
    def has_batching(self) -> bool:
        """Whether the servers are for a language model. Sizes are then the lengths of prompts."""
        return BATCHING in self.disciplines

    @property
    def has_slots(self) -> bool:
        return max(self.slots, default=1) > 1

    @property
    def service_times(self) -> list[float]:
        """The mean time of a job that has a slot to itself."""
        return [self.mean_size / server.slot_rate for server in self.servers]

    @property
    def mean_fees(self) -> list[float]:
        return [each.fee + each.fee_per_size * self.mean_size for each in self.servers]

    @property
    def servers(self) -> list[ServerFacts]:
        return [self.server(number) for number in range(len(self.rates))]

    @property
    def server_names(self) -> list[str]:
        """What hashing and sticky cookies know each server by: its address, if it has one."""
        return [*self.names] or [str(number) for number in range(len(self.rates))]

    @property
    def background_share(self) -> float:
        return sum(self.background)

    @property
    def background_rates(self) -> list[float]:
        return [share * self.arrival_rate for share in self.background or [0.0] * len(self.rates)]

    def all_shares(self, controlled: Sequence[float]) -> list[float]:
        """Each server's share of all jobs, from its share of the dispatcher's."""
        own, direct = 1 - self.background_share, self.background or [0.0] * len(self.rates)
        return [own * share + rest for share, rest in zip(controlled, direct, strict=True)]

    @property
    def service_rates(self) -> list[float]:
        """Jobs per second that each server completes while it is busy."""
        return [rate / self.mean_size for rate in self.rates]

    @property
    def load(self) -> float:
        return self.arrival_rate * self.mean_size / sum(self.rates)

    def with_servers(
        self, kept: Sequence[int], new: Sequence[ServerFacts], new_names: Sequence[str]
    ) -> Self:
        """The same traffic on the servers numbered in `kept`, and on `new` ones after them."""
        servers = [*(self.server(number) for number in kept), *new]
        names = self.server_names
        return replace(
            self,
            names=[*(names[n] for n in kept), *new_names],
            rates=[server.rate for server in servers],
            disciplines=[server.discipline for server in servers],
            fees=[server.fee for server in servers],
            fees_per_size=[server.fee_per_size for server in servers],
            slots=[server.slots for server in servers],
            server_delays=unless_all([server.ack_delays for server in servers], None),
            capacities=unless_all([server.capacity for server in servers], 0),
            events=unless_all([server.events for server in servers], ()),
            initial_jobs=[self.initial_jobs[number] for number in kept] + [0] * len(new),
            background=self.background and [self.background[n] for n in kept] + [0.0] * len(new),
        )

    def server(self, number: int) -> ServerFacts:
        per_size = self.fees_per_size[number] if self.fees_per_size else 0.0
        return ServerFacts(
            self.rates[number],
            self.disciplines[number],
            self.fees[number],
            per_size,
            self.slots[number] if self.slots else 1,
            self.server_delays[number] if self.server_delays else None,
            self.capacities[number] if self.capacities else 0,
            self.events[number] if self.events else (),
        )

    def with_learned_sizes(self) -> Self:
        """A policy is then told, and so must plan for, the mean size of each class."""
        means, shares = [c.mean_size for c in self.classes], [c.share for c in self.classes]
        sizes = DistributionSpec("discrete", means, shares) if self.classes else self.sizes
        return replace(self, learns_sizes=True, sizes=sizes)

    def plannable(self) -> Self:
        """With no more traffic than a plan can be made for. A run still meets all of it."""
        return replace(
            self, arrival_rate=self.arrival_rate / max(1.0, self.load / MAX_PLANNED_LOAD)
        )
