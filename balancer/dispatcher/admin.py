"""The admin port."""

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder

from balancer.dispatcher.dispatcher import Dispatcher
from balancer.dispatcher.metrics import Metrics


def admin_app(dispatcher: Dispatcher) -> web.Application:
    registry = CollectorRegistry()
    registry.register(Metrics(dispatcher))
    ProcessCollector(registry=registry)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    app = web.Application()
    app.router.add_get("/metrics", metrics)
    return app
