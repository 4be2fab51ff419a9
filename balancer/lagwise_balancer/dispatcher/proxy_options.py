"""Turns a dispatcher's settings into what the request path reads."""

from lagwise_balancer.dispatcher import tls
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.logs import open_access_log
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.socket_checks import check_listeners
from lagwise_balancer.protocol.gauges import ORCA_HEADERS
from lagwise_balancer.protocol.tokens import require_token


def read_options(config: DispatcherConfig) -> ProxyOptions:
    """Opens the files that the settings name."""
    require_token(config.admin, config.token, "the admin port")
    proxy = config.proxy
    check_listeners(config.listen, proxy)
    options = ProxyOptions(
        proxy,
        config.mode,
        config.lookup_interval,
        frozenset(ORCA_HEADERS if config.reads_load_headers else ()),
        tls.listener_certificates(proxy),
        tls.backend_context(proxy),
        tls.backend_context(proxy, offer_http2=proxy.backend_http2),
        open_access_log(proxy.access_log),
    )
    options.has_values |= any(route.value is not None for route in config.routes)
    options.has_routes = bool(config.routes)
    if not config.states_response_timeout:  # a generation is silent until its end, unless streamed
        options.generation_timeout = max(proxy.response_timeout, proxy.stream_timeout)
    return options
