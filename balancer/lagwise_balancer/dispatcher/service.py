"""Puts a running dispatcher together."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing

from aiohttp import web

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.listening import bound
from lagwise_balancer.common.monitoring import LoopLag
from lagwise_balancer.common.network import listen
from lagwise_balancer.common.running import Running
from lagwise_balancer.dispatcher.admin.api import admin_app
from lagwise_balancer.dispatcher.admin.forecast import Forecast
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.config_checks import check_pools
from lagwise_balancer.dispatcher.control import Control
from lagwise_balancer.dispatcher.feedback.peers.group import serving_siblings
from lagwise_balancer.dispatcher.pool.lease import Pool
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.listener import Listener
from lagwise_balancer.dispatcher.proxy_options import read_options
from lagwise_balancer.dispatcher.session import open_session

log = logging.getLogger("lagwise")


@asynccontextmanager
async def dispatch(
    config: DispatcherConfig, read_again: Callable[[], DispatcherConfig] | None = None
) -> AsyncIterator[Running]:
    """Runs the dispatcher. Its addresses are the first listener, the admin port, and the rest."""
    check_pools(config)
    options = read_options(config)
    async with AsyncExitStack() as stack:
        if config.member is None:
            (sockets,), _ = stack.enter_context(bound(config.listen, config.proxy.has_certificate))
        else:
            sockets = [stack.enter_context(socket.socket(fileno=n)) for n in config.member.sockets]
        admin_socket, admin_address = listen(config.admin)
        stack.enter_context(admin_socket)

        listener = Listener(Pool(), options, ProxyCounters(config.service_time))
        session = await stack.enter_async_context(open_session())
        control = Control(config, listener, session)
        stack.push_async_callback(control.close)
        await control.start()

        lag = stack.enter_context(closing(LoopLag()))
        app = admin_app(control, stack.enter_context(closing(Forecast())), lag)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        stack.push_async_callback(control.peers.publisher.close)  # its links would hold that up
        await web.SockSite(runner, admin_socket).start()
        if config.siblings is not None:
            await stack.enter_async_context(
                serving_siblings(config.siblings, control.peers.publisher)
            )
        first, *others = await listener.accept_on(sockets, config.listen)
        stack.push_async_callback(listener.close)

        yield Running(
            [first, admin_address, *others],
            listener.drain,
            read_again and (lambda: reload_with(control.reload, read_again, control.reloads)),
            lambda: _reopen_log(listener),
        )


def _reopen_log(listener: Listener) -> None:
    if (access_log := listener.context.options.access_log) is not None:
        access_log.reopen()


async def reload_with(
    take: Callable[[DispatcherConfig], Awaitable[None]],
    read_again: Callable[[], DispatcherConfig],
    counts: dict[str, int],
) -> None:
    try:
        await take(await asyncio.to_thread(read_again))
    except InputError as error:
        counts["failed"] += 1
        log.error("not reloaded, so the old settings stay: %s", error)
    except (Exception, SystemExit):  # reading a file runs the user's own policy, which may exit
        counts["failed"] += 1
        log.exception("not reloaded, so the old settings stay: an unexpected error")
    else:
        counts["ok"] += 1
        log.info("reloaded")
