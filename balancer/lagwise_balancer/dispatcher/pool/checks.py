"""Active health checks: a GET, a gRPC call or, since any server takes one, just a connection."""

import asyncio
import itertools
import ssl
from dataclasses import replace

import aiohttp

from lagwise_balancer.common.connecting import open_connection
from lagwise_balancer.common.network import Address, describe_error, is_out_of_sockets
from lagwise_balancer.dispatcher.pool import http2_check
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.supervisor import HealthSupervisor
from lagwise_balancer.dispatcher.pool.tasks import BackendTasks, cancel_all

TICK = 0.25
CHECK_SPACING = 0.001  # seconds
CHECKS_AT_ONCE = 8


class CheckPacer:
    """Keeps the checks of all pools from coming at once, which would hold up the requests."""

    def __init__(self) -> None:
        self._backends = itertools.count()
        self._starting = asyncio.Semaphore(CHECKS_AT_ONCE)

    def offset(self, interval: float) -> float:
        """By which one more backend's checks are shifted, so that they spread over the interval."""
        return next(self._backends) * CHECK_SPACING % interval

    async def turn(self) -> None:
        """Only a few checks start in one turn of the event loop. Any number may be under way."""
        async with self._starting:
            await asyncio.sleep(0)


class HealthChecker:
    def __init__(
        self, supervisor: HealthSupervisor, session: aiohttp.ClientSession, pacer: CheckPacer
    ) -> None:
        self._supervisor = supervisor
        self._session = session
        self._pacer = pacer
        self._checks = BackendTasks()
        self._ticking = asyncio.create_task(self._keep_ticking())

    def configure(self, tls: ssl.SSLContext, negotiating_tls: ssl.SSLContext) -> None:
        self._tls, self._negotiating_tls = tls, negotiating_tls
        for backend in self._supervisor.pool.backends:
            if backend not in self._checks:
                self._checks.start(backend, self._keep_checking(backend))

    def remove(self, backend: Backend) -> None:
        self._checks.stop(backend)

    async def close(self) -> None:
        await cancel_all(self._ticking)
        await self._checks.close()

    async def _keep_ticking(self) -> None:
        """Counts ticks rather than seconds, so a stall of our own makes no backend look frozen."""
        while True:
            await asyncio.sleep(TICK)
            self._supervisor.on_tick(TICK)

    async def _keep_checking(self, backend: Backend) -> None:
        health = backend.health
        if health.awaits_first_check:
            await self._check(backend)
        offset = self._pacer.offset(health.rules.interval)
        while True:
            await asyncio.sleep(health.rules.interval + offset)
            offset = 0.0
            in_use, health.in_use = health.in_use, False
            # Good answers to real requests prove more than a connection would.
            if not health.responses_prove_health() or health.misses or not (in_use and health.up):
                await self._check(backend)

    async def _check(self, backend: Backend) -> None:
        await self._pacer.turn()
        try:
            async with asyncio.timeout(backend.health.rules.timeout):
                problem = await self._ask(backend)
        except (aiohttp.ClientError, OSError) as error:
            if backend.health.awaits_first_check or not is_out_of_sockets(error):
                fault = f"its check failed ({describe_error(error)})"
                self._supervisor.on_check(backend, fault, reachable=False)
        else:
            problem = problem and f"its check failed ({problem})"
            self._supervisor.on_check(backend, problem, reachable=True)

    async def _ask(self, backend: Backend) -> str | None:
        """What is wrong with its answer, if anything."""
        rules, tls = backend.health.rules, self._negotiating_tls
        address = replace(backend.address, port=rules.port or backend.address.port)
        headers = {**rules.headers, "Host": rules.host or address.authority}
        if rules.grpc_service is not None:
            return await http2_check.grpc_fault(address, tls, rules.grpc_service, headers)
        if rules.path is None:
            (await open_connection(asyncio.Protocol(), address, tls)).close()
            return None
        if address.h2c and rules.port is None:  # another port is for plain probes
            status = (await http2_check.ask(address, tls, rules.path, headers, None)).status
        else:
            status = await self._get(address, rules.path, headers)
        return None if rules.accepts(status) else f"status {status}"

    async def _get(self, address: Address, path: str, headers: dict[str, str]) -> int:
        async with self._session.get(
            address.http1_url + path,
            headers=headers,
            ssl=self._tls,
            server_hostname=address.tls_name,
            allow_redirects=False,
        ) as response:
            return response.status
