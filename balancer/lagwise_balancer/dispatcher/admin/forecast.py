"""Theory's mean response for the running policy and pool, worked out when someone first looks."""

import asyncio
import contextlib
import json
import sys
from dataclasses import asdict, dataclass

from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.scenario.routes import DEFAULT_POOL


@dataclass(frozen=True)
class Prediction:
    kind: str
    mean_response: float


class Forecast:
    def __init__(self) -> None:
        self._question: object = None
        self._task: asyncio.Task[Prediction | None] | None = None

    def of(self, config: DispatcherConfig) -> Prediction | None:
        """In real seconds. None until it is known, where theory has no answer, and for a named
        pool, since each question takes a process.
        """
        if config.pool_name != DEFAULT_POOL:
            return None
        system = config.system
        another_does = config.member is not None and config.member.number > 0
        if another_does or not (
            system.poisson_arrivals and system.arrival_rate and config.backends
        ):
            return None
        if self._task is None or self._question != (config.policy, system):
            self.close()
            self._question = config.policy, system
            self._task = asyncio.create_task(_work_out(config))
        return self._task.result() if self._task.done() else None

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()


async def _work_out(config: DispatcherConfig) -> Prediction | None:
    question = await asyncio.to_thread(  # it takes long for a large pool
        lambda: json.dumps([asdict(config.policy), asdict(config.system), sys.path], default=str)
    )
    pipe = asyncio.subprocess.PIPE
    with contextlib.suppress(OSError, ValueError, IndexError):
        process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            "-m",
            "lagwise_balancer.planning.prediction",
            stdin=pipe,
            stdout=pipe,
        )
        try:
            output, _ = await process.communicate(question.encode())
        finally:
            if process.returncode is None:
                process.kill()
        answer = json.loads(output.splitlines()[-1])
        return Prediction(answer["kind"], answer["mean_response"] / config.speedup)
    return None
