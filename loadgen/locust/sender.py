"""The side of a process with users: sends each job at its time, and returns the outcomes."""

import math
import time
from typing import TYPE_CHECKING, Any

import gevent
from gevent.pool import Group
from locust.env import Environment

from balancer.model.job import Job
from loadgen.locust.dealer import BEAT, OUTCOMES_MESSAGE
from loadgen.outcome import MOST_IN_FLIGHT, Outcome

if TYPE_CHECKING:
    from loadgen.locust.users import ScenarioUser


class Sender:
    def __init__(self, environment: Environment) -> None:
        self.users: list[ScenarioUser] = []
        self._environment: Any = environment
        self._work = Group()
        self._outcomes: list[Outcome] = []
        self._run = None
        self._start = math.inf  # on our own clock

    def receive(self, plan: dict[str, Any]) -> None:
        if plan["run"] != self._run:
            self._run, self._start = plan["run"], math.inf
        # The message that was least delayed tells best when the stream started.
        self._start = min(self._start, time.monotonic() - plan["now"])
        self._work.spawn(self._send_in_turn, plan["jobs"], plan["mode"])

    def report(self, outcome: Outcome) -> None:
        if not self._outcomes:
            gevent.spawn_later(BEAT, self._flush)
        self._outcomes.append(outcome)

    def stop(self) -> None:
        self._work.kill()
        self._flush()

    def _send_in_turn(self, jobs: list[list[Any]], mode: str) -> None:
        for *fields, direct in jobs:
            job = Job(*fields)
            due = self._start + job.arrival / self._environment.parsed_options.speedup
            while (wait := due - time.monotonic()) > 0:
                gevent.sleep(wait)
            if self.users and len(self._work) < MOST_IN_FLIGHT:
                self._work.spawn(
                    self._send, self.users[job.index % len(self.users)], job, due, mode, direct
                )
            else:
                cause = f"{MOST_IN_FLIGHT} requests were in flight" if self.users else "no user"
                self.report(Outcome(job, error=f"not sent: {cause}"))

    def _send(
        self, user: "ScenarioUser", job: Job, due: float, mode: str, direct: str | None
    ) -> None:
        self.report(user._send(job, due, "proxy" if direct else mode, direct))

    def _flush(self) -> None:
        outcomes, self._outcomes = self._outcomes, []
        if outcomes:
            rows = [outcome.row() for outcome in outcomes]
            self._environment.runner.send_message(OUTCOMES_MESSAGE, {"rows": rows})
