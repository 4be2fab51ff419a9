"""Runs tasks in child processes on this machine."""

import json
import selectors
import subprocess
import sys
from collections.abc import Iterator, Mapping
from typing import IO, cast

from lagwise.processes.computing import connect_to_parent, start_child
from lagwise.sweeps.task import Task, TaskExecutor
from lagwise_balancer.common.errors import RunError

# More threads would compete for the cores, and could change the last digit of a sum.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class LocalExecutor(TaskExecutor):
    def __init__(self, folder: str, processes: int, environment: Mapping[str, str] = {}) -> None:
        super().__init__(folder)
        self._environment = {**ONE_THREAD, **environment}
        self._max_processes = processes
        self._children: list[subprocess.Popen[str]] = []

    def run(self, tasks: list[Task]) -> Iterator[tuple[Task, str]]:
        while len(self._children) < min(self._max_processes, len(tasks)):
            arguments = self.folder, json.dumps(sys.path)
            self._children.append(start_child(__name__, arguments, self._environment))
        waiting = tasks[::-1]
        with selectors.DefaultSelector() as busy:

            def assign_task(child: subprocess.Popen[str]) -> None:
                if waiting:
                    task = waiting.pop()
                    print(json.dumps([task.function, task.arguments]), file=child.stdin, flush=True)
                    busy.register(cast(IO[str], child.stdout), selectors.EVENT_READ, (child, task))

            for child in self._children:
                assign_task(child)
            while busy.get_map():
                for ready, _ in busy.select():
                    child, task = busy.unregister(ready.fileobj).data
                    if not (outcome := child.stdout.readline()).endswith("\n"):
                        raise RunError(
                            f"a process of the sweep ended with code {child.wait()}; run again "
                            "with the same --out to resume"
                        )
                    assign_task(child)
                    yield task, outcome

    def close(self) -> None:
        for child in self._children:
            with child:
                child.kill()


def _serve() -> None:
    folder, path = sys.argv[1:]
    sys.path += [place for place in json.loads(path) if place not in sys.path]
    next_request, replies = connect_to_parent()
    while True:
        print(Task(*json.loads(next_request())).run(folder), file=replies)


if __name__ == "__main__":
    _serve()
