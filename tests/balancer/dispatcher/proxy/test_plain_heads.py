"""A plain head skips llhttp, so the proxy must make of it exactly what it makes of it by llhttp."""

import re
from functools import cache
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise.dispatching import ServeOptions, read_config
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.pool.lease import Endpoint, Pool
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.http1.client import Client
from lagwise_balancer.dispatcher.proxy.http1.framing import request_head
from lagwise_balancer.dispatcher.proxy.http1.upstream import Upstream
from lagwise_balancer.dispatcher.proxy.reuse import ReuseRules
from lagwise_balancer.dispatcher.proxy.streams import Connector
from lagwise_balancer.dispatcher.proxy.writing import WriteBatch
from lagwise_balancer.dispatcher.proxy_options import read_options

ENDPOINT = Endpoint(Address.parse("127.0.0.1:1"))
SETTINGS = [
    {},
    {"trusted_proxies": ["127.0.0.1"], "via": "edge", "size_header": "Cost", "request_id": "log"},
    {"max_header_bytes": 1024, "max_body_bytes": 4, "value_header": "Close"},
]
REQUEST = (
    b"POST /a?b HTTP/1.1\r\nHost: h\r\nA: b\r\nConnection: close\r\nContent-Length: 02\r\n\r\nok"
)
RESPONSE = b"HTTP/1.1 200 OK\r\nA: b\r\nConnection: keep-alive\r\nContent-Length: 02\r\n\r\nok"


class Transport:
    def __init__(self):
        self.written = b""

    def write(self, data):
        self.written += data

    def writelines(self, pieces):
        self.written += b"".join(pieces)

    def get_extra_info(self, name):
        return ("127.0.0.1", 1) if name == "peername" else None


@cache
def context(variant):
    dotted = {f"proxy.{key}": value for key, value in SETTINGS[variant].items()}
    options = read_options(read_config(ServeOptions(None, dotted, [ENDPOINT.url])))
    return ProxyContext(Pool(), Connector(), options, ProxyCounters(None))


def client_after(packets, variant=0):
    client = Client(context(variant), set())
    client.connection_made(Transport())
    client.advancing = True  # so that it only reads
    for packet in packets:
        client.data_received(packet)
    return client


def read_requests(packets, variant=0):
    client = client_after(packets, variant)
    found = [client.last_request, client.held_back, client.uploading is None]
    for exchange in client.exchanges:
        request, refusal = exchange.request, exchange.refusal
        if refusal is not None:
            found.append((refusal.status, refusal.cause))
            continue
        found += [request_head(request, ENDPOINT, []), b"".join(exchange.body)]
        found += [request.header_pieces, request.complete, request.keep_alive, request.length]
        found += [request.opens_stream, request.logs_in_connection, request.expects_continue]
        found += [request.size, request.value, request.takes_trailers, request.headers.size]
    return found


def upstream_after(packets, by_llhttp, variant=0, method=b"GET"):
    client = client_after([method + b" / HTTP/1.1\r\nHost: h\r\n\r\n"], variant)
    (exchange,) = client.exchanges
    upstream = Upstream(ENDPOINT, client.context.options, [], ReuseRules(), WriteBatch())
    upstream.expects_plain = not by_llhttp
    upstream.begin(exchange, exchange.request, [], 0.0)
    for packet in packets:
        if not (upstream.fault or upstream.complete):
            upstream.data_received(packet)
    return upstream, client.transport.written


def read_response(*arguments):
    upstream, written = upstream_after(*arguments)
    return written, upstream.fault, upstream.complete, upstream.reusable, upstream.rules.stated


def cut(data, cuts):
    places = sorted({0, len(data), *(int(each * len(data)) for each in cuts)})
    return [data[start:end] for start, end in pairwise(places)]


def mostly(usual, *others):
    return st.sampled_from([*usual] * (1 + 8 * len(others) // len(usual)) + [*others])


FIELDS = mostly(
    [
        *(b"Cookie: a=b; c", b"X: y ", b"x: y: z", b"Empty: ", b"Hosts: 1", b"Max-Forwards: 1"),
        *(b"Accept: text/event-stream", b"ACCEPT: */*", b"Authorization: NTLM a", b"TE: trailers"),
        *(b"Connection: keep-alive", b"connection: CLOSE", b"Keep-Alive: timeout=5", b"Cost: 2"),
        *(b"X-Forwarded-For: 1.2.3.4", b"Lagwise-Value: 3", b"Expect: 100-continue"),
        *(b"Close: 1", b"Long: " + b"x" * 980, b"Content-Type: text/event-stream"),
    ],
    *(b"Transfer-Encoding: chunked", b"transfer-encoding: gzip", b"Content-Length: 2", b"Host: b"),
    *(b"Connection: x", b"Connection: close, x", b"Connection: Upgrade\r\nUpgrade: websocket"),
    *(b"Proxy-Connection: close", b"X:y", b"X:  y", b"X: \ty", b"X : y", b" folded", b": y"),
    *(b"X: a\nY: b", b"X: a\rb", b"X: \x00", b"X: \xe9", b"TE: ", b"Keep-Alive: timeout=5 "),
)
LENGTHS = mostly(
    [b"Content-Length: 2", b"content-length: 0", b"CONTENT-LENGTH: 005", b"No: length"],
    *(b"Content-Length: " + each for each in (b"+2", b"2 ", b"2, 2", b"", b"9" * 15, b"9" * 20)),
)
BODIES = mostly([b"", b"ok", b"12345"], b"ok\r\n", b"2\r\nok\r\n0\r\n\r\n", RESPONSE)
REQUEST_LINES = mostly(
    [b"%b /a?b#c HTTP/1.1\r\nHost: h" % each for each in (b"GET", b"PUT", b"HEAD", b"OPTIONS")],
    *(b"GET / HTTP/1.0", b"GET / HTTP/1.1", b"\r\nGET /_lagwise HTTP/1.1\r\nHost: h"),
    *(b"GETS / HTTP/1.1\r\nHost: h", b"GET http://a/ HTTP/1.1\r\nHost: h"),
)
STATUS_LINES = mostly(
    [b"HTTP/1.1 200 OK", b"HTTP/1.1 404 Not Found", b"HTTP/1.1 999 ", b"HTTP/1.1 205  x "],
    *(b"HTTP/1.0 200 OK", b"HTTP/1.1 200", b"HTTP/1.1 204 No", b"HTTP/1.1 304 No"),
    *(b"HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK", b"HTTP/1.1 099 Low"),
)
CUTS = st.lists(st.floats(0, 1), max_size=2)
VARIANTS = st.sampled_from(range(len(SETTINGS)))


@st.composite
def messages(draw, first_lines):
    fields = draw(st.lists(FIELDS, max_size=5))
    fields.insert(draw(st.integers(0, len(fields))), draw(LENGTHS))
    return b"\r\n".join([draw(first_lines), *fields, b"", draw(BODIES)])


def mutations(message):
    """Each byte left out, replaced by each other byte, and with each byte before it."""
    for at in range(len(message)):
        yield message[:at] + message[at + 1 :]
        for byte in range(256):
            yield message[:at] + bytes([byte]) + message[at + 1 :]
            yield message[:at] + bytes([byte]) + message[at:]


def test_plain_messages_are_relayed_without_a_parser():
    client = client_after([REQUEST[:-1], REQUEST[-1:]])
    (exchange,) = client.exchanges
    assert request_head(exchange.request, ENDPOINT, []) == (
        b"POST /a?b HTTP/1.1\r\nHost: h\r\nA: b\r\nContent-Length: 02\r\n"
        b"X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Proto: http\r\nX-Forwarded-Host: h\r\n\r\n"
    )
    assert (exchange.body, exchange.request.complete, client.parser) == ([b"o", b"k"], True, None)
    upstream, written = upstream_after([RESPONSE], by_llhttp=False)
    assert written == b"HTTP/1.1 200 OK\r\nA: b\r\nContent-Length: 02\r\n\r\nok"
    assert (upstream.complete, upstream.reusable, upstream.parser) == (True, True, None)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.lists(messages(REQUEST_LINES), min_size=1, max_size=3), CUTS, VARIANTS)
def test_requests_are_read_as_llhttp_reads_them(sent, cuts, variant):
    packets = cut(b"".join(sent), cuts)
    # With a packet's end after each method, no head is whole.
    by_llhttp = [piece for packet in packets for piece in re.split(rb"(?= /)", packet) if piece]
    assert read_requests(packets, variant) == read_requests(by_llhttp, variant)


@pytest.mark.slow
@settings(max_examples=600)
@given(messages(STATUS_LINES), CUTS, VARIANTS, mostly([b"GET"], b"HEAD"))
def test_responses_are_read_as_llhttp_reads_them(data, cuts, variant, method):
    packets = cut(data, cuts)
    ours, llhttps = (read_response(packets, way, variant, method) for way in (False, True))
    assert ours == llhttps


@pytest.mark.slow
def test_no_change_of_one_byte_makes_a_request_differ():
    for data in mutations(REQUEST):
        if client_after([data]).parser is None:
            assert read_requests([data]) == read_requests([data[:1], data[1:]]), data


@pytest.mark.slow
def test_no_change_of_one_byte_makes_a_response_differ():
    for data in mutations(RESPONSE):
        assert read_response([data], False) == read_response([data], True), data
