"""The `[[servers]]` tables. See docs/reference/scenario.md."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lagwise_balancer.common.errors import suggest
from lagwise_balancer.common.network import Address
from lagwise_balancer.model.stations import DISCIPLINES
from lagwise_balancer.model.system import BATCHING, BatchingFacts, ServerEvent
from lagwise_balancer.protocol.reports import MAX_QUEUED
from lagwise_balancer.scenario.distributions import Delay
from lagwise_balancer.scenario.fields import (
    NonNegative,
    Positive,
    StrictTable,
    Whole,
    as_list,
    seconds,
)
from lagwise_balancer.scenario.llm import DEFAULT_PREFILL_RATE, BatchingTable

MAX_SERVERS = 100_000
MAX_INITIAL_JOBS = 10_000
MAX_SLOTS = 10_000
MAX_EVENTS = 1000


def _discipline_of(*known: str) -> AfterValidator:
    def check(name: str) -> str:
        if name.lower() not in known:
            raise ValueError(f"unknown discipline {name!r}; {suggest(name, known)}")
        return name.lower()

    return AfterValidator(check)


class EventTable(StrictTable):
    at: Annotated[NonNegative, BeforeValidator(seconds)]
    rate: Positive | None = None
    state: Literal["down", "up"] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.rate is None and self.state is None:
            raise ValueError('nothing changes; give a rate, or state = "down" or "up"')
        return self

    def build(self) -> ServerEvent:
        return ServerEvent(self.at, self.rate, None if self.state is None else self.state == "down")


def _in_order(events: list[EventTable]) -> list[EventTable]:
    if len({event.at for event in events}) < len(events):
        raise ValueError("two events have the same time; join them in one")
    return sorted(events, key=lambda event: event.at)


Slots = Annotated[Whole, Field(ge=1, le=MAX_SLOTS)]
Capacity = Annotated[Whole, Field(ge=1, le=MAX_QUEUED)]
Port = Annotated[Whole, Field(ge=1, le=65_535)]
Discipline = Annotated[str, _discipline_of(*DISCIPLINES)]
AnyDiscipline = Annotated[str, _discipline_of(*DISCIPLINES, BATCHING)]
Events = Annotated[
    list[EventTable],
    Field(max_length=MAX_EVENTS),
    BeforeValidator(as_list),
    AfterValidator(_in_order),
]


class ServerGroup(StrictTable):
    rate: Positive = 1.0  # only `serve` takes the default, and only for some policies
    count: Annotated[Whole, Field(ge=1, le=MAX_SERVERS)] = 1
    discipline: AnyDiscipline = "fcfs"
    batching: BatchingTable | None = None
    slots: Slots = 1
    capacity: Capacity | None = None
    fee: NonNegative = 0.0
    fee_per_size: NonNegative = 0.0
    initial_jobs: Annotated[Whole, Field(ge=0, le=MAX_INITIAL_JOBS)] = 0
    feedback_delay: Delay | None = None  # instead of feedback.delay
    events: Events | None = None
    url: str | None = None
    discover: bool = False  # the url names one server for each of its addresses
    poll_port: Port | None = None  # instead of feedback.port

    @model_validator(mode="before")
    @classmethod
    def _batching_defaults(cls, given: Any) -> Any:
        if isinstance(given, dict) and str(given.get("discipline")).lower() == BATCHING:
            return {"rate": DEFAULT_PREFILL_RATE, "batching": {}, **given}
        return given

    @model_validator(mode="after")
    def _batching_fits(self) -> Self:
        if self.discipline != BATCHING:
            if self.batching is not None:
                raise ValueError(f'batching is for discipline = "{BATCHING}"; set that too')
            return self
        for key in ("slots", "capacity", "initial_jobs", "events", "fee", "fee_per_size"):
            if getattr(self, key) != ServerGroup.model_fields[key].default:
                raise ValueError(f"a batching server has no {key}; remove it")
        return self

    @model_validator(mode="after")
    def _one_url_one_server(self) -> Self:
        if self.url is not None:
            if Address.from_url(self.url).is_unix and (self.discover or self.poll_port):
                raise ValueError("a Unix socket has no name or port; remove discover and poll_port")
            if self.count != 1 and not self.discover:
                raise ValueError(
                    "a url names one server; give each its own table, or set discover = true"
                )
        elif self.discover:
            raise ValueError("discover needs a name to look up; set url")
        return self

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        for key in ("slots", "initial_jobs"):
            if self.capacity is not None and self.capacity < (needed := getattr(self, key)):
                raise ValueError(
                    f"capacity counts every job at the server; give at least {key}, {needed}"
                )
        return self

    @property
    def states_rate(self) -> bool:
        return "rate" in self.model_fields_set

    @property
    def total_rate(self) -> float:
        return self.rate * self.slots

    def build_batching(self) -> BatchingFacts:
        return (self.batching or BatchingTable()).build()

    def build_events(self) -> tuple[ServerEvent, ...]:
        return tuple(event.build() for event in self.events or ())
