"""What a replica tells the peers that listen to it. See docs/reference/peer-protocol.md."""

import heapq
import json
from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal, TypeVar

from pydantic import BaseModel, Field

from lagwise_balancer.protocol.messages import Count
from lagwise_balancer.protocol.peer_prompts import NameInPool, PromptNews
from lagwise_balancer.protocol.reports import MAX_QUEUED

FORMAT: Final = 1
PEER_PATH: Final = "/peer-reports"  # on the admin port
MAX_PEERS: Final = 128
MAX_BACKENDS: Final = 4096  # named in one message, and with a count above 0 for one peer
MAX_MESSAGE_BYTES: Final = 4 * 2**20  # enough for that many of the longest names, twice
MAX_AGE: Final = 10.0
MAX_OFFSET: Final = 10.0
HEARTBEAT_INTERVAL: Final = 0.5
SILENCE_TIMEOUT: Final = 2.0
MESSAGES_PER_SECOND: Final = 1500  # that one process sends, to all its listeners together

Name = Annotated[str, Field(max_length=300)]  # HOST:PORT
# The logarithm of a backend's slowness, and the precision of that: see `Speeds.for_peers`.
LearnedSpeed = tuple[
    Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)], Annotated[float, Field(ge=0, le=1e9)]
]
Jobs = Annotated[Count, Field(le=MAX_QUEUED)]
Fact = TypeVar("Fact")
_encode = json.JSONEncoder(separators=(",", ":")).encode


class PeerMessage(BaseModel):
    format: Literal[1]
    sequence: Count
    age: Annotated[float, Field(ge=0, le=MAX_AGE)]  # real seconds that its oldest change has waited
    # Requests in flight. A snapshot names its sender, and leaves out only idle backends.
    jobs: Annotated[dict[Name, Jobs], Field(max_length=MAX_BACKENDS)]
    replica: Annotated[str, Field(min_length=1, max_length=64)] | None = None
    speeds: Annotated[dict[Name, LearnedSpeed], Field(max_length=MAX_BACKENDS)] | None = None
    # The same for named pools. They have keys of their own, which a replica of one pool ignores.
    pool_jobs: Annotated[dict[NameInPool, Jobs], Field(max_length=MAX_BACKENDS)] | None = None
    pool_speeds: (
        Annotated[dict[NameInPool, LearnedSpeed], Field(max_length=MAX_BACKENDS)] | None
    ) = None
    llm: PromptNews | None = None  # of all the pools that route by prompt

    def all_jobs(self) -> dict[str, int]:
        return self.jobs | self.pool_jobs if self.pool_jobs else self.jobs

    def all_speeds(self) -> dict[str, LearnedSpeed] | None:
        return (self.speeds or {}) | self.pool_speeds if self.pool_speeds else self.speeds


def prefix_of(name: str) -> str:
    """Of a backend's name: "POOL/", or nothing at the top level. A pool's name has no colon."""
    pool, slash, _ = name.partition("/")
    return pool + slash if slash and ":" not in pool else ""


def by_prefix(facts: Mapping[str, Fact]) -> dict[str, dict[str, Fact]]:
    pools: dict[str, dict[str, Fact]] = {}
    for name, fact in facts.items():
        pools.setdefault(prefix_of(name), {})[name] = fact
    return pools


def _split(facts: Mapping[str, Fact]) -> tuple[Mapping[str, Fact], Mapping[str, Fact]]:
    """Those of the top-level pool, and those of the others."""
    named = {name: fact for name, fact in facts.items() if "/" in name and prefix_of(name)}
    return ({n: fact for n, fact in facts.items() if n not in named} if named else facts), named


def encode_changes(
    sequence: int, age: float, jobs: Mapping[str, int], llm: Mapping[str, Any] | None = None
) -> str:
    own, named = _split(jobs)
    more = f',"pool_jobs":{_encode(named)}' if named else ""
    if llm:
        more += f',"llm":{_encode(llm)}'
    return (
        f'{{"format":{FORMAT},"sequence":{sequence},"age":{age:.6f},"jobs":{_encode(own)}{more}}}'
    )


def encode_snapshot(
    sequence: int,
    age: float,
    jobs: Mapping[str, int],
    replica: str,
    speeds: Mapping[str, LearnedSpeed],
    llm: Mapping[str, Any] | None = None,
) -> str:
    """If there are too many backends, it names the busiest, and the best known speeds."""
    busiest = heapq.nlargest(MAX_BACKENDS, jobs.items(), key=lambda item: item[1])
    message = {"format": FORMAT, "sequence": sequence, "age": round(age, 6), "replica": replica}
    message["jobs"], pool_jobs = _split({name: min(count, MAX_QUEUED) for name, count in busiest})
    known = heapq.nlargest(MAX_BACKENDS, speeds.items(), key=lambda item: item[1][1])
    own_speeds, pool_speeds = _split(
        {
            name: (round(max(-MAX_OFFSET, min(offset, MAX_OFFSET)), 3), round(precision, 2))
            for name, (offset, precision) in known
        }
    )
    optional = {
        "speeds": own_speeds,
        "pool_jobs": pool_jobs,
        "pool_speeds": pool_speeds,
        "llm": llm,
    }
    return _encode(message | {key: facts for key, facts in optional.items() if facts})
