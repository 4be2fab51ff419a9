"""The open-loop driver: every request leaves at its own time, whatever became of the others."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import aiohttp

from balancer import headers
from balancer.clock import Clock, make_alarm
from balancer.model.job import Job

MOST_IN_FLIGHT = 10_000


@dataclass(slots=True)
class Outcome:
    """What became of one job. Times are in scenario seconds, from its scheduled arrival."""

    job: Job
    lateness: float = 0.0  # until this driver began to send it
    response: float | None = None  # until the last byte of a 2xx or 3xx answer
    error: str | None = None
    server: str | None = None  # these two are known if a Lagwise worker answered
    sojourn: float | None = None

    @property
    def overhead(self) -> float | None:
        """All but the time at the station: driver, network, proxy and the worker's own lateness."""
        if self.response is None or self.sojourn is None:
            return None
        return self.response - self.sojourn


async def drive(
    jobs: Sequence[Job],
    target: str,
    speedup: float,
    patience: float,
    on_done: Callable[[], None],
) -> list[Outcome]:
    """Send one GET for each job. A request may take `patience` real seconds."""
    outcomes = [Outcome(job) for job in jobs]
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),  # a limit would be a hidden queue
        timeout=aiohttp.ClientTimeout(total=patience),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
    )
    clock = Clock(speedup)
    due = asyncio.Event()
    in_flight = 0

    async def send(outcome: Outcome) -> None:
        nonlocal in_flight
        outcome.lateness = clock.now() - outcome.job.arrival
        if in_flight >= MOST_IN_FLIGHT:
            outcome.error = f"not sent: {MOST_IN_FLIGHT} requests were in flight"
        else:
            in_flight += 1
            await _request(session, target, clock, outcome)
            in_flight -= 1
        on_done()

    with contextlib.closing(make_alarm(clock, due.set)) as alarm:
        async with session, asyncio.TaskGroup() as requests:
            for outcome in outcomes:
                if clock.now() < outcome.job.arrival:
                    due.clear()
                    alarm.set(outcome.job.arrival)
                    await due.wait()
                requests.create_task(send(outcome))
                await asyncio.sleep(0)  # even when behind, let requests leave and answers in
    return outcomes


async def _request(
    session: aiohttp.ClientSession, target: str, clock: Clock, outcome: Outcome
) -> None:
    job = outcome.job
    amounts = {headers.SIZE_HEADER: repr(job.size), headers.VALUE_HEADER: repr(job.value)}
    try:
        async with session.get(target, headers=amounts, allow_redirects=False) as response:
            while await response.content.readany():
                pass
            finished = clock.now()
    except TimeoutError:
        outcome.error = "timed out"
        return
    except aiohttp.ClientError as error:
        refused = isinstance(error, aiohttp.ClientConnectorError)
        outcome.error = "could not connect" if refused else "broken response"
        return
    if response.status >= 400:
        outcome.error = f"status {response.status}"
        return
    outcome.response = finished - job.arrival
    outcome.server = response.headers.get(headers.SERVER_HEADER)
    with contextlib.suppress(KeyError, ValueError):
        outcome.sojourn = (
            headers.parse_amount(response.headers[headers.SOJOURN_HEADER]) * clock.speedup
        )
