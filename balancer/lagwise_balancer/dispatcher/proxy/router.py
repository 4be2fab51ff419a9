"""Gives each request the pool of its route, and makes the route's changes to it."""

from typing import Final, final

from lagwise_balancer.dispatcher.pool.lease import Fields
from lagwise_balancer.dispatcher.proxy.headers import values_in
from lagwise_balancer.dispatcher.proxy.request import Refusal, Request
from lagwise_balancer.dispatcher.proxy.retry_budget import RetryBudget
from lagwise_balancer.dispatcher.proxy.route import Route, Router
from lagwise_balancer.dispatcher.proxy.route_matcher import NO_ROUTE, RouteMatcher
from lagwise_balancer.protocol.headers import VALUE_HEADER
from lagwise_balancer.scenario.routes import DEFAULT_POOL, RouteTable

# Steps of the golden ratio cover an interval evenly, and fall in step with no pattern of requests.
_GOLDEN_STEP: Final = 0.6180339887498949
_VALUE: Final = VALUE_HEADER.lower().encode()
_NO_VALUE: Final = -1.0


def no_route() -> Refusal:
    return Refusal(404, "no route matches this host and path")


@final
class RouteAction:
    """What one `[[routes]]` table does with the requests that it matches."""

    def __init__(self, table: RouteTable, pools: dict[str, Route]) -> None:
        weights = {name: weight for name, weight in table.pool_weights().items() if weight > 0}
        self._routes = [_route_to(name, pools[name], table) for name in weights]
        total = sum(weights.values())
        self._shares: list[float] = [weight / total for weight in weights.values()]
        self._position = 0.0
        self._value: float = _NO_VALUE if table.value is None else table.value
        self._value_name = f"{self._value:g}"
        self._fields = _as_fields(table.request_headers)

    def apply(self, request: Request) -> Route:
        if self._value != _NO_VALUE and not _has_own_value(request):
            request.value, request.value_rule = self._value, self._value_name
        if self._fields:
            request.before_route = request.host, request.header_pieces
        for name, value in self._fields:
            _set_field(request, name, value)
        return self._routes[0] if len(self._routes) == 1 else self._next_of_split()

    def _next_of_split(self) -> Route:
        position = self._position + _GOLDEN_STEP
        if position >= 1.0:
            position -= 1.0
        self._position = position
        for index, share in enumerate(self._shares):
            position -= share
            if position < 0.0:
                return self._routes[index]
        return self._routes[-1]


@final
class TableRouter(Router):
    def __init__(
        self, routes: list[RouteTable], pools: dict[str, Route], default: Route | None
    ) -> None:
        by_name = pools if default is None else {**pools, DEFAULT_POOL: default}
        self._matcher = RouteMatcher(routes)
        self._actions = [RouteAction(table, by_name) for table in routes]
        self._default = default
        self._budgets = [pools[name].retry_budget for name in pools if name != DEFAULT_POOL]

    def route(self, request: Request) -> Route:
        number = self._matcher.match(request)
        if number != NO_ROUTE:
            return self._actions[number].apply(request)
        if self._default is None:
            raise no_route()
        return self._default

    def retry_budgets(self) -> list[RetryBudget]:
        return self._budgets


def build_router(
    routes: list[RouteTable], pools: dict[str, Route], default: Route | None
) -> Router:
    """`routes` have passed `check_routes`. `default` leads to the top-level servers, if any."""
    return TableRouter(routes, pools, default)


def _route_to(name: str, pool: Route, table: RouteTable) -> Route:
    route = Route(pool.pool, pool.retry_budget, pool.counters)
    route.pool_name = "" if name == DEFAULT_POOL else name
    route.response_timeout = table.response_timeout or 0.0
    route.stream_timeout = table.stream_timeout or 0.0
    route.response_fields = _as_fields(table.response_headers)
    return route


def _as_fields(headers: dict[str, str]) -> Fields:
    return [(name.encode(), value.encode()) for name, value in headers.items()]


def _has_own_value(request: Request) -> bool:
    """From a rule, or from a header that we believed, which is then relayed under our name."""
    return bool(request.value_rule or values_in(request.header_pieces, _VALUE))


def _set_field(request: Request, name: bytes, value: bytes) -> None:
    """An empty value only removes the client's fields of that name."""
    if name.lower() == b"host":
        # The host of an absolute target would overrule the header.
        request.host, request.target = value, request.path
        return
    request.headers.replace(name, value)
