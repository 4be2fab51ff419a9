"""How HTTP/1.1 writes messages."""

from http import HTTPStatus

from lagwise_balancer.dispatcher.pool.lease import Endpoint, Fields
from lagwise_balancer.dispatcher.proxy.failure import own_body
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.http1.plain import OK_LINE
from lagwise_balancer.dispatcher.proxy.request import Request


def request_head(request: Request, endpoint: Endpoint, added: Fields) -> bytes:
    host = request.host
    if host is None:
        host = endpoint.address.authority.encode()
    lines = request.headers.lines()
    if added:
        lines += _lines(added)
    return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (request.method, request.target, host, lines)


def status_line(status: int, reason: bytes) -> bytes:
    return (
        OK_LINE if status == 200 and reason == b"OK" else b"HTTP/1.1 %d %b\r\n" % (status, reason)
    )


def with_headers(before: bytes, headers: Headers, after: bytes) -> bytes:
    """The relayed fields between two other pieces."""
    return b"%b%b%b" % (before, headers.lines(), after)


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def last_chunk(trailers: Headers | None) -> bytes:
    return b"0\r\n\r\n" if trailers is None else b"0\r\n%b\r\n" % trailers.lines()


def own_response(
    status: int, cause: str, fields: Fields, connection: bytes, head_only: bool
) -> bytes:
    title = f"{status} {HTTPStatus(status).phrase}"
    body = own_body(status, cause)
    head = (
        f"HTTP/1.1 {title}\r\nContent-Type: text/plain; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\n"
    )
    return head.encode() + _lines(fields) + connection + b"\r\n" + (b"" if head_only else body)


def _lines(fields: Fields) -> bytes:
    return b"".join([b"%b: %b\r\n" % (name, value) for name, value in fields])
