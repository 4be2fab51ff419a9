"""Parses JSON of any shape in steps of bounded work, so that other streams can run in between.

A parser in C holds the interpreter's lock until it is done, so a thread would not help. Here it
gets one slice at a time: a run of whole elements, or a piece of a long string.
"""

import re
from collections.abc import Generator
from typing import Any, Final, TypeVar

from pydantic_core import from_json

T = TypeVar("T")
Steps = Generator[None, None, T]  # yields after each step, and returns the result

ONE_STEP: Final = 128 * 1024  # bytes that are parsed whole
SLICE: Final = 32 * 1024  # of a larger text. Finding its end costs more than parsing it
# These bound the memory of the result, and the time that it takes to free.
MAX_VALUES: Final = 500_000
MAX_CONTAINERS: Final = 100_000
MAX_KEYS: Final = 10_000
MAX_DEPTH: Final = 32  # of containers that do not fit a slice
MAX_STEPS: Final = 5_000
_SLICE_DEPTH: Final = 16

_STRING: Final = rb'"(?:[^"\\]++|\\.)*+"'


def _element() -> bytes:
    """Only finds where an element ends. The parser then checks it."""
    inside = rb'(?:[^"\[\]{}]++|%b)*+' % _STRING
    for _ in range(_SLICE_DEPTH):
        inside = rb'(?:[^"\[\]{}]++|%b|[\[{]%b[\]}])*+' % (_STRING, inside)
    return rb'(?:[^"\[\]{},]++|%b|[\[{]%b[\]}])++' % (_STRING, inside)


_RUN: Final = re.compile(rb"(?:%b(?:,|(?=[\]}])))*+" % _element())
_KEY: Final = re.compile(rb"(%b)[ \t\r\n]*+:" % _STRING)
_SPACE: Final = re.compile(rb"[ \t\r\n]*+")
# A surrogate pair stays whole.
_CHARACTERS: Final = re.compile(
    rb'(?:[^"\\]++|\\[^u]|\\u[dD][89abAB]..\\u....|\\u(?![dD][89abAB])....)*+'
)


def at_once(steps: Steps[T]) -> T:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: T = end.value
        return result


def parse(text: bytes) -> Steps[Any]:
    """Raises ValueError for what is no JSON or is over a limit. Its message is not for a log."""
    if len(text) <= ONE_STEP:
        return from_json(text, cache_strings=False)
    parser = _Parser(text)
    value = yield from parser.value(0)
    if parser.peek():
        raise ValueError("there is more after the value")
    return value


class _Parser:
    def __init__(self, text: bytes) -> None:
        self.text = text
        self.at = 0
        self.values = 0  # these two are upper bounds, since they count inside short strings too
        self.containers = 0
        self.steps = 0

    def peek(self) -> bytes:
        """The next byte that is not white space."""
        self.at = self._end_of(_SPACE)
        return self.text[self.at : self.at + 1]

    def value(self, depth: int) -> Steps[Any]:
        """One that may not fit a slice."""
        opening = self.peek()
        self.at += 1
        if opening == b'"':
            return (yield from self._string())
        if opening not in (b"[", b"{") or depth > MAX_DEPTH:
            raise ValueError("no string, array or object, or one that is nested too deep")
        closing = b"]" if opening == b"[" else b"}"
        result: Any = [] if opening == b"[" else {}
        more = self.peek() != closing
        while more:
            self._count_step()
            yield
            self.peek()
            run = self.text[self.at : self._end_of(_RUN)]
            if run:
                more = self._add_run(result, opening, run, closing)
            else:
                more = yield from self._add_large(result, depth)
            if opening == b"{" and len(result) > MAX_KEYS:
                raise ValueError("too many keys")
        if self.peek() != closing:
            raise ValueError("an array or object does not end")
        self.at += 1
        return result

    def _add_run(self, result: Any, opening: bytes, run: bytes, closing: bytes) -> bool:
        """Returns whether an element must follow, as does the next method."""
        self.at += len(run)
        self.values += run.count(b",")
        self.containers += run.count(b"[") + run.count(b"{")
        if self.values > MAX_VALUES or self.containers > MAX_CONTAINERS:
            raise ValueError("too many values")
        elements = from_json(opening + run.removesuffix(b",") + closing, cache_strings=False)
        if not elements:
            raise ValueError("an element is missing")
        if isinstance(result, list):
            result.extend(elements)
        else:
            result.update(elements)
        return run.endswith(b",")

    def _add_large(self, result: Any, depth: int) -> Steps[bool]:
        if isinstance(result, list):
            result.append((yield from self.value(depth + 1)))
        elif key := _KEY.match(self.text, self.at, self.at + SLICE):
            self.at = key.end()
            result[from_json(key[1], cache_strings=False)] = yield from self.value(depth + 1)
        else:
            raise ValueError("a key is missing")
        more = self.peek() == b","
        self.at += more
        return more

    def _string(self) -> Steps[str]:
        text, pieces = self.text, []
        while text[self.at : self.at + 1] != b'"':
            self._count_step()
            yield
            end = min(len(text), self.at + SLICE)
            # Searching is many times as fast as the pattern, and an inline image has no escapes.
            if text.find(b"\\", self.at, end) >= 0 or text.find(b'"', self.at, end) >= 0:
                end = self._end_of(_CHARACTERS)
            for _ in range(3):  # back to the start of a character of UTF-8
                end -= b"\x80" <= text[end : end + 1] < b"\xc0"
            if end <= self.at:
                raise ValueError("a string does not end")
            pieces.append(from_json(b'"%b"' % text[self.at : end], cache_strings=False))
            self.at = end
        self.at += 1
        return "".join(pieces)

    def _end_of(self, pattern: re.Pattern[bytes]) -> int:
        found = pattern.match(self.text, self.at, self.at + SLICE)
        return self.at if found is None else found.end()

    def _count_step(self) -> None:
        self.steps += 1
        if self.steps > MAX_STEPS:
            raise ValueError("too many steps")
