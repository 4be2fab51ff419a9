"""All that the proxy knows of a pool: it asks for a backend, and gets a lease now, later or never.

The proxy tells the lease what happened. What that means for health, feedback and the policy is the
pool's business. These are base classes rather than protocols, which compiled code calls slowly.
"""

from collections.abc import Awaitable, Callable

from mypy_extensions import mypyc_attr

from lagwise_balancer.common.network import Address
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.prompts import Prompt

Fields = list[tuple[bytes, bytes]]


class Demand:
    """What a request asks of a pool that reads prompts. The names are the client's text."""

    def __init__(self, model: str, previous_response: str, prompt: Prompt | None) -> None:
        self.model = model  # empty if it names none, as is the next
        self.previous_response = previous_response
        self.prompt = prompt
        self.wants_list = False  # of models
        self.credentials: Fields = []


@mypyc_attr(acyclic=True)
class LiveRequest(RequestFacts):
    def __init__(self) -> None:
        self.size = self.value = -1.0
        self.demand: Demand | None = None

    def prompt(self) -> Prompt | None:
        return None if self.demand is None else self.demand.prompt


class Endpoint:
    """Where a backend is. It stays the same object for as long as the backend is in the pool."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.url: str = address.url
        self.removed = False  # connections to it are then not kept for reuse


@mypyc_attr(acyclic=True)
class Lease:
    """One try of one request at one backend. The backend counts it as in flight until `release`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint

    def request_fields(self) -> Fields:
        """The header fields to add to the request."""
        raise NotImplementedError

    def response_cookie(self) -> bytes:
        """The value of a Set-Cookie field to add to the response, if any."""
        return b""

    def job_name(self) -> bytes:
        """Names the job to its backend where no header can, as in a redirect."""
        raise NotImplementedError

    def on_request_sent(self) -> None:
        """All of it, so that from now on any wait is the backend's doing."""
        raise NotImplementedError

    def on_response_headers(self, status: int, withheld: dict[bytes, bytes], now: float) -> None:
        raise NotImplementedError

    def on_trailers(self, withheld: dict[bytes, bytes]) -> None:
        """Of those that have any withheld field, such as a report of the load."""
        raise NotImplementedError

    def on_retry_after(self, seconds: float) -> None:
        """The backend has refused the request, and asks for a pause."""
        raise NotImplementedError

    def on_idle_stream(self, now: float) -> None:
        """The response is a stream that stays open, but is no longer work for the backend."""
        raise NotImplementedError

    def on_given_up(self, now: float) -> None:
        """No response has begun, and the client or our timeout has stopped waiting for one."""
        raise NotImplementedError

    def on_first_token(self, now: float) -> None:
        """This and the next three are only for a pool that reads prompts."""
        raise NotImplementedError

    def on_response_id(self, response_id: str) -> None:
        raise NotImplementedError

    def on_usage(self, prompt_tokens: int, cached_tokens: int, empty: bool) -> None:
        """A count of -1 is unknown. `empty` says that it was a stream without any token."""
        raise NotImplementedError

    def on_unserved(self) -> None:
        """The try has failed, or has been answered with an error."""
        raise NotImplementedError

    def on_response_complete(self, status: int) -> None:
        raise NotImplementedError

    def on_failure(self, cause: str, connected: bool, our_fault: bool) -> None:
        """The try ended without a whole response."""
        raise NotImplementedError

    def count_response(self, status: int, seconds: float) -> None:
        """This was the request's last try, and this is what the client got."""
        raise NotImplementedError

    def release(self, now: float) -> None:
        """Settles the accounts. It must be called on every way out; a second call does nothing."""
        raise NotImplementedError


class Unavailable:
    """A refusal. `cause` goes to the client."""

    def __init__(self, cause: str, shed: str = "") -> None:
        self.cause = cause
        self.shed = shed  # the cause in one word, if the queue has refused the request


class OwnAnswer(Unavailable):
    """The pool answers by itself, in JSON."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__("")
        self.status = status
        self.body = body


class Hold:
    """The request waits in the pool's queue. The proxy must set `on_outcome` at once."""

    def __init__(self, queue_length: int, optional: bool) -> None:
        self.queue_length = queue_length  # on its arrival
        self.optional = optional  # holding is only meant to be faster, and protects no server
        self.on_outcome: Callable[[Lease | Unavailable], None] | None = None

    def cancel(self, now: float) -> None:
        """No lease stays taken, and `on_outcome` is not called."""
        raise NotImplementedError


class Wait:
    """The pool cannot decide yet. If the wait is cancelled, no lease has been taken."""

    def __init__(self, outcome: Callable[[], Awaitable[Lease | Hold | Unavailable]]) -> None:
        self.outcome = outcome


class Pool:
    def __init__(self) -> None:
        self.in_flight = 0  # requests that are held, and leases that have not been released
        self.reads_prompts = False

    def prompt_key(self) -> bytes:
        raise NotImplementedError

    def acquire(
        self, request: RequestFacts, now: float, opens_stream: bool
    ) -> Lease | Wait | Hold | Unavailable:
        """`now` is monotonic time. A negative size means that the request states none."""
        raise NotImplementedError

    def acquire_at(self, request: RequestFacts, now: float, endpoint: Endpoint) -> Lease | None:
        """For a request that must go to this backend. None if that takes no more requests."""
        raise NotImplementedError

    def can_retry(self, tried: list[Endpoint], demand: Demand | None = None) -> bool:
        """Whether a backend is left that has not been tried."""
        raise NotImplementedError

    def retry(
        self, request: RequestFacts, now: float, tried: list[Endpoint] | None, opens_stream: bool
    ) -> Lease | Unavailable:
        """A retry never waits."""
        raise NotImplementedError
