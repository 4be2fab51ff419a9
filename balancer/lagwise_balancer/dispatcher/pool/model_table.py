"""Which backends may get a request for a model. No I/O: `model_polls` brings the lists."""

from collections.abc import Awaitable, Callable
from typing import cast, final

from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.lease import Demand, Endpoint, Fields, LiveRequest
from lagwise_balancer.dispatcher.pool.response_homes import ResponseHomes
from lagwise_balancer.dispatcher.pool.rotation import MAX_DOWN_TRIES
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.protocol.peer_prompts import hash_response_id


def demand_of(request: RequestFacts) -> Demand | None:
    return request.demand if isinstance(request, LiveRequest) else None


@final
class ModelTable:
    def __init__(
        self,
        pool: BackendPool,
        refresh: Callable[[Demand], Awaitable[None]],
        list_for: Callable[[Fields], Awaitable[bytes | None]],
        lend_key: Callable[[Demand], bool],
    ) -> None:
        self.pool = pool
        self.refresh = refresh  # returns once the lists are fresh, or have taken too long
        self.list_for = list_for  # the answer to GET /v1/models for a client's credentials
        self._responses = ResponseHomes()  # by id, so that they outlast a change of the key
        self.lend_key = lend_key  # returns whether the request should wait for what that brings

    def listing(self, model: str) -> list[Backend]:
        backends = self.pool.backends
        return [each for each in backends if each.models is not None and model in each.models.names]

    def has_every_list(self) -> bool:
        """A server can take minutes to load its model, and clients do not retry after a 404."""
        return all(each.models is not None or each.draining for each in self.pool.backends)

    def takers(self, demand: Demand) -> list[Backend]:
        """Those that list the model, up or not. If none does, those that may have it anyway."""
        backends, model = self.pool.backends, demand.model
        if not model:
            return backends
        if listing := self.listing(model):
            return listing
        if all(each.models is None for each in backends):
            return backends
        return [each for each in backends if _may_have_unlisted(each)]

    def awaiting_lists(self, request: RequestFacts) -> Demand | None:
        """If it asks for the lists, or if fresher ones could save it from a 404 or a guess."""
        demand = demand_of(request)
        if demand is None or demand.wants_list:
            return demand
        if not demand.model:
            return None
        if self.lend_key(demand):
            return demand
        known = any(each.models is not None or each.keeps_no_list for each in self.takers(demand))
        return None if known else demand

    def offer(
        self, demand: Demand, offered: tuple[int, ...], tried: list[Endpoint] | None
    ) -> tuple[int, ...]:
        """Those of `offered` that take it. Failing that, the best of the others that do."""
        takers, rotation = self.takers(demand), self.pool.rotation
        if tried is not None:
            takers = [each for each in takers if each not in tried]
        previous = demand.previous_response
        if previous:
            home = self._home_of(previous)
            if home is not None and home.serving and home in takers:
                return (home.server,)
        if offered and len(takers) == len(self.pool.backends):
            return offered
        numbers = {each.server for each in takers}
        if tried is not None and len(tried) >= MAX_DOWN_TRIES:
            numbers &= {each.server for each in rotation.usable}
        narrowed = tuple([server for server in offered if server in numbers])
        for backends in (rotation.serving, rotation.usable, rotation.last_resort):
            if not narrowed:
                narrowed = tuple([each.server for each in backends if each.server in numbers])
        return narrowed

    def remember(self, response_id: str, endpoint: Endpoint) -> None:
        """Only the backend that made a response can continue it."""
        backend, pool = cast(Backend, endpoint), self.pool
        self._responses.add(response_id, backend)
        if pool.on_response_made is not None:
            pool.on_response_made(backend, hash_response_id(response_id, pool.prompt_key))

    def _home_of(self, response_id: str) -> Backend | None:
        own, pool = self._responses.find(response_id), self.pool
        return own or pool.peers_responses.find(hash_response_id(response_id, pool.prompt_key))


def _may_have_unlisted(backend: Backend) -> bool:
    return backend.health.up if backend.models is None else backend.models.any_name
