"""Gets the results of tasks: from the store if they are there, and otherwise by running them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lagwise.processes.computing import usable_cores
from lagwise.progress import Progress
from lagwise.report.folders import check_folder
from lagwise.sweeps.cluster import ClusterExecutor
from lagwise.sweeps.local import LocalExecutor
from lagwise.sweeps.store import STORE_FILE, PointStore
from lagwise.sweeps.task import Task, TaskExecutor, result_of
from lagwise_balancer.common.errors import InputError


@dataclass(frozen=True)
class SweepOptions:
    out: Path | None = None  # None: results are not stored
    force: bool = False
    processes: int | None = None  # 0: in this process
    cluster: str | None = None
    environment: Mapping[str, str] = field(default_factory=dict)  # added for local processes


class PointRunner:
    def __init__(
        self, executor: TaskExecutor, store: PointStore | None, progress: Progress
    ) -> None:
        self.executor = executor
        self.reused = 0
        self._store = store
        self._results = store.results if store else {}
        self._progress = progress

    def results(
        self, title: str, tasks: list[Task], executor: TaskExecutor | None = None
    ) -> list[Any]:
        distinct = {task.key: task for task in tasks}
        missing = [task for key, task in distinct.items() if key not in self._results]
        self.reused += len(distinct) - len(missing)
        if missing:
            with self._progress.stage(title, len(missing), "points") as advance:
                for task, outcome in (executor or self.executor).run(missing):
                    self._results[task.key] = result = result_of(outcome)
                    if self._store:
                        self._store.add(task.key, result)
                    advance(1)
        return [self._results[task.key] for task in tasks]


@contextmanager
def open_point_runner(
    options: SweepOptions,
    facts: Mapping[str, Any],
    folder: Path,
    files: Mapping[str, bytes],
    progress: Progress,
) -> Iterator[PointRunner]:
    """Opens the executor and the store.

    `facts` describe the experiment, and must match those stored with any earlier points. On a
    cluster, `files` are sent in place of `folder`.
    """
    if options.cluster is not None and options.processes is not None:
        raise InputError("--processes and --cluster both say where to run; keep one")
    with ExitStack() as stack:
        executor: TaskExecutor
        if options.cluster is not None:
            executor = ClusterExecutor(options.cluster, files, progress.note)
        elif options.processes == 0:
            executor = TaskExecutor(str(folder))
        else:
            processes = options.processes or usable_cores()
            executor = LocalExecutor(str(folder), processes, options.environment)
        stack.enter_context(closing(executor))
        store = None
        if options.out is not None:  # last, since `force` drops what is there
            check_folder(options.out, options.force or (options.out / STORE_FILE).is_file())
            store = stack.enter_context(closing(PointStore(options.out, facts, options.force)))
        yield PointRunner(executor, store, progress)
