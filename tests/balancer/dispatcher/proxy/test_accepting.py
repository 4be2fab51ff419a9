import asyncio
import socket
from contextlib import ExitStack

import uvloop

from lagwise.dispatching import ServeOptions, read_config
from lagwise_balancer.dispatcher.pool.lease import Pool
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.listener import Listener
from lagwise_balancer.dispatcher.proxy_options import read_options


def test_waiting_clients_are_accepted_several_to_a_turn():
    """One at a time, 24 clients would take 24 turns of the event loop."""
    options = read_options(read_config(ServeOptions(None, {}, ["http://127.0.0.1:1"])))
    listener = Listener(Pool(), options, ProxyCounters(None))

    async def run():
        listening = socket.create_server(("127.0.0.1", 0))
        address = listening.getsockname()
        await listener.open(listening)
        with ExitStack() as clients:
            for _ in range(24):
                clients.enter_context(socket.create_connection(address))
            for _ in range(8):
                await asyncio.sleep(0)
            accepted = len(listener.clients)
            await listener.close()
        return accepted

    assert uvloop.run(run()) == 24
