"""The settings as the request path reads them: plain attributes, replaced whole by a reload."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from ssl import SSLContext
from typing import Final

from lagwise_balancer.common.linewriter import LineWriter
from lagwise_balancer.common.network import UNIX
from lagwise_balancer.dispatcher.proxy.certificates import Certificates
from lagwise_balancer.dispatcher.proxy.headers import (
    ACCEPT,
    AUTHORIZATION,
    HOP_BY_HOP,
    HeaderFilter,
)
from lagwise_balancer.dispatcher.proxy.values import ValueMatcher
from lagwise_balancer.scenario.serving import ProxyTable

# What a client says about itself or its job. We pass it on only from a trusted proxy.
CLIENT_CLAIMS: Final = (
    b"x-forwarded-for",
    b"x-forwarded-proto",
    b"x-forwarded-host",
    b"x-forwarded-port",
    b"x-real-ip",
    b"forwarded",
    b"lagwise-size",
    b"lagwise-value",
)


class ProxyOptions:
    def __init__(
        self,
        proxy: ProxyTable,
        mode: str,
        lookup_interval: float,
        private_fields: frozenset[bytes],
        listener_tls: Certificates | None,
        backend_tls: SSLContext,
        negotiating_tls: SSLContext,
        access_log: LineWriter | None,
    ) -> None:
        """`private_fields` are the response fields that are for the pool, not the client."""
        self.lookup_interval = lookup_interval
        self.via = (proxy.via or "").encode()
        self.redirects = mode == "redirect"
        self.asynchronous = mode == "async"
        self.listener_tls = listener_tls
        self.backend_tls = backend_tls
        self.negotiating_tls = negotiating_tls  # the same, but it may offer HTTP/2
        self.http2: bool = proxy.http2
        self.backend_http2: bool = proxy.backend_http2
        self.access_log = access_log
        self.trusted_proxies: list[IPv4Network | IPv6Network] = [
            ip_network(each) for each in proxy.trusted_proxies if each != UNIX
        ]
        self.trusts_unix_clients = UNIX in proxy.trusted_proxies
        self.identifies_requests: bool = proxy.request_id != "log"
        self.keeps_any_request_id: bool = proxy.request_id == "keep"

        self.size_header = (proxy.size_header or "").lower().encode()
        self.value_header = (proxy.value_header or "").lower().encode()
        self.has_routes = False
        self.value_rules = [ValueMatcher(rule) for rule in proxy.values]
        self.has_values = proxy.gives("value")
        # Read by us, and then relayed like any other.
        reserved = HOP_BY_HOP | frozenset([b"host", b"expect", b"lagwise-job", *CLIENT_CLAIMS])
        self.own_headers = list(
            {self.size_header, self.value_header} - reserved - {b"", ACCEPT, AUTHORIZATION}
        )
        self.request_filter = HeaderFilter(
            reserved | frozenset(self.own_headers), (ACCEPT, AUTHORIZATION), proxy.max_header_bytes
        )
        self.response_filter = HeaderFilter(HOP_BY_HOP | private_fields, (), proxy.max_header_bytes)

        self.max_header_bytes: int = proxy.max_header_bytes
        self.max_body_bytes: int = proxy.max_body_bytes
        self.max_job_size: float = proxy.max_job_size
        self.max_connections: int = proxy.max_connections
        self.max_in_flight: int = proxy.max_in_flight
        self.max_streams: int = proxy.max_streams

        self.idle_timeout: float = proxy.idle_timeout
        self.header_timeout: float = proxy.header_timeout
        self.connect_timeout: float = proxy.connect_timeout
        self.response_timeout: float = proxy.response_timeout
        self.generation_timeout: float = proxy.response_timeout  # for pools that read prompts
        self.stall_timeout: float = proxy.stall_timeout
        self.stream_timeout: float = proxy.stream_timeout
        self.pool_timeout: float = proxy.pool_timeout
        self.drain_delay: float = proxy.drain_delay
        self.drain_timeout: float = proxy.drain_timeout

        self.retries: int = proxy.retries
        self.retry_budget: float = proxy.retry_budget
