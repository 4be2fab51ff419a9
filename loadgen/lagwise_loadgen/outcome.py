"""The outcome of one job, for both the built-in driver and Locust."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from lagwise_balancer.model.job import Job
from lagwise_balancer.protocol import headers
from lagwise_loadgen.token_stream import TokenStream

FOLLOWED_STATUS = {
    "proxy": None,
    "redirect": 307,
    "async": 202,
}  # the status whose Location is followed
MAX_IN_FLIGHT = 10_000
UNAVAILABLE = "status 503"
COLUMNS = (
    *("job", "arrival", "size", "value"),
    *("lateness", "response", "server", "sojourn", "resized", "error"),
)


@dataclass(slots=True)
class Outcome:
    """Times are in scenario seconds, from the job's scheduled arrival."""

    job: Job
    lateness: float = 0.0  # how late its request was sent
    response: float | None = None  # until the last byte of a 2xx or 3xx answer
    error: str | None = None
    server: str | None = None  # these three are known if a Lagwise worker answered
    sojourn: float | None = None
    resized: bool = False  # the worker was not told the job's size, and drew its own
    # These are for a language model. The counts are the server's own, if it sent `usage`.
    first_token: float | None = None  # until the first token of content
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None

    @property
    def overhead(self) -> float | None:
        """The time outside the queue and service: in the driver, network, proxy and worker's
        timers.
        """
        if self.response is None or self.sojourn is None:
            return None
        return self.response - self.sojourn

    def read_server(self, fields: Mapping[str, str]) -> None:
        """A worker names itself also when it refuses a job."""
        name = fields.get(headers.SERVER_HEADER.lower(), "")
        self.server = name if re.fullmatch(headers.SERVER_NAME, name) else None

    def read_headers(self, fields: Mapping[str, str], speedup: float) -> None:
        """`fields` has its names in lower case."""
        self.read_server(fields)
        with contextlib.suppress(KeyError, ValueError):
            self.sojourn = headers.parse_amount(fields[headers.SOJOURN_HEADER.lower()]) * speedup
            size = float(fields[headers.SIZE_HEADER.lower()])
            self.resized = not math.isclose(size, self.job.size)

    def read_tokens(self, stream: TokenStream, speedup: float) -> None:
        if stream.first_token_at is not None:
            self.first_token = stream.first_token_at - self.job.arrival
        if stream.sojourn is not None:
            self.sojourn = stream.sojourn * speedup
        self.prompt_tokens, self.cached_tokens = stream.prompt_tokens, stream.cached_tokens
        self.output_tokens = stream.output_tokens

    def row(self) -> list[Any]:
        job = self.job
        return [
            *(job.index, job.arrival, job.size, job.value),
            *(
                self.lateness,
                self.response,
                self.server,
                self.sojourn,
                int(self.resized),
                self.error,
            ),
        ]

    @classmethod
    def from_row(cls, job: Job, row: Sequence[str]) -> Self:
        lateness, response, server, sojourn, resized, error = row[4:]
        return cls(
            job,
            float(lateness),
            float(response) if response else None,
            error or None,
            server or None,
            float(sojourn) if sojourn else None,
            resized == "1",
        )
