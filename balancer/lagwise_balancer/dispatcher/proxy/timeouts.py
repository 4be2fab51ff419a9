"""The timeouts of every version of HTTP: which side is being waited for, and for how long."""

from typing import Final

from lagwise_balancer.dispatcher.proxy.connection import ClientConnection
from lagwise_balancer.dispatcher.proxy.exchange import Exchange
from lagwise_balancer.dispatcher.proxy.failure import SLOW
from lagwise_balancer.dispatcher.proxy.gathering import KEPT_FOR
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.request import Refusal
from lagwise_balancer.dispatcher.proxy.transports import unread_bytes

SWEEP_INTERVAL: Final = 0.25
# Closing with input unread makes the kernel reset, which can cost the client its response.
LINGER_QUIET: Final = 2.0
LINGER_TOTAL: Final = 30.0
CONTINUE_TIMEOUT: Final = 0.5  # then we send 100 Continue for a backend that ignores Expect
IDLE_STREAM: Final = 10.0  # a stream of events or messages that is quiet for so long is no work


def check_reader(client: ClientConnection, options: ProxyOptions, quiet: float, age: float) -> None:
    """For a connection that is full, or closing."""
    unread = unread_bytes(client.transport)
    if unread != client.unread:
        client.unread = unread
        client.quiet_for = client.phase_for = 0.0
    elif age >= options.stall_timeout and (unread or client.transport.is_closing()):
        client.reset()
    elif client.closing and not unread and (quiet >= LINGER_QUIET or age >= LINGER_TOTAL):
        client.hang_up()


def check_exchange(exchange: Exchange, options: ProxyOptions, quiet: float) -> None:
    upstream, client, request = exchange.backend, exchange.client, exchange.request
    inference = exchange.inference
    if upstream is None:
        if inference is not None and inference.gathers and quiet >= options.stall_timeout:
            _refuse_stalled(exchange, options.stall_timeout)
        return  # connecting and the queue have timeouts of their own
    if exchange.body_size and upstream.upload_progressed():
        client.on_backend_progress()
        return
    if inference is not None and inference.reserved and quiet >= KEPT_FOR and upstream.writable:
        exchange.forget_body(inference)
    if quiet >= CONTINUE_TIMEOUT:
        upstream.on_silence()
        if exchange.awaits_continue():
            exchange.on_continue()
            client.on_backend_progress()
            return
    grpc_stream = client.call is not None and (client.status != 0 or not request.complete)
    if quiet >= IDLE_STREAM and (exchange.event_stream or grpc_stream):
        exchange.on_idle()
    if exchange.client_ended or exchange.backend_ended:
        limit = min(options.stall_timeout, options.stream_timeout)
    elif client.status or grpc_stream:
        limit = exchange.route.stream_timeout or options.stream_timeout
    elif request.complete:
        usual = options.response_timeout if inference is None else options.generation_timeout
        limit = exchange.route.response_timeout or usual
    else:
        limit = options.stall_timeout
    if quiet < limit:
        return
    if client.status == 101:
        client.drop()
    elif client.status or request.complete or not upstream.writable:
        exchange.on_failure(SLOW, f"silent for {limit:g} s")
    else:
        _refuse_stalled(exchange, limit)


def _refuse_stalled(exchange: Exchange, limit: float) -> None:
    exchange.refusal = Refusal(408, f"the body stalled for {limit:g} s")
    exchange.client.advance()
