"""Header sections and body framing, in either direction."""

from http import HTTPStatus
from typing import Final

# Never relayed as they came: hop-by-hop fields (RFC 9110, 7.6.1), and framing, which we restate.
HOP_BY_HOP: Final = frozenset(
    [
        b"connection",
        b"content-length",
        b"keep-alive",
        b"proxy-authenticate",
        b"proxy-authorization",
        b"proxy-connection",
        b"te",
        b"transfer-encoding",
        b"upgrade",
    ]
)


class Head:
    """The fields of one header or trailer section. Those in `withheld` go to `held` instead."""

    def __init__(self, withheld: frozenset[bytes], limit: int) -> None:
        self.limit = limit  # in bytes; past it, fields are only counted
        self.withheld = withheld
        self.pieces: list[bytes] = []  # name, ": ", value and line end of each field that came
        self.held: dict[bytes, bytes] = {}
        self.size = 0

    def add(self, name: bytes, value: bytes) -> None:
        self.size += len(name) + len(value) + 4
        if self.size > self.limit:
            return
        key = name.lower()
        if key in self.withheld:
            earlier = self.held.get(key)
            self.held[key] = value.strip() if earlier is None else earlier + b", " + value.strip()
        else:
            self.put(name, value)

    def put(self, name: bytes, value: bytes) -> None:
        pieces = self.pieces
        pieces.append(name)
        pieces.append(b": ")
        pieces.append(value)
        pieces.append(b"\r\n")

    def release(self, name: bytes) -> None:
        """Relay a withheld field after all, if it came."""
        value = self.held.get(name.lower())
        if value is not None:
            self.put(name, value)

    def drop_connection_options(self) -> None:
        """Remove the fields that `Connection` names."""
        options = self.held.get(b"connection")
        if options is None or options == b"keep-alive":
            return
        named = {option.strip() for option in options.lower().split(b",")}
        pieces, self.pieces = self.pieces, []
        for start in range(0, len(pieces), 4):
            if pieces[start].lower() not in named:
                self.put(pieces[start], pieces[start + 2])

    def put_framing(self) -> None:
        coding = self.held.get(b"transfer-encoding")
        length = self.held.get(b"content-length")
        if coding is not None:
            self.put(b"Transfer-Encoding", coding)
        elif length is not None:
            self.put(b"Content-Length", length)

    def is_chunked(self) -> bool:
        coding = self.held.get(b"transfer-encoding")
        return coding is not None and coding.rsplit(b",", 1)[-1].strip().lower() == b"chunked"

    def fields(self) -> bytes:
        return b"".join(self.pieces)


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def last_chunk(trailers: Head | None) -> bytes:
    return b"0\r\n\r\n" if trailers is None else b"0\r\n" + trailers.fields() + b"\r\n"


def own_response(status: int, cause: str, fields: bytes, head_only: bool) -> bytes:
    """A response that the proxy makes itself. `cause` is ours, never a client's text."""
    title = f"{status} {HTTPStatus(status).phrase}"
    body = f"{title}: {cause}\n".encode()
    head = (
        f"HTTP/1.1 {title}\r\nContent-Type: text/plain; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\n"
    )
    return head.encode() + fields + b"\r\n" + (b"" if head_only else body)
