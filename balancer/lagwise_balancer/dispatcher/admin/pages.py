"""The admin port's open pages. They change nothing, and tell no more than the metrics do."""

import time
from dataclasses import asdict
from pathlib import Path

from aiohttp import web

from lagwise_balancer.common.monitoring import LoopLag, MetricsPage
from lagwise_balancer.dispatcher.admin.forecast import Forecast
from lagwise_balancer.dispatcher.admin.json_pages import json_page
from lagwise_balancer.dispatcher.admin.metrics import metrics
from lagwise_balancer.dispatcher.admin.prompts import prompt_status
from lagwise_balancer.dispatcher.admin.selection import selected_pool
from lagwise_balancer.dispatcher.admin.status import (
    backend_statuses,
    peer_statuses,
    pool_summaries,
    present_backends,
    queue_status,
)
from lagwise_balancer.dispatcher.control import Control
from lagwise_balancer.dispatcher.pool_control import PoolControl

ASSETS = Path(__file__).with_name("assets")
OPEN_PATHS = (
    "/",
    "/status.js",
    "/status.css",
    "/status",
    "/metrics",
    "/targets",
    "/healthz",
    "/readyz",
)
CONTENT_SECURITY_POLICY = {
    "Content-Security-Policy": "default-src 'self' data:; frame-ancestors 'none'"
}


def open_pages(control: Control, forecast: Forecast, lag: LoopLag) -> list[web.RouteDef]:
    def selected_or_all(request: web.Request) -> list[PoolControl]:
        """The top-level pool is the first, if there is one."""
        if "pool" in request.query:
            return [selected_pool(request, control)]
        return [*control.pools.values()]

    def asset(path: str, name: str) -> web.RouteDef:
        async def send(_: web.Request) -> web.FileResponse:
            return web.FileResponse(ASSETS / name, headers=CONTENT_SECURITY_POLICY)

        return web.get(path, send)

    async def status(request: web.Request) -> web.Response:
        shown = selected_or_all(request)[0]
        prediction, times = forecast.of(shown.config), shown.counters.responses
        pool, prompts = shown.pool, {}
        if pool.picker.reads_prompts:
            prompts["llm"] = (
                vars(prompt_status(each, pool))
                for each in present_backends(pool)
                if pool.picker.reads_prompts  # the policy may be switched meanwhile
            )
        return await json_page(
            {
                "format": 1,
                "time": time.monotonic(),
                "pool": shown.name,
                "policy": shown.config.policy.name,
                "uses_acks": shown.config.system.feedback.uses_links,
                "theory": prediction and asdict(prediction),
                "requests": sum(times.counts),
                "response_seconds": times.total,
                "errors": shown.counters.errors,
                "backends": backend_statuses(pool),
                "peers": [asdict(each) for each in peer_statuses(control.peers)],
                "pools": pool_summaries(control),
                **queue_status(shown.holder),
                **prompts,
            }
        )

    async def targets(request: web.Request) -> web.Response:
        """The workers, in the form of Prometheus's HTTP service discovery."""
        workers = {
            backend.url: backend.address  # once, even if it is in two pools
            for each in selected_or_all(request)
            if each.config.system.feedback.uses_links
            for backend in each.pool.backends
            if not backend.address.is_unix
        }
        return await json_page(
            {
                "targets": [str(address)],
                "labels": {"backend": url, "__scheme__": url.partition(":")[0]},
            }
            for url, address in workers.items()
        )

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(request: web.Request) -> web.Response:
        """One pool that is down on every replica must not take the others out of service."""
        can_serve = any(each.pool.rotation.can_serve() for each in selected_or_all(request))
        if control.listener.stopping or not can_serve:
            raise web.HTTPServiceUnavailable(text="draining, or no backend is available\n")
        return web.Response(text="ok\n")

    return [
        asset("/", "status.html"),
        asset("/status.js", "status.js"),
        asset("/status.css", "status.css"),
        web.get("/status", status),
        web.get("/metrics", MetricsPage(lambda: metrics(control, forecast), lag).serve),
        web.get("/targets", targets),
        web.get("/healthz", health),
        web.get("/readyz", readiness),
    ]
