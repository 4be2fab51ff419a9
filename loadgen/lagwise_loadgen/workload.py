"""The traffic of a scenario: its job streams, drawn from a seed or read from a trace."""

import os
from collections.abc import Callable
from pathlib import Path

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.paths import user_path
from lagwise_balancer.common.textfile import copy_of_standard_input
from lagwise_balancer.model.chats import Chats
from lagwise_balancer.model.distributions import Discrete, Uniform, zipf
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.keys import DEFAULT_KEY_SOURCE, KeySource
from lagwise_balancer.model.llm_streams import LlmStream, RecordedPrompts
from lagwise_balancer.model.recording import Recording
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.streams import Classes, Drawn, JobStream, Recorded, Series
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.builtin.bounded_hash import DEFAULT_KEY, HASH, source_of
from lagwise_balancer.scenario.arrivals import arrival_times
from lagwise_balancer.scenario.schema import Scenario
from lagwise_balancer.scenario.system import build_system, under_first_jobs
from lagwise_loadgen.traces.from_prompts import DEFAULT_BLOCK_TOKENS
from lagwise_loadgen.traces.reader import read_trace
from lagwise_loadgen.traces.summary import TraceSummary, summarise

STANDARD_INPUT = "-"
INPUT_COPY_VARIABLE = "LAGWISE_INPUT_COPY"  # how a child process finds its parent's standard input


class Workload:
    def __init__(self, scenario: Scenario, folder: Path) -> None:
        """`folder` is where the path of a trace starts from."""
        self._scenario = scenario
        self._size = scenario.workload.size.build()
        self._value = scenario.workload.value.build()
        self._class_parts = scenario.workload.build_classes() if scenario.workload.classes else []
        keys = scenario.workload.keys
        self._keys = None if keys is None else zipf(keys.count, keys.exponent)
        trace = None
        if (table := scenario.workload.trace) is not None:
            drawn = scenario.workload.model_fields_set & {"size", "value"}
            name = "standard input" if table.path == STANDARD_INPUT else None
            trace = read_trace(
                trace_path(folder, table.path), table, drawn, name, scenario.has_batching
            )
            if trace.recording.sizes is not None and not any(trace.recording.sizes):
                fix = "draw them instead" if table.size_from_duration else "name another column"
                raise InputError(f"{trace.reading.source}: every size is 0; {fix}")
        self.recording: Recording | None = trace.recording if trace else None
        self.system = build_system(scenario, self.recording)
        self.summary: TraceSummary | None = summarise(trace, self.system) if trace else None

    def stream(self, seed: int) -> JobStream:
        sizes: Series = Drawn(self._size, Rng(seed, "sizes"))
        values: Series = Drawn(self._value, Rng(seed, "values"))
        recording, background = self.recording, None
        if shares := [*self.system.background]:
            servers = [float(number) for number in range(-1, len(shares))]
            background = Drawn(
                Discrete(servers, [1 - sum(shares), *shares]), Rng(seed, "background")
            )
        times: Series
        if recording is None:
            arrivals = self._scenario.workload.arrivals
            times = arrival_times(arrivals, self.system.arrival_rate, Rng(seed, "arrivals"))
        else:
            times = Recorded(recording.times)
            sizes = Recorded(recording.sizes) if recording.sizes else sizes
            values = Recorded(recording.values) if recording.values else values
        stream = JobStream(times, sizes, values, background)
        stream.classes = self._classes(lambda purpose: Rng(seed, purpose))
        if (count := self.system.dispatchers) > 1:
            stream.dispatchers = Drawn(Uniform(0.0, float(count)), Rng(seed, "dispatchers"))
        if self._keys is not None:
            stream.keys = Drawn(self._keys, Rng(seed, "keys"))
        if recording is not None and recording.prompts:
            return LlmStream(stream, RecordedPrompts(recording.prompts))
        if (chats := self._scenario.workload.chats) is not None:
            rate = self.system.arrival_rate
            return LlmStream(stream, Chats(chats.build(), rate, Rng(seed, "chats")))
        return stream

    @property
    def block_tokens(self) -> int:
        """The length of a block in the prompts that batching servers get."""
        chats, trace = self._scenario.workload.chats, self._scenario.workload.trace
        given = chats.block_tokens if chats else trace.block_tokens if trace else None
        return given or DEFAULT_BLOCK_TOKENS

    def background_urls(self, given: list[str]) -> list[str]:
        """Where background jobs go, for each server. `given` replaces the scenario's urls."""
        pool = self._scenario.pool
        urls = given or [each.url for each in pool if each.url and not each.discover]
        if self.system.background and len(urls) != len(pool):
            raise InputError(
                f"workload.background: its jobs go straight to the {len(pool)} servers, but "
                f"{len(urls)} URLs are known; give each server a url"
            )
        return urls if self.system.background else []

    def key_source(self, selected: str | None = None) -> KeySource:
        """Where requests carry the jobs' keys: where the first `hash` of these policies looks."""
        table = self._scenario.policy
        hashing = [each for each in table.entries(selected) if each.name == HASH.name]
        if self._keys is None or not hashing:
            return DEFAULT_KEY_SOURCE
        parameters = (table.model_extra or {}) | (hashing[0].model_extra or {})
        source = source_of(parameters.get("key", DEFAULT_KEY))
        if source.kind == "client":
            raise InputError(
                'policy.key: all the jobs of a live run have one client; give "header:NAME"'
            )
        return source

    def require_traffic(self, origin: str) -> None:
        if self.recording is None and not self.system.arrival_rate:
            raise InputError(f"{origin}: workload: no traffic; set load, rate or trace")

    def draw_job(self, rng: Rng, arrival: float) -> Job:
        """One that is not part of the stream."""
        size, value = self._size.draw(rng), self._value.draw(rng)
        if (recording := self.recording) is not None:
            row = int(rng.uniform() * len(recording.times))
            size = recording.sizes[row] if recording.sizes else size
            value = recording.values[row] if recording.values else value
        job = Job(-1, arrival, size, value)
        if classes := self._classes(lambda _: rng):
            classes.assign(job)
        if self._keys is not None:
            job.key = int(self._keys.draw(rng))
        return job

    def _classes(self, rng_for: Callable[[str], Rng]) -> Classes | None:
        if not self._class_parts:
            return None
        shares, sizes, values = zip(*self._class_parts, strict=True)
        numbers = Discrete([float(number) for number in range(len(shares))], [*shares])
        return Classes(
            Drawn(numbers, rng_for("classes")),
            [Drawn(each, rng_for(f"sizes {n}")) for n, each in enumerate(sizes)],
            [Drawn(each, rng_for(f"values {n}")) for n, each in enumerate(values)],
        )

    def initial_sizes(self, seed: int) -> dict[int, list[float]]:
        """The sizes of the jobs present at time 0, for each server that has any."""
        rng = Rng(seed, "initial jobs")
        return {
            server: [self.draw_job(rng, 0.0).size for _ in range(jobs)]
            for server, jobs in enumerate(self.system.initial_jobs)
            if jobs
        }

    def system_of_first(self, jobs: int) -> System:
        recording = self.recording
        return under_first_jobs(self.system, recording, jobs) if recording else self.system


def trace_path(folder: Path, name: str) -> Path:
    """Relative to the scenario's folder, unless the file exists only in the current folder."""
    path = user_path(name)
    if name == STANDARD_INPUT:
        if (folder / path).is_file():  # as on a cluster, which is sent a copy
            return (folder / path).absolute()
        return Path(os.environ.get(INPUT_COPY_VARIABLE) or copy_of_standard_input())
    try:
        found = folder / path if (folder / path).exists() or not path.exists() else path
    except OSError:  # such as a name that is too long, which reading it reports
        found = folder / path
    return found.absolute() if str(found) == STANDARD_INPUT else found  # written as ./-
