"""Checks a client's request, and rewrites it for the backend."""

from typing import Final
from urllib.parse import quote_from_bytes, unquote_to_bytes

from mypy_extensions import mypyc_attr

from lagwise_balancer.common.network import UNIX
from lagwise_balancer.dispatcher.pool.lease import Fields, LiveRequest
from lagwise_balancer.dispatcher.proxy.forwarding import ClientIdentity
from lagwise_balancer.dispatcher.proxy.headers import HeaderFilter, Headers, number_in, values_in
from lagwise_balancer.dispatcher.proxy.https_redirect import https_url, is_acme_challenge
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.request_id import identify
from lagwise_balancer.dispatcher.proxy.request_parts import cookies_named, parameter_named
from lagwise_balancer.dispatcher.proxy.special_headers import split_absolute_target, take_a_hop
from lagwise_balancer.dispatcher.proxy.values import ValueMatcher, first_for_path, first_match
from lagwise_balancer.model.routes import route_of
from lagwise_balancer.protocol.headers import (
    JOB_PARAMETER,
    MAX_AMOUNT,
    RESERVED_NAME,
    SIZE_HEADER,
    VALUE_HEADER,
    parse_amount,
)

IDEMPOTENT: Final = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])
# `in` finds a number in bytes several times as fast as it finds bytes.
_COMMA: Final = ord(",")
_SLASH: Final = ord("/")
_PERCENT: Final = ord("%")
_UNDERSCORE: Final = ord("_")
_RESERVED: Final = RESERVED_NAME.encode()
BODY_BUFFER: Final = 65536  # bytes of a body: held while connecting, and kept for a retry
_NO_HEADERS: Final = Headers(HeaderFilter(frozenset(), (), 0))
_SIZE: Final = SIZE_HEADER.encode()
_VALUE: Final = VALUE_HEADER.encode()


class Refusal(Exception):
    """`cause` goes to the client, and must hold none of its text."""

    def __init__(self, status: int, cause: str, fields: Fields | None = None) -> None:
        super().__init__(cause)
        self.fields = fields
        self.status = status
        self.cause = cause


def headers_too_large(options: ProxyOptions) -> Refusal:
    return Refusal(431, f"the limit is {options.max_header_bytes} bytes")


def body_too_large(options: ProxyOptions) -> Refusal:
    return Refusal(413, f"the limit on a body is {options.max_body_bytes} bytes")


@mypyc_attr(acyclic=True, free_list_len=1)
class Request(LiveRequest):
    def __init__(self, method: bytes, target: bytes, version: str, keep_alive: bool) -> None:
        self.method = method
        self.received_target = target  # a route may change the next two
        self.target = target
        self.path = target  # with the query, but without the host of an absolute target
        self.version = version
        self.is_http10 = version != "1.1"  # or older. HTTP/2's side resets it
        self.keep_alive = keep_alive
        self.host: bytes | None = None
        self.client = ""
        self.request_id = b""
        self.secure = False
        self.headers = _NO_HEADERS  # the other fields to relay, once it is prepared
        # The host and the other fields as they were, if a route has changed any.
        self.before_route: tuple[bytes | None, list[bytes]] | None = None
        self.trailers: Headers | None = None
        self.complete = False  # whether all of it has arrived
        self.has_body = False
        self.length = 0  # of a body that is not chunked
        self.chunked = False
        self.expects_continue = False
        self.upgrade = False
        self.opens_stream = False
        self.logs_in_connection = False
        self.takes_trailers = False  # it said `TE: trailers`
        self.size = -1.0  # not given
        self.value = -1.0  # until it is prepared
        self.demand = None
        self.value_rule = ""  # the name of the rule that gave the value
        self.rules_but_for_path: list[ValueMatcher] | None = None  # those that match all else

    @property
    def header_pieces(self) -> list[bytes]:
        return self.headers.pieces

    def prepare(
        self, headers: Headers, wants_upgrade: bool, identity: ClientIdentity, options: ProxyOptions
    ) -> None:
        """Raises Refusal if the request must not reach a backend."""
        withheld = headers.withheld
        host = withheld.get(b"host")
        if self.is_http10 and self.version != "1.0":
            raise Refusal(505, "use HTTP/1.1 or HTTP/1.0")
        if self.method == b"CONNECT":
            raise Refusal(501, "this is a reverse proxy, which does not CONNECT")
        if (host is None and not self.is_http10) or (host is not None and _COMMA in host):
            raise Refusal(400, "send exactly one Host header")
        if self.target[0] != _SLASH and self.target != b"*":
            host = self._read_absolute_target()
        if identity.https_port and not identity.came_by_https(headers):
            self._redirect_to_https(host, identity.https_port)
        if _is_reserved(self.target):
            raise Refusal(403, f"paths under /{RESERVED_NAME} are not proxied")
        if self.method in (b"OPTIONS", b"TRACE") and not take_a_hop(headers):
            raise Refusal(200 if self.method == b"OPTIONS" else 501, "Max-Forwards ends here")
        if len(withheld) > (b"host" in withheld):
            self._read_withheld(headers, wants_upgrade, identity, options)
        if self.value < 0.0:
            self._value_by_rule(headers, options)
        if options.asynchronous:
            headers.put(b"Prefer", b"respond-async")
        if len(options.via):
            headers.put(b"Via", b"%b %b" % (self.version.encode(), options.via))
        if options.identifies_requests:
            self.request_id = identify(headers, options.keeps_any_request_id or identity.trusted)
        self.opens_stream = self.upgrade or (headers.accepts_events and self.method == b"GET")
        self.logs_in_connection = headers.logs_in_connection
        identity.add_forwarding_headers(headers, host)
        self.host, self.headers = host, headers
        self.client, self.secure = identity.host, identity.secure

    def route(self) -> bytes:
        return route_of(self.method, self.path)

    def is_secure(self) -> bool:
        return self.secure

    def part(self, kind: str, name: bytes) -> bytes | None:
        if kind == "header":
            if name == b"host":
                return self.host if self.before_route is None else self.before_route[0]
            return b", ".join(self._client_values(name)) or None
        if kind == "cookie":
            cookies = self.cookies(name)
            return cookies[0] if cookies else None
        if kind == "query":
            return parameter_named(name, self.path)
        if kind == "path":
            return self.path.partition(b"?")[0]
        return None if self.client == UNIX else self.client.encode()

    def cookies(self, name: bytes) -> list[bytes]:
        return cookies_named(name, self._client_values(b"cookie"))

    def fits_buffer(self) -> bool:
        return not self.chunked and self.length <= BODY_BUFFER

    def revalue(self, normalised_path: bytes) -> None:
        """Or `/dear/../cheap` would get the value of a path that it does not reach."""
        if self.rules_but_for_path is not None:
            self._take_value(first_for_path(self.rules_but_for_path, normalised_path))

    def _client_values(self, name: bytes) -> list[bytes]:
        pieces = self.header_pieces if self.before_route is None else self.before_route[1]
        return values_in(pieces, name)

    def _read_absolute_target(self) -> bytes:
        """Returns its host, which replaces the Host header (RFC 9112, 3.2.2)."""
        parts = split_absolute_target(self.target)
        if parts is None:
            raise Refusal(400, "the target must be a path, or an HTTP URL with no user name")
        host, rest = parts
        self.path = rest if rest.startswith(b"/") else b"/" + rest
        return host

    def _redirect_to_https(self, host: bytes | None, port: int) -> None:
        """Lets a certificate authority's challenge through, since HTTPS may not work yet."""
        only_reads = self.method in (b"GET", b"HEAD")
        if only_reads and is_acme_challenge(self.path):
            return
        url = https_url(host or b"", self.path, port)
        if url is None:
            raise Refusal(400, "send a host name in the Host header")
        # After a 301 a client may turn a POST into a GET, but not after a 308.
        raise Refusal(301 if only_reads else 308, "use HTTPS", [(b"Location", url)])

    def _read_withheld(
        self, headers: Headers, wants_upgrade: bool, identity: ClientIdentity, options: ProxyOptions
    ) -> None:
        withheld = headers.withheld
        self.takes_trailers = b"te" in withheld and b"trailers" in withheld[b"te"].lower()
        if b"transfer-encoding" in withheld:
            self.chunked = headers.is_chunked()
            if not self.chunked or self.is_http10:
                raise Refusal(400, "Transfer-Encoding needs HTTP/1.1 and must end in chunked")
        stated = withheld.get(b"content-length")
        length = 0 if stated is None else _length_in(stated)
        if length > options.max_body_bytes:
            raise body_too_large(options)
        self.length, self.has_body = length, self.chunked or length > 0

        for name in options.own_headers:
            headers.relay(name)
        headers.drop_connection_options()
        headers.put_framing()
        expect = withheld.get(b"expect")
        if expect is not None:
            self.expects_continue = expect.lower() == b"100-continue" and not self.is_http10
            if self.expects_continue:
                headers.relay(b"Expect")
        if wants_upgrade:
            self._offer_upgrade(headers)
        size_header = options.size_header or (b"lagwise-size" if identity.trusted else b"")
        value_header = options.value_header or (b"lagwise-value" if identity.trusted else b"")
        self.size = _take_amount(headers, size_header, _SIZE, options.max_job_size, self.size)
        self.value = _take_amount(headers, value_header, _VALUE, MAX_AMOUNT, self.value)

    def _value_by_rule(self, headers: Headers, options: ProxyOptions) -> None:
        rules = options.value_rules
        if not rules:
            self.value = 1.0
        elif options.has_routes:
            fitting = [rule for rule in rules if rule.fits(self.method, headers)]
            self.rules_but_for_path = fitting
            self._take_value(first_for_path(fitting, self.path))
        else:
            self._take_value(first_match(rules, self.method, self.path, headers))

    def _take_value(self, rule: ValueMatcher | None) -> None:
        if rule is None:
            self.value, self.value_rule = 1.0, ""
        else:
            self.value, self.value_rule = rule.value, rule.name

    def _offer_upgrade(self, headers: Headers) -> None:
        protocols = headers.withheld.get(b"upgrade", b"")
        # HTTP inside a tunnel would pass our checks unseen, so such an upgrade is declined here.
        names = protocols.lower()
        carries_http = b"h2" in names or b"http" in names or b"tls" in names
        if not self.is_http10 and not self.has_body and not carries_http:
            self.upgrade = True
            headers.put(b"Connection", b"Upgrade")
            headers.put(b"Upgrade", protocols)


def redirect_url(backend_url: str, target: bytes, job_name: bytes) -> bytes:
    """The job's name goes in the query, since a redirected client adds no header of ours."""
    if not target.startswith(b"/"):  # only a path may follow the backend's address
        target = b"/"
    path = quote_from_bytes(target.partition(b"#")[0], safe="/?%:@!$&'()*+,;=")
    joint = "&" if "?" in path else "?"
    return f"{backend_url}{path}{joint}{JOB_PARAMETER}=".encode() + job_name


def _is_reserved(target: bytes) -> bool:
    """True for any path with the reserved name in it, which leaves no spelling to get past."""
    if _UNDERSCORE not in target and _PERCENT not in target:
        return False
    path = target.split(b"?", 1)[0]
    for _ in range(3):  # a backend behind another proxy may decode more than once
        if _PERCENT in path:
            path = unquote_to_bytes(path)
    return b"/" + _RESERVED in path.lower().replace(b"\\", b"/")


def _length_in(stated: bytes) -> int:
    """The parser has checked that these are digits."""
    length = number_in(stated, 0, len(stated))
    if length >= 0:
        return length
    return int(stated.lstrip(b"0") or b"0")


def _take_amount(
    headers: Headers, header: bytes, relay_as: bytes, limit: float, default: float
) -> float:
    text = headers.withheld.get(header) if header else None
    if text is None:
        return default
    try:
        amount = parse_amount(text, limit)
    except ValueError:
        raise Refusal(400, f"{header.decode()} must be a number from 0 to {limit:g}") from None
    headers.put(relay_as, text)
    return amount
