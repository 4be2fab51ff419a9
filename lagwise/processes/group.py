"""Several dispatcher processes that share one port. Each has its own estimates and policy.

This process proxies no requests. It serves the admin port by forwarding each admin request to the
members and merging their responses. For a large pool that takes seconds, so a thread does it, and
probes, peers and restarts do not wait.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager, closing
from itertools import chain

import aiohttp
from aiohttp import web
from prometheus_client.core import Metric

from lagwise.processes.foreground import Service
from lagwise.processes.member import Member, member_sockets
from lagwise.processes.supervisor import NO_RESPONSE, MemberResponse, Supervisor
from lagwise_balancer.common.monitoring import counter, metrics_response
from lagwise_balancer.common.network import listen
from lagwise_balancer.common.running import Running
from lagwise_balancer.dispatcher.admin.api import MEMBER_PATH
from lagwise_balancer.dispatcher.admin.carried import owners_in
from lagwise_balancer.dispatcher.admin.merging import merge_json, merge_metrics, shared_lengths
from lagwise_balancer.dispatcher.admin.metrics import sent_to_peers
from lagwise_balancer.dispatcher.admin.pages import CONTENT_SECURITY_POLICY, OPEN_PATHS
from lagwise_balancer.dispatcher.admin.reading import families_in
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.peers.group import GroupCounts, sibling_sockets
from lagwise_balancer.dispatcher.feedback.peers.publisher import Publisher
from lagwise_balancer.dispatcher.service import dispatch, reload_with
from lagwise_balancer.protocol.peers import PEER_PATH
from lagwise_balancer.protocol.tokens import check_access, require_token
from lagwise_balancer.scenario.routes import DEFAULT_POOL

ConfigReader = Callable[[], DispatcherConfig]


def dispatchers(config: DispatcherConfig, read_again: ConfigReader | None = None) -> Service:
    return (dispatch if config.processes == 1 else _group)(config, read_again)


@asynccontextmanager
async def _group(
    config: DispatcherConfig, read_again: ConfigReader | None
) -> AsyncIterator[Running]:
    require_token(config.admin, config.token, "the admin port")
    async with AsyncExitStack() as stack:
        admin_socket, admin_address = listen(config.admin)
        stack.enter_context(admin_socket)
        sockets, (first, *others) = stack.enter_context(member_sockets(config))
        session = await stack.enter_async_context(
            aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        )
        siblings = stack.enter_context(sibling_sockets(config.processes))
        supervisor = stack.enter_context(closing(Supervisor(config, sockets, siblings, session)))
        await supervisor.start()
        counts = GroupCounts(siblings[0], session)
        admin = _GroupAdmin(supervisor, counts.publisher)
        runner = web.ServerRunner(web.Server(admin.handle, access_log=None), shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        stack.push_async_callback(counts.close)
        await web.SockSite(runner, admin_socket).start()
        yield Running(
            [first, admin_address, *others],
            supervisor.drain,
            read_again and (lambda: reload_with(supervisor.reload, read_again, admin.reloads)),
            supervisor.reopen_log,
            supervisor.failure,
        )
    if supervisor.failure.done():
        raise supervisor.failure.result()


class _GroupAdmin:
    def __init__(self, supervisor: Supervisor, publisher: Publisher) -> None:
        self.reloads = {"ok": 0, "failed": 0}
        self._supervisor = supervisor
        self._publisher = publisher
        self._scraping = asyncio.Lock()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path, supervisor = request.path, self._supervisor
        if path not in OPEN_PATHS:
            check_access(request, supervisor.config.token)
        if path == MEMBER_PATH:
            raise web.HTTPNotFound
        if path == PEER_PATH:
            return await self._publisher.serve(request)
        if path == "/readyz" and supervisor.stopping:
            raise web.HTTPServiceUnavailable(text="draining\n")
        if path != "/metrics":
            return await self._ask_members(request)
        async with self._scraping:  # in turn, so that no counter falls and few pages are in memory
            if request.transport is None:  # its client has given up meanwhile
                raise web.HTTPServiceUnavailable
            return await self._ask_members(request)

    async def _ask_members(self, request: web.BaseRequest) -> web.Response:
        path, supervisor = request.path, self._supervisor
        if request.method in ("GET", "HEAD"):
            responses = await supervisor.read(request.raw_path)
        else:
            body = await request.read()
            responses = await supervisor.change(request.method, request.raw_path, body)
        status, kind, first = max(responses.values(), key=lambda r: r.status, default=NO_RESPONSE)
        shared = shared_lengths(supervisor.config)
        if status == 200 and path == "/metrics":
            return await metrics_response(request, await self._metrics(responses, shared))
        if status < 300 and path.startswith(("/status", "/backends", "/pools")) and "json" in kind:
            pool = request.query.get("pool", DEFAULT_POOL)
            text = await asyncio.to_thread(_merged_json, responses.values(), pool, shared)
            return web.json_response(text=text, status=status)
        return web.Response(
            status=status, body=first, headers={"Content-Type": kind, **CONTENT_SECURITY_POLICY}
        )

    async def _metrics(
        self, responses: dict[Member, MemberResponse], shared: dict[str, list[str]]
    ) -> list[Metric]:
        members = self._supervisor.members
        asked = {member: member.admin for member in responses}
        pages = await asyncio.to_thread(lambda: {m: families_in(responses[m].body) for m in asked})
        owners = await asyncio.to_thread(owners_in, chain(*pages.values()))
        # A process that was replaced meanwhile already counts among the carried ones.
        scraped = {member: pages[member] for member in asked if member.admin is asked[member]}
        totals = [
            family
            for member in members
            for family in member.counters.totals(scraped.get(member), owners)
        ]
        totals += sent_to_peers(self._publisher)
        merged = await asyncio.to_thread(merge_metrics, totals, shared)
        reloads = {(result,): count for result, count in self.reloads.items()}
        ours = counter("reloads", "Reloads of the file.", reloads, "result")
        restarts = sum(member.restarts for member in members)
        return [
            *(ours if each.name == ours.name else each for each in merged),
            counter("process_restarts", "Restarts of a dispatcher process.", restarts),
        ]


def _merged_json(
    responses: Collection[MemberResponse], pool: str, shared: dict[str, list[str]]
) -> str:
    answers = [json.loads(each.body) for each in responses]
    return json.dumps(merge_json(answers, shared.get(answers[0].get("pool") or pool, ())))
