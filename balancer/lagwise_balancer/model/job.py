"""One unit of work."""

from mypy_extensions import i64, mypyc_attr

from lagwise_balancer.model.keys import NO_KEY, KeySource, hash_of
from lagwise_balancer.model.prompts import Prompt


@mypyc_attr(acyclic=True)
class RequestFacts:
    """What is known of a job or a request when it arrives. It reaches the policy as one object."""

    def __init__(self, size: float, value: float) -> None:
        self.size = size
        self.value = value

    def route(self) -> bytes:
        """See `routes`. It is worked out only for a dispatcher that learns sizes."""
        return b""

    def part(self, kind: str, name: bytes) -> bytes | None:
        """The "header", "cookie" or "query" parameter `name`, the "path" or the "client"."""
        return None

    def cookies(self, name: bytes) -> list[bytes]:
        """The values of the first few cookies of that name."""
        return []

    def key_hash(self, source: KeySource) -> i64:
        key = self.part(source.kind, source.name)
        return hash_of(key) if key else i64(NO_KEY)

    def prompt(self) -> Prompt | None:
        """If it is a request to a language model, and could be read."""
        return None

    def is_secure(self) -> bool:
        """Whether it came over TLS."""
        return False


@mypyc_attr(acyclic=True)
class RecordedRequest(RequestFacts):
    """A request of which only the hash of its key was kept."""

    def __init__(self, size: float, value: float, recorded_hash: i64) -> None:
        self.size = size
        self.value = value
        self.recorded_hash = recorded_hash

    def key_hash(self, source: KeySource) -> i64:
        return self.recorded_hash


@mypyc_attr(acyclic=True, free_list_len=1)
class Job(RequestFacts):
    def __init__(self, index: i64, arrival: float, size: float, value: float) -> None:
        self.size = size
        self.value = value
        self.index = index  # its place in the stream; negative for jobs present at the start
        self.arrival = arrival
        self.work = size  # what was left when it last entered a station or was preempted
        self.background: i64 = -1  # the server that it goes straight to, if any
        self.dispatcher: i64 = 0
        self.job_class: i64 = 0  # its place in the workload's classes, if there are any
        self.key: i64 = 0  # its key's place by popularity, from 1, if the workload has keys
        self.ticket: i64 = 0  # its number among one dispatcher's jobs for one server, from 1
        self.admitted_at = arrival
        self.position: i64 = 0  # the jobs at its server on admission, itself included
        self.own_position: i64 = 0  # the same among its own dispatcher's jobs

    def key_hash(self, source: KeySource) -> i64:
        return hash_of(source.text_of(self.key)) if self.key > 0 else i64(NO_KEY)
