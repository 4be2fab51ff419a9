"""Header and trailer sections, in either direction."""

from typing import Final, final

from mypy_extensions import i64, mypyc_attr

MAX_CACHED_NAMES: Final = 512
MAX_CACHED_LENGTH: Final = 64
MAX_DIGITS: Final = 15
_SPACE: Final = 0x20
_CR: Final = 0x0D
_ZERO: Final = 0x30
_COLON: Final = 0x3A
_NO_PIECES: Final[list[bytes]] = []
_SLOTS: Final = 256
EVENT_STREAM: Final = b"text/event-stream"
# Relayed as they came, but read on the way.
ACCEPT: Final = b"accept"
AUTHORIZATION: Final = b"authorization"
_CONNECTION_LOGINS: Final = (b"ntlm", b"negotiate", b"kerberos")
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


@final
class HeaderFilter:
    """Tells which fields of a section are withheld, and how large the section may be."""

    def __init__(self, withheld: frozenset[bytes], read: tuple[bytes, ...], limit: int) -> None:
        self.limit: i64 = limit
        self._known = {name: name for name in (*withheld, *read)}
        self._keys: dict[bytes, bytes] = {}  # the same few spellings come again and again
        self._slots: list[list[bytes]] = [[] for _ in range(_SLOTS)]
        for name in filter(None, self._known.values()):
            self._slots[_slot(name, 0, len(name))].append(name)

    def key_at(self, data: bytes, start: i64, end: i64) -> bytes | None:
        """As `key`, for a name that is still part of its packet."""
        for key in self._slots[_slot(data, start, end)]:
            if len(key) == end - start and spells(data, start, key):
                return key
        return None

    def key(self, name: bytes) -> bytes:
        """The name in lower case if its field is withheld or read, and otherwise nothing."""
        key = self._keys.get(name)
        if key is None:
            key = self._known.get(name.lower(), b"")
            if len(self._keys) >= MAX_CACHED_NAMES:
                self._keys.clear()
            if len(name) <= MAX_CACHED_LENGTH:
                self._keys[name] = key
        return key


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class Headers:
    """The fields of one header or trailer section. Withheld ones go to `withheld` instead.

    Those of a plain head stay one `text`, until `pieces` is first asked for.
    """

    def __init__(self, header_filter: HeaderFilter, text: bytes | None = None) -> None:
        self.header_filter = header_filter
        self.text = text  # never has a field that `Connection` names
        self._pieces: list[bytes] = [] if text is None else _NO_PIECES
        self.withheld: dict[bytes, bytes] = {}
        self.size: i64 = 0
        self.accepts_events = False
        self.logs_in_connection = False

    @property
    def pieces(self) -> list[bytes]:
        """The name, ": ", value and line end of each field that is relayed."""
        if self.text is not None:
            self._pieces, self.text = _split(self.text), None
        return self._pieces

    def lines(self) -> bytes:
        """The relayed fields as HTTP/1.1 writes them."""
        text = self.text
        return b"".join(self._pieces) if text is None else text

    def add(self, name: bytes, value: bytes) -> None:
        self.size += len(name) + len(value) + 4
        if self.too_large():
            return
        key = self.header_filter.key(name)
        if len(key) == 0:
            self.put(name, value)
            return
        if key is ACCEPT or key is AUTHORIZATION:
            self.put(name, value)
            self.note(key, value)
            return
        if len(value) and value[-1] <= _SPACE:  # the parser trims only the front
            value = value.rstrip()
        earlier = self.withheld.get(key)
        self.withheld[key] = value if earlier is None else earlier + b", " + value

    def note(self, key: bytes, value: bytes) -> None:
        """Reads an Accept or Authorization field."""
        if key is ACCEPT:
            self.accepts_events = value.startswith(EVENT_STREAM)
        elif value[:9].lower().startswith(_CONNECTION_LOGINS):
            self.logs_in_connection = True

    def too_large(self) -> bool:
        return self.size > self.header_filter.limit

    def put(self, name: bytes, value: bytes) -> None:
        text = self.text
        if text is not None:
            self.text = b"%b%b: %b\r\n" % (text, name, value)
            return
        pieces = self._pieces
        pieces.append(name)
        pieces.append(b": ")
        pieces.append(value)
        pieces.append(b"\r\n")

    def relay(self, name: bytes) -> None:
        """Relay a withheld field after all, if it came."""
        value = self.withheld.get(name.lower())
        if value is not None:
            self.put(name, value)

    def values_of(self, key: bytes) -> list[bytes]:
        """Of the fields whose name is `key` in lower case."""
        if key in self.withheld:
            return [self.withheld[key]]
        return values_in(self.pieces, key)

    def replace(self, name: bytes, value: bytes) -> None:
        """An empty value only removes the fields of that name."""
        self._pieces = without(self.pieces, name.lower())
        if len(value):
            self.put(name, value)

    def drop_connection_options(self) -> None:
        """Remove the fields that `Connection` names."""
        options = self.withheld.get(b"connection") if self.text is None else None
        if options is None or options == b"keep-alive":
            return
        named = {option.strip() for option in options.lower().split(b",")}
        pieces, self._pieces = self._pieces, []
        for start in range(0, len(pieces), 4):
            if pieces[start].lower() not in named:
                self.put(pieces[start], pieces[start + 2])

    def put_framing(self) -> None:
        coding = self.withheld.get(b"transfer-encoding")
        length = self.withheld.get(b"content-length")
        if coding is not None:
            self.put(b"Transfer-Encoding", coding)
        elif length is not None:
            self.put(b"Content-Length", length)

    def undouble_chunked(self) -> None:
        """Some gateways state the coding twice, over a body that is chunked once."""
        coding = self.withheld.get(b"transfer-encoding")
        if coding is None or coding == b"chunked":
            return
        if all(each.strip() == b"chunked" for each in coding.lower().split(b",")):
            self.withheld[b"transfer-encoding"] = b"chunked"

    def is_chunked(self) -> bool:
        coding = self.withheld.get(b"transfer-encoding")
        return coding is not None and coding.rsplit(b",", 1)[-1].strip().lower() == b"chunked"


def spells(data: bytes, start: i64, lower: bytes) -> bool:
    """Whether `lower` is at `start`, in any case. `data` must be long enough."""
    length: i64 = len(lower)
    for at in range(length):
        byte: i64 = data[start + at]
        wanted: i64 = lower[at]
        if byte != wanted and not (65 <= byte <= 90 and byte + 32 == wanted):
            return False
    return True


def number_in(data: bytes, start: i64, end: i64) -> i64:
    """-1 unless all are digits, and at most `MAX_DIGITS`."""
    if end - start > MAX_DIGITS:
        return -1
    number: i64 = 0
    for at in range(start, end):
        digit: i64 = data[at]
        if not _ZERO <= digit <= _ZERO + 9:
            return -1
        number = 10 * number + digit - _ZERO
    return number


def _slot(data: bytes, start: i64, end: i64) -> i64:
    """A hash of a name's length and last letter, in any case."""
    last: i64 = data[end - 1]
    return ((end - start) * 32 + (last & 31)) & (_SLOTS - 1)


def _split(text: bytes) -> list[bytes]:
    pieces: list[bytes] = []
    start: i64 = 0
    while start < len(text):
        colon = start
        while text[colon] != _COLON:
            colon += 1
        end = colon
        while text[end] != _CR:
            end += 1
        pieces.append(text[start:colon])
        pieces.append(b": ")
        pieces.append(text[colon + 2 : end])
        pieces.append(b"\r\n")
        start = end + 2
    return pieces


def values_in(pieces: list[bytes], key: bytes) -> list[bytes]:
    return [
        pieces[n + 2].rstrip()
        for n in range(0, len(pieces), 4)
        if len(pieces[n]) == len(key) and pieces[n].lower() == key
    ]


def without(pieces: list[bytes], key: bytes) -> list[bytes]:
    kept: list[bytes] = []
    for n in range(0, len(pieces), 4):
        if len(pieces[n]) != len(key) or pieces[n].lower() != key:
            kept.extend(pieces[n : n + 4])
    return kept
