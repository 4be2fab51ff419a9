"""Reads the usual kind of head in one pass, without a callback or an object for each field.

A head is plain if it is whole, in HTTP/1.1 and in printable ASCII, has one space after each colon,
and frames its body by at most one Content-Length. That is a strict subset of what llhttp accepts.
Nothing is refused here: any other head is left untouched for llhttp, which judges it.
"""

from typing import Final

from mypy_extensions import i64

from lagwise_balancer.dispatcher.proxy.headers import (
    ACCEPT,
    AUTHORIZATION,
    HeaderFilter,
    Headers,
    number_in,
    spells,
)

AFTER_TARGET: Final = b" HTTP/1.1\r\n"
OK_LINE: Final = b"HTTP/1.1 200 OK\r\n"
REASON_AT: Final = 13  # in a status line
_METHODS: Final = [b"GET", b"POST", b"PUT", b"DELETE", b"PATCH", b"HEAD", b"OPTIONS"]
_TOKEN: Final = b"!#$%&'*+-.^_`|~0123456789abcdefghijklmnopqrstuvwxyz"  # RFC 9110, 5.6.2
_IS_TOKEN: Final = bytes([byte in _TOKEN + _TOKEN.upper() for byte in range(256)])
_FOR_LLHTTP: Final = frozenset([b"transfer-encoding", b"upgrade", b"proxy-connection"])
_NONE: Final[i64] = -1
_CR: Final = 13
_LF: Final = 10
_SPACE: Final = 32
_SLASH: Final = 47
_COLON: Final = 58
_DELETE: Final = 127


def method_at(data: bytes, start: i64) -> bytes:
    """Empty unless a common method, a space and a slash are there."""
    for method in _METHODS:
        end: i64 = start + len(method)
        if _has_at(data, start, method) and end + 1 < len(data):
            return method if data[end] == _SPACE and data[end + 1] == _SLASH else b""
    return b""


def target_end(data: bytes, start: i64) -> i64:
    """-1 unless the rest of the request line is plain."""
    end = _end_of_text(data, start, _SPACE + 1)
    return end if _has_at(data, end, AFTER_TARGET) else _NONE


def status_of(data: bytes) -> i64:
    """-1 unless a plain status line begins so."""
    if len(data) < REASON_AT or not data.startswith(b"HTTP/1.1 ") or data[REASON_AT - 1] != _SPACE:
        return -1
    return number_in(data, REASON_AT - 4, REASON_AT - 1)


def line_end(data: bytes, start: i64) -> i64:
    """Where the CRLF is. -1 if anything but printable ASCII comes first."""
    end = _end_of_text(data, start, _SPACE)
    return end if _is_crlf(data, end) else _NONE


def read_fields(data: bytes, start: i64, header_filter: HeaderFilter) -> Headers | None:
    """None unless they are plain. The empty line after them is at `start` plus their `size`."""
    headers = Headers(header_filter, b"")
    text = b""
    copied = at = start
    while not _is_crlf(data, at):
        colon = _end_of_token(data, at)
        value_at = colon + 2
        if colon == at or value_at >= len(data) or data[colon] != _COLON:
            return None
        end = line_end(data, value_at)
        if end < 0 or data[colon + 1] != _SPACE or data[value_at] == _SPACE:
            return None
        if colon - at == 5 and spells(data, at, b"close"):  # `Connection: close` would name it
            return None
        key = header_filter.key_at(data, at, colon)
        if key is not None:
            if key is ACCEPT or key is AUTHORIZATION:
                headers.note(key, data[value_at:end])
            elif _withhold(headers.withheld, key, data[value_at:end]):
                text, copied = _extended(text, data, copied, at), end + 2
            else:
                return None
        at = end + 2
    headers.text, headers.size = _extended(text, data, copied, at), at - start
    return headers


def length_of(headers: Headers) -> i64:
    """The Content-Length of plain fields, or -1 if there is none."""
    stated = headers.withheld.get(b"content-length")
    return _NONE if stated is None else number_in(stated, 0, len(stated))


def keeps_alive(headers: Headers) -> bool:
    """Of plain fields."""
    option = headers.withheld.get(b"connection")
    return option is None or not _is(option, b"close")


def _withhold(withheld: dict[bytes, bytes], key: bytes, value: bytes) -> bool:
    """Returns False if the field is not plain."""
    before = len(withheld)
    withheld[key] = value
    if len(withheld) == before or len(value) == 0 or value[-1] == _SPACE:
        return False
    if key == b"content-length":
        return number_in(value, 0, len(value)) >= 0
    if key == b"connection":
        return _is(value, b"keep-alive") or _is(value, b"close")
    return key not in _FOR_LLHTTP


def _extended(text: bytes, data: bytes, start: i64, end: i64) -> bytes:
    if end == start:
        return text
    return text + data[start:end] if len(text) else data[start:end]


def _is(value: bytes, lower: bytes) -> bool:
    return len(value) == len(lower) and spells(value, 0, lower)


def _is_crlf(data: bytes, at: i64) -> bool:
    length: i64 = len(data)
    if at < 0 or at + 1 >= length:
        return False
    first: i64 = data[at]
    second: i64 = data[at + 1]
    return first == _CR and second == _LF


def _has_at(data: bytes, start: i64, wanted: bytes) -> bool:
    length: i64 = len(wanted)
    if start + length > len(data):
        return False
    at: i64 = 0
    while at < length and data[start + at] == wanted[at]:
        at += 1
    return at == length


# In these two loops, the test for 0 lets the C compiler drop its own checks of the index.


def _end_of_text(data: bytes, at: i64, lowest: i64) -> i64:
    length: i64 = len(data)
    while 0 <= at < length:
        byte: i64 = data[at]
        if byte < lowest or byte >= _DELETE:
            break
        at += 1
    return at


def _end_of_token(data: bytes, at: i64) -> i64:
    length: i64 = len(data)
    is_token = _IS_TOKEN
    while 0 <= at < length:
        byte: i64 = data[at]
        if is_token[byte] == 0:
            break
        at += 1
    return at
