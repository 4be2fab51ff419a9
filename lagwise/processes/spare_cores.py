"""Runs numbered tasks in this process, and gives some to children if that is worth their start-up.

This process never waits for a child to start, and does a failed child's task itself. So children
change only how long the work takes, and every error is raised here.
"""

import multiprocessing
import os
import pickle
import selectors
import sys
import time
from base64 import b64decode, b64encode
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import IO, Any, Generic, Protocol, TypeVar, cast

from lagwise.processes.computing import connect_to_parent, start_child, usable_cores
from lagwise_balancer.common.errors import InputError

PROCESSES_VARIABLE = "LAGWISE_PROCESSES"
STARTUP_SECONDS = 1.0  # a child is started for each so many seconds of work that wait
MIN_TIMED_SECONDS = 0.2  # a shorter time tells too little of the pace
REPORT_INTERVAL = 0.1
MAX_AHEAD = 64  # tasks for each process, whose results wait in memory for an earlier one

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)
Advance = Callable[[int], None]
Note = Callable[[str], None]


class Tasks(Protocol[Result_co]):
    """A child gets a pickled copy, and calls only `run_in_child`."""

    count: int
    steps: int  # of each task

    def can_move(self, number: int) -> bool: ...

    def run(self, number: int, advance: Advance) -> Result_co: ...

    def run_in_child(self, number: int, advance: Advance, note: Note) -> Any: ...

    def received(self, sent: Any) -> Result_co: ...

    def note(self, line: str) -> None: ...

    def waiting_for(self, number: int) -> AbstractContextManager[Advance]: ...


def max_processes() -> int:
    if given := os.environ.get(PROCESSES_VARIABLE):
        if not (given.isascii() and given.isdigit() and len(given) < 10 and int(given)):
            raise InputError(f"{PROCESSES_VARIABLE} must be a whole number from 1, not {given!r}")
        return int(given)
    # A user's own pool of processes has already shared out the cores.
    return usable_cores() if multiprocessing.parent_process() is None else 1


class _Child:
    def __init__(self, tasks: str) -> None:
        self.tasks = tasks  # sent once it reads, so that a full pipe cannot hold us up
        # It must import the same Lagwise. Its errors come again when its task is done here.
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self.process = start_child(__name__, (), path, silent=True)
        self.replies = cast(IO[str], self.process.stdout).fileno()
        self.is_ready = False
        self.task: int | None = None
        self.steps_done = 0
        self._partial_line = b""

    def send(self, line: str) -> None:
        with suppress(BrokenPipeError):  # `receive` will tell
            print(line, file=self.process.stdin, flush=True)

    def receive(self) -> list[tuple[str, Any]] | None:
        """None if it has ended."""
        if not (chunk := os.read(self.replies, 1 << 20)):
            return None
        *lines, self._partial_line = (self._partial_line + chunk).split(b"\n")
        # Python's start-up, such as a sitecustomize module, may have printed lines of its own.
        return [_decoded(line.rpartition(b"\0")[2]) for line in lines if b"\0" in line]

    def close(self) -> None:
        with suppress(BrokenPipeError), self.process:
            self.process.kill()


class SpareCores(Generic[Result]):
    def __init__(self, tasks: Tasks[Result]) -> None:
        self._tasks = tasks
        self._processes = max_processes()
        self._movable = deque(n for n in range(tasks.count) if tasks.can_move(n))
        self._fixed = deque(n for n in range(tasks.count) if not tasks.can_move(n))
        self._finished: dict[int, Result] = {}
        self._wanted = 0
        self._children: list[_Child] = []
        self._launches = 0
        self._selector = selectors.DefaultSelector()
        self._started_at = time.monotonic()
        self._steps_here = 0

    def results(self) -> Iterator[Result]:
        """In the order of the tasks."""
        for wanted in range(self._tasks.count):
            self._wanted = wanted
            while self._wanted not in self._finished:
                if (number := self._take(self._movable, self._fixed)) is not None:
                    self._finished[number] = self._tasks.run(number, self._on_steps)
                else:
                    self._wait()
            yield self._finished.pop(self._wanted)

    def close(self) -> None:
        while self._children:
            self._children.pop().close()
        self._selector.close()

    def _take(self, *queues: deque[int]) -> int | None:
        first = min(filter(None, queues), key=lambda queue: queue[0], default=None)
        limit = self._wanted + MAX_AHEAD * (1 + len(self._children))
        return first.popleft() if first and first[0] < limit else None

    def _on_steps(self, steps: int) -> None:
        self._steps_here += steps
        if self._launches < min(self._processes - 1, len(self._movable)):
            self._consider_a_child()
        if self._children:
            self._exchange(timeout=0)

    def _consider_a_child(self) -> None:
        elapsed = time.monotonic() - self._started_at
        waiting = elapsed * len(self._movable) * self._tasks.steps / max(1, self._steps_here)
        if elapsed < MIN_TIMED_SECONDS or waiting < STARTUP_SECONDS * (self._launches + 1):
            return
        self._launches += 1
        # A user's parameters may not be fit for pickling, or no more processes may be allowed.
        with suppress(Exception):
            self._children.append(child := _Child(_encoded(self._tasks)))
            self._selector.register(child.replies, selectors.EVENT_READ, child)

    def _wait(self) -> None:
        child, shown = next(each for each in self._children if each.task == self._wanted), 0
        with self._tasks.waiting_for(self._wanted) as advance:
            while child.task == self._wanted:
                advance(child.steps_done - shown)
                shown = child.steps_done
                self._exchange(timeout=None)

    def _exchange(self, timeout: float | None) -> None:
        for ready, _ in self._selector.select(timeout):
            if (messages := ready.data.receive()) is None:
                self._drop(ready.data)
            for kind, content in messages or ():
                self._on_message(ready.data, kind, content)
        for child in self._children:
            if child.is_ready and child.task is None:
                child.task, child.steps_done = self._take(self._movable), 0
                if child.task is not None:
                    child.send(str(child.task))

    def _on_message(self, child: _Child, kind: str, content: Any) -> None:
        if kind == "started":
            child.send(child.tasks)
        elif kind == "ready":
            child.is_ready = True
        elif kind == "steps":
            child.steps_done = content
        elif kind == "note":
            self._tasks.note(content)
        elif child.task is not None:
            self._finished[child.task], child.task = self._tasks.received(content), None

    def _drop(self, child: _Child) -> None:
        self._selector.unregister(child.replies)
        self._children.remove(child)
        child.close()
        if child.task is not None:
            self._fixed, child.task = deque(sorted([child.task, *self._fixed])), None


def _encoded(content: object) -> str:
    return b64encode(pickle.dumps(content)).decode()


def _decoded(line: str | bytes) -> Any:
    return pickle.loads(b64decode(line))


def _serve() -> None:
    next_request, replies = connect_to_parent()
    done, reported_at = 0, 0.0

    def send(kind: str, content: object = None) -> None:
        print("\0" + _encoded((kind, content)), file=replies)

    def advance(steps: int) -> None:
        nonlocal done, reported_at
        done += steps
        if time.monotonic() - reported_at > REPORT_INTERVAL:
            reported_at = time.monotonic()
            send("steps", done)

    send("started")
    tasks: Tasks[object] = _decoded(next_request())
    send("ready")
    while True:
        number, done = int(next_request()), 0
        send("result", tasks.run_in_child(number, advance, lambda line: send("note", line)))


if __name__ == "__main__":
    _serve()
