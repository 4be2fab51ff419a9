"""The admin port: open pages, and the guarded API. See docs/reference/admin-api.md."""

import hmac
import logging
import statistics
import time
from dataclasses import asdict
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import StrictBool, ValidationError

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.monitoring import LoopLag
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.admin.forecast import Forecast
from lagwise_balancer.dispatcher.admin.json_pages import json_page
from lagwise_balancer.dispatcher.admin.pages import OPEN_PATHS, open_pages
from lagwise_balancer.dispatcher.admin.selection import selected_pool
from lagwise_balancer.dispatcher.admin.status import backend_statuses, pool_summaries, status_of
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.control import Control
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool_control import PoolControl
from lagwise_balancer.model.system import ServerFacts
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import own_classes
from lagwise_balancer.protocol.jsonbody import json_object
from lagwise_balancer.protocol.peers import PEER_PATH
from lagwise_balancer.protocol.tokens import check_access
from lagwise_balancer.scenario.fields import Positive, StrictTable, explain
from lagwise_balancer.scenario.routes import DEFAULT_POOL

MEMBER_PATH = "/member"  # where the leader of several processes gets and puts each one's settings
MEMBER_HEADER = "Lagwise-Member"
log = logging.getLogger("lagwise")


class _NewBackend(StrictTable):
    url: str
    rate: Positive | None = None


class _BackendChange(StrictTable):
    drain: StrictBool


def admin_app(control: Control, forecast: Forecast, lag: LoopLag) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        member = control.config.member
        if request.path == MEMBER_PATH and member is not None:
            given = request.headers.get(MEMBER_HEADER, "").encode(errors="replace")
            if not hmac.compare_digest(given, member.key.encode()):
                raise web.HTTPForbidden
        elif request.path not in OPEN_PATHS:
            check_access(request, control.config.token)
        try:
            return await handler(request)
        except ValidationError as error:
            raise web.HTTPBadRequest(text=f"{explain(error)}\n") from None
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None

    api = _Api(control)
    for_leader = [web.get(MEMBER_PATH, api.settings), web.put(MEMBER_PATH, api.reload)]
    app = web.Application(middlewares=[guard])
    app.add_routes(
        [
            *open_pages(control, forecast, lag),
            *(for_leader if control.config.member else []),
            web.get(PEER_PATH, control.peers.publisher.serve, allow_head=False),
            web.get("/pools", api.list_pools),
            web.get("/backends", api.list_backends),
            web.post("/backends", api.add),
            web.get("/backends/{name}", api.show),
            web.patch("/backends/{name}", api.drain),
            web.delete("/backends/{name}", api.remove),
            web.get("/policy", api.policy),
            web.put("/policy", api.switch),
        ]
    )
    return app


class _Api:
    def __init__(self, control: Control) -> None:
        self._control = control

    async def list_pools(self, request: web.Request) -> web.Response:
        return await json_page({"format": 1, "pools": pool_summaries(self._control)})

    async def list_backends(self, request: web.Request) -> web.Response:
        return await _backends_of(selected_pool(request, self._control))

    async def show(self, request: web.Request) -> web.Response:
        pool = selected_pool(request, self._control)
        return _answer(**_describe(_named(request, pool), pool))

    async def add(self, request: web.Request) -> web.Response:
        new = _NewBackend.model_validate(await json_object(request))
        address = Address.from_url(new.url)
        if address.is_unix:  # or a caller could reach any socket with this process's permissions
            raise InputError(f"{address}: add a Unix socket in the file, and reload")
        pool = selected_pool(request, self._control)

        def with_it(config: DispatcherConfig) -> DispatcherConfig:
            if str(address) in map(str, config.backends):
                raise web.HTTPConflict(text=f"{address} is a backend already\n")
            facts = ServerFacts(new.rate or statistics.fmean(config.system.rates))
            return _resizable(config).with_backends(range(len(config.backends)), [(address, facts)])

        await self._control.change(pool, with_it)
        _log(pool, f"{address.url}: added")
        return _answer(201, **_describe(pool.pool.backends[-1], pool))

    async def drain(self, request: web.Request) -> web.Response:
        change = _BackendChange.model_validate(await json_object(request))
        pool = selected_pool(request, self._control)
        backend = _named(request, pool)
        if backend.draining and not change.drain:
            backend.health.warming_since = time.monotonic()
        backend.draining = change.drain
        pool.supervisor.update_rotation()
        _log(pool, f"{backend.url}: {'draining' if change.drain else 'no longer draining'}")
        return _answer(**_describe(backend, pool))

    async def remove(self, request: web.Request) -> web.Response:
        pool = selected_pool(request, self._control)
        backend = _named(request, pool)

        def without_it(config: DispatcherConfig) -> DispatcherConfig:
            kept = [server for server in range(len(config.backends)) if server != backend.server]
            return _resizable(config).with_backends(kept, [])

        await self._control.change(pool, without_it)
        _log(pool, f"{backend.url}: removed")
        return await _backends_of(pool)

    async def policy(self, request: web.Request) -> web.Response:
        return _policy_of(selected_pool(request, self._control))

    async def switch(self, request: web.Request) -> web.Response:
        parameters = await json_object(request)
        name = parameters.pop("name", None)
        if not isinstance(name, str):
            raise InputError('name: is missing; send {"name": "jsq-0"}, with any parameters')
        choice = PolicyChoice(name, parameters)
        if not self._control.own_classes.issuperset(own_classes(choice)):
            raise web.HTTPForbidden(text="the API imports no code; name the class in the file\n")
        pool = selected_pool(request, self._control)
        update = {"policy": choice}
        await self._control.change(pool, lambda config: config.model_copy(update=update))
        _log(pool, f"policy: switched to {name}")
        return _policy_of(pool)

    async def settings(self, request: web.Request) -> web.Response:
        control, pools = self._control, {}
        for name, pool in control.pools.items():
            draining = [str(each.address) for each in pool.pool.backends if each.draining]
            pools[name] = pool.config.model_copy(update={"draining": draining})
        config = control.config.with_pools(pools)
        config.own_classes = sorted(control.own_classes)
        return web.json_response(text=config.model_dump_json())

    async def reload(self, request: web.Request) -> web.Response:
        await self._control.reload(
            DispatcherConfig.model_validate_json(await request.content.read())
        )
        return _answer()


def _named(request: web.Request, pool: PoolControl) -> Backend:
    for backend in pool.pool.backends:
        if backend.name == request.match_info["name"]:
            return backend
    raise web.HTTPNotFound(text="no such backend; name it as HOST:PORT\n")


def _describe(backend: Backend, pool: PoolControl) -> dict[str, Any]:
    return asdict(status_of(backend, pool.pool))


async def _backends_of(pool: PoolControl) -> web.Response:
    return await json_page({"format": 1, "backends": backend_statuses(pool.pool)})


def _policy_of(pool: PoolControl) -> web.Response:
    policy = pool.config.policy
    return _answer(name=policy.name, parameters=dict(policy.parameters))


def _log(pool: PoolControl, text: str) -> None:
    log.info("%s%s", "" if pool.name == DEFAULT_POOL else f"pools.{pool.name}: ", text)


def _resizable(config: DispatcherConfig) -> DispatcherConfig:
    if key := config.pool_bound_parameter():
        raise web.HTTPConflict(
            text=f"policy.{key} lists the servers by number; "
            "drain instead, switch policy first, or change the file and reload\n"
        )
    return config


def _answer(status: int = 200, /, **content: object) -> web.Response:
    return web.json_response({"format": 1, **content}, status=status)
