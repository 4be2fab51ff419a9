"""Turns a scenario, a journal or access logs into a scenario that can be simulated."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from lagwise.advice.jobs import DEFAULT_JOBS, Jobs, shuffled_locally, without_pauses
from lagwise.advice.membership import steady_part
from lagwise.advice.model import Evidence, PoolModel, exact_model, rough_model
from lagwise.advice.records import ONE_POOL, Record, Requests, read_journal, read_logs
from lagwise.advice.services import sign_of_several
from lagwise.advice.summary import LogSummary, describe, listed, summarise
from lagwise.progress import Progress
from lagwise.study import BUNDLED, read_scenario
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.textfile import read_lines
from lagwise_balancer.dispatcher.journal.writer import KIND
from lagwise_balancer.model.feedback_sources import RESPONSE
from lagwise_balancer.model.system import System
from lagwise_loadgen.logs.formats import NGINX_FORMAT

MIN_REQUESTS = 200
MIN_REQUESTS_PER_SERVER = 10
# To show which requests overlapped, the median duration must be this many steps of the log's clock.
MIN_STEPS = 3
MIN_WHOLE_SECONDS = 5
SUSPECT_SPEED = 4.0  # a server this much faster than another may belong to another service
TRACE = "jobs.csv"
POOL_FORMAT = f"--log-format '{NGINX_FORMAT} $proxy_host'"


@dataclass(frozen=True)
class LogOptions:
    """Command-line options that override what would be inferred from a log."""

    discipline: str | None = None
    slots: int | None = None
    dispatchers: int | None = None
    pool: str | None = None
    log_format: str | None = None  # an nginx log_format line
    fields: tuple[str, ...] = ()  # each as KEY=NAME


@dataclass
class AdviceInput:
    document: dict[str, Any]
    origin: str
    folder: Path
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The rest is only for a log or a journal.
    read: LogSummary | None = None
    jobs: Jobs | None = None  # None if there is nothing to simulate
    mean_response: float | None = None  # as recorded, of those jobs
    verdict: str | None = None  # if no simulation can change it
    caveat: str = ""  # for any other verdict
    # The servers that leave the least to gain, of those that could have written the log.
    cautious_servers: list[dict[str, Any]] | None = None

    def write_trace(self, limit: int | None) -> list[str]:
        """Writes the trace that `document` names. Returns any assumption that this adds."""
        note = self.jobs and self.jobs.write_sample(self.folder / TRACE, limit or DEFAULT_JOBS)
        return [note] if note else []


def read_input(
    files: list[Path], log_options: LogOptions, scratch: Path, progress: Progress | None = None
) -> AdviceInput:
    first = files[0]
    if first.suffix == ".toml" or (not first.exists() and str(first) in BUNDLED):
        if len(files) > 1 or log_options != LogOptions():
            raise InputError(
                f"{first}: a scenario cannot be combined with other files or with the options for "
                "logs; change it with --set"
            )
        return AdviceInput(
            *read_scenario(first), ["The servers and the traffic are as the scenario says."]
        )
    if first.is_file() and KIND in next(read_lines(first), ""):  # a pipe can be read only once
        if len(files) > 1:
            raise InputError(f"{first}: give one journal, or else each replica's access log")
        if log_options.log_format or log_options.fields or log_options.pool:
            raise InputError(f"{first}: a journal takes no --log-format, --field or --pool")
        record = read_journal(first)
    else:
        how = log_options.log_format, log_options.fields, log_options.pool
        record = read_logs(files, *how, progress or Progress(quiet=True))
    return _from_record(record, log_options, scratch)


def _from_record(record: Record, log_options: LogOptions, scratch: Path) -> AdviceInput:
    origin = record.readings[0].source
    requests, notes = _usable_requests(record, origin)
    read = summarise(record, requests)
    found = AdviceInput({}, origin, scratch, read=read)
    found.warnings = [each for reading in record.readings for each in reading.warnings]
    one_pool = bool(record.pool or record.system or log_options.pool)
    if not one_pool and (sign := sign_of_several(read.simulated_servers, requests)):
        found.verdict = (
            f"This log cannot decide: it seems to hold several services, since {sign}. Log the "
            f"pool too, and name it with --field pool=NAME or, for nginx, {POOL_FORMAT}. If the "
            f"servers are one pool, give --pool {ONE_POOL}."
        )
        read.lines = [*describe(read, record.readings), *notes, "The load is unknown."]
        return found

    times, paused = without_pauses(requests.arrival)
    if not times[-1]:
        raise InputError(f"{origin}: all its requests have the same time; log '{NGINX_FORMAT}'")
    if paused:
        notes.append(f"Long pauses, of {paused:,.0f} s in all, are left out of the load.")
    rows = requests.by_server()
    steps = MIN_WHOLE_SECONDS if record.resolution >= 1 else MIN_STEPS
    rough = np.median(requests.seconds) < steps * record.resolution
    given = log_options.discipline, log_options.slots
    model = (
        rough_model(requests, [*rows.values()], float(times[-1]), *given)
        if rough
        else exact_model(requests, [*rows.values()], *given)
    )
    sizes, rates = np.empty(len(requests)), model.speeds.rates
    for own, work, rate in zip(rows.values(), model.works, rates, strict=True):
        sizes[own] = work * rate
    found.jobs = Jobs(times, shuffled_locally(sizes) if rough else sizes)
    found.mean_response = float(requests.seconds.mean() + requests.held.mean())
    servers = [
        {"rate": rate, "discipline": model.discipline, "slots": model.slots}
        | {"url": _url_of(requests.names[server], number)}
        for number, (server, rate) in enumerate(zip(rows, rates, strict=True))
    ]
    found.document = {
        "servers": servers,
        "workload": {"trace": {"path": TRACE, "unit": "s", "decimal": "."}},
        "dispatcher": {"count": log_options.dispatchers or record.replicas},
        "feedback": _feedback_of(record.system),
    }
    slots = model.slots if model.knows_capacity else max(model.slots, model.max_concurrency)
    found.cautious_servers = [
        server | {"rate": rate, "slots": slots}
        for server, rate in zip(servers, model.speeds.cautious, strict=True)
    ]
    if not (rough and model.speeds.equal):
        for summary, rate in zip(read.simulated_servers, rates, strict=True):
            summary.speed = rate
    if model.knows_capacity:
        read.load = float(sizes.sum() / times[-1] / sum(rates) / model.slots)
    read.rough = bool(rough)
    read.lines = [*describe(read, record.readings), *notes, _load_note(read, model)]
    found.assumptions = _assumptions(requests, model, record, read.rough)
    found.verdict, found.caveat = _limits_of(model, record, read.rough)
    if not one_pool and max(rates) >= SUSPECT_SPEED:
        found.warnings.append(
            f"one server seems {max(rates):g} times as fast as another, and the log names no "
            "pools; if they run different services, the gain is not real"
        )
    return found


def _usable_requests(record: Record, origin: str) -> tuple[Requests, list[str]]:
    """Those of a steady set of servers, and notes on the rest."""
    notes, requests = [], _without_rare_servers(record.requests)
    if rare := len(record.requests) - len(requests):
        notes.append(
            f"Left out {rare:,} requests to servers that got under {MIN_REQUESTS_PER_SERVER}."
        )
    servers = np.unique(requests.server)
    if len(servers) < 2 or len(requests) < MIN_REQUESTS:
        only = f"; the only server is {requests.names[servers[0]]!r}" if len(servers) == 1 else ""
        pool = f" in the pool {record.pool!r}; --pool picks another" * (len(record.pools) > 1)
        raise InputError(
            f"{origin}: advice needs {MIN_REQUESTS} timed requests and 2 servers, "
            f"not {len(requests)} and {len(servers)}{pool}{only}"
        )
    steady = _without_rare_servers(steady_part(requests))
    if len(steady) < len(requests):
        size = len(np.unique(steady.server))
        if size < 2 or len(steady) < MIN_REQUESTS:
            raise InputError(
                f"{origin}: its {len(servers)} servers come and go; advice needs {MIN_REQUESTS} "
                f"requests while the same 2 or more are in the pool, not {len(steady)} and {size}"
            )
        notes.append(
            f"Servers come and go, so only the longest steady stretch is used: {len(steady):,} "
            f"requests on {size} servers, from {steady.start[0]:,.0f} s to "
            f"{steady.start[-1]:,.0f} s."
        )
    return steady, notes


def _without_rare_servers(requests: Requests) -> Requests:
    kept = (np.bincount(requests.server) >= MIN_REQUESTS_PER_SERVER)[requests.server]
    return requests if kept.all() else requests.only(kept)


def _load_note(read: LogSummary, model: PoolModel) -> str:
    if read.load is not None:
        return f"The implied load is {'roughly ' * read.rough}{read.load:.2f} of the capacity."
    cause = {
        Evidence.NO_QUEUEING: "No queueing was seen",
        Evidence.SLOW_SPELLS: "Queueing cannot be told from slow spells",
        Evidence.GUESSED: "The times are too rough to show queueing",
    }[model.evidence]
    return f"{cause}, so the capacity and the load are unknown; --slots gives them."


def _assumptions(requests: Requests, model: PoolModel, record: Record, rough: bool) -> list[str]:
    work = sum(float(each.sum()) for each in model.works)
    waited = max(0, 1 - work / max(float(requests.seconds.sum()), 1e-9))
    slots = f"{model.slots} slot{'s' * (model.slots > 1)}"
    notes = ["The requests arrive as recorded, however fast they are served."]
    if model.speeds.equal and not (rough or model.knows_capacity):
        notes.append(
            "The log shows no clear waits, so each request's work is its duration. Servers "
            f"are given {slots} each, the most that any was seen to use."
        )
    else:
        how = (
            f"{_coarseness(record).capitalize()}, so overlaps are not known, and the result is "
            "rough: all durations were scaled down by the mean wait of such a pool, and shuffled."
            if rough
            else "Each request's work is its duration minus the time that it waited for "
            "overlapping requests."
        )
        notes += [
            f"Logged durations include queueing. {how} That removed {waited:.0%} of the time.",
            f"Servers are assumed to be {model.discipline.upper()} with {slots} each; "
            "--discipline and --slots set that.",
        ]
    speeds = listed([f"{rate:g}" for rate in model.speeds.rates])
    notes += [
        "Every server is assumed to get the same kind of requests, which makes their speeds "
        f"{'equal, within the noise' if model.speeds.equal else speeds}.",
        "Traffic that is not in the record is not simulated, and makes the servers look slower.",
    ]
    if record.system and record.system.feedback.reads_gauges:
        notes.append(
            "A journal does not name the gauges: copy preset, gauges, path, port and token_file "
            "from your [feedback], and any poll_port from your servers."
        )
    return notes


def _coarseness(record: Record) -> str:
    if record.resolution >= 1:
        return "times are logged to the second"
    return f"requests are too short for times in steps of {record.resolution * 1000:g} ms"


def _limits_of(model: PoolModel, record: Record, rough: bool) -> tuple[str | None, str]:
    """The verdict if the log alone settles it, and a caveat for any other.

    Between equal servers, all that a policy can save is waiting. That takes a known capacity.
    """
    settled = model.speeds.equal and not model.knows_capacity
    if rough:
        fix = record.finer_stamps if record.resolution >= 1 else "log microseconds, as Lagwise does"
        if not settled:
            return None, f" This is rough, since {_coarseness(record)}: {fix}."
        return (
            f"This log cannot decide: {_coarseness(record)}, which hides any queueing, and no "
            f"server is clearly faster than the others. To decide, {fix}."
        ), ""
    if settled and model.evidence is Evidence.SLOW_SPELLS:
        return (
            "This log cannot decide: requests took longer at some times than at others, which may "
            "be queueing at the servers or a slow spell of something that they share. To decide, "
            "give --slots: the number of requests that a server works on at once."
        ), ""
    if settled:
        return (
            "Nothing that you can run today beats least connections here, as far as this log "
            "shows: the servers are equally fast, and no queueing was seen. A longer or busier "
            "log, or --slots, may show more."
        ), ""
    if not model.knows_capacity:
        return None, " The size of any gain is unsure, since the capacity is: give --slots."
    return None, ""


def _feedback_of(system: System | None) -> dict[str, Any]:
    """The [feedback] table. Probes are treated as if responses were the only feedback."""
    if system is None or system.feedback.probes:
        return {"source": RESPONSE.name}
    table: dict[str, Any] = {"source": system.source}
    if system.feedback.polls:
        table["interval"] = system.poll_interval
    if system.feedback.acks:
        table["delay"] = fmean(system.ack_delays) if system.ack_delays else "inf"
    return table


def _url_of(name: str, number: int) -> str:
    """Only a plain name or address goes into the config. HAProxy logs the name alone."""
    host = name.removeprefix("http://")
    if re.fullmatch(
        r"(https://)?([A-Za-z\d][\w-]{0,60}(\.[\w-]{1,60})*|\[[\da-f:.]+\])(:[1-9]\d{0,4})?",
        host,
        re.A,
    ):
        return host if host.startswith("https://") else f"http://{host}"
    return f"http://server-{number}"
