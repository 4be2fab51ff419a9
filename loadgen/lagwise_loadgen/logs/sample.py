"""The fields of a log's first lines, to be searched by name and by value."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from lagwise_loadgen.logs.formats import NGINX_TIME
from lagwise_loadgen.logs.syntax import Record
from lagwise_loadgen.logs.tokens import UNNAMED
from lagwise_loadgen.logs.values import text_of, tries_of

_UNIT_SUFFIXES = {
    "ms": "ms|msec|msecs|millis|milliseconds",
    "us": "us|usec|micros|microseconds",
    "ns": "ns|nsec|nanos|nanoseconds",
    "s": "s|sec|secs|seconds",
}
# Objects that describe the request itself, unlike `db` or `session`.
_ABOUT_REQUEST = re.compile(
    r"(http)?(request|req|response|res|resp)?|upstream|backend|proxy|nginx|access|event|fields"
    r"|attributes|timings?"
)
MOSTLY = 0.9  # a few damaged lines must not change what a field is


class Sample:
    def __init__(self, records: Collection[Record], optional: Iterable[str] = ()) -> None:
        self.texts: dict[str, list[str]] = {name: [] for name in optional}  # without blanks
        self.size, self._records = len(records), records
        for record in records:
            for name, value in record.items():
                own = self.texts.setdefault(name, [])
                if text := text_of(value):
                    own.append(text)
        # Names are shown to the user.
        self.texts = {name: own for name, own in self.texts.items() if name and name.isprintable()}
        self._by_spelling = defaultdict(list)
        self._foreign: set[tuple[str, str]] = set()
        for name in sorted(self.texts, key=lambda name: name.count(".")):
            if "headers." not in name.lower():  # a client or a server chose those
                is_nginx_time = name.endswith(f".{NGINX_TIME}")
                parts = (name if is_nginx_time else _split_unit(name)[0]).split(".")
                for skipped in range(len(parts)):
                    spelling = _plain("".join(parts[skipped:]))
                    self._by_spelling[spelling].append(name)
                    if skipped and not _ABOUT_REQUEST.fullmatch(_plain(parts[skipped - 1])):
                        self._foreign.add((spelling, name))
                if is_nginx_time:  # unless it follows a duration's name
                    self._by_spelling[_plain(name.rpartition(".")[0])].append(name)

    def named(self, wanted: str) -> list[str]:
        """The fields with any of these names, in that order, but with empty fields last."""
        found = [name for each in wanted.split() for name in self._by_spelling[_plain(each)]]
        return sorted(dict.fromkeys(found), key=lambda name: not self.texts[name])

    def of_request(self, wanted: str, server: str) -> list[str]:
        """Those of `named` that describe the request, unlike `db.duration` or `session.start`.

        So does any that is in the same object as the `server`, and any with `upstream` in its name.
        """
        own = {
            name
            for each in wanted.split()
            for name in self._by_spelling[_plain(each)]
            if (_plain(each), name) not in self._foreign or "upstream" in each
        }
        return [
            name
            for name in self.named(wanted)
            if name in own or server.startswith(name.rpartition(".")[0] + ".")
        ]

    def unnamed(self, kind: str) -> list[str]:
        names = [n for n in self.texts if (found := UNNAMED.fullmatch(n)) and found[1] == kind]
        return [name for name in names if self.values(name)]

    def values(self, name: str) -> list[str]:
        """Those of each request's last try."""
        return [last for text in self.texts[name] if (last := tries_of(text)[-1])]

    def correspond(self, one: str, other: str) -> bool:
        """Whether `one` varies, and each of its values comes with just one value of `other`."""
        rows = ((tries_of(r.get(one))[-1], tries_of(r.get(other))[-1]) for r in self._records)
        pairs = {row for row in rows if all(row)}
        return len(pairs) > 1 and len(dict(pairs)) == len(pairs)

    def mostly(self, name: str, test: Callable[[str], object]) -> bool:
        """Also true of a field that is always empty."""
        values = self.values(name)
        return sum(bool(test(value)) for value in values) >= MOSTLY * len(values)


def unit_in_name(name: str) -> str | None:
    return _split_unit(name)[1]


def _split_unit(name: str) -> tuple[str, str | None]:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    for unit, suffixes in _UNIT_SUFFIXES.items():
        if found := re.fullmatch(rf"(.+?)(?:_in)?[-_.](?:{suffixes})", words):
            return found[1], unit
    return words, None


def _plain(name: str) -> str:
    return re.sub(r"[^a-z\d]", "", name.lower())
