"""An access log as a trace, through the reader that `advise` uses."""

import re
from dataclasses import replace

import numpy as np

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.scenario.schema import TraceTable
from lagwise_loadgen.logs.access_log import AccessLog
from lagwise_loadgen.logs.formats import USUAL_NAMES
from lagwise_loadgen.logs.outcomes import REASONS, UNREADABLE
from lagwise_loadgen.logs.reader import ambiguity_in, format_of, read_log_lines
from lagwise_loadgen.logs.reading import FieldUse
from lagwise_loadgen.traces.arrivals import (
    Arrivals,
    choose_pool,
    duration_notes,
    failure_notes,
    keeps_failed,
    refuse_keys,
    spread,
    spread_note,
)
from lagwise_loadgen.traces.rows import TraceFile

COARSE_STAMPS = 0.1  # seconds
_UNSUCCESSFUL = "failed or were not timed at a server"


def is_log(file: TraceFile) -> bool:
    return format_of(file.head) is not None


def is_plain_json(file: TraceFile) -> bool:
    """Of no known program, so nothing says whether its time is a request's start or its end."""
    return format_of(file.head) == USUAL_NAMES.name


def ambiguity(file: TraceFile) -> str | None:
    found = ambiguity_in(file.head)
    return found and _with_scenario_keys(found)


def is_log_without_servers(file: TraceFile) -> bool:
    """Its lines have little more than a time, so every one must fit. A table's header does not."""
    try:
        log = read_log_lines(file.head_without_comments, "", required=())
    except InputError:
        return False
    return REASONS[UNREADABLE] not in log.reading.dropped


def read_access_log(file: TraceFile, trace: TraceTable) -> Arrivals:
    source = str(file.path)
    refuse_keys(source, trace, TraceTable.COLUMN_KEYS, "an access log")
    required = ("duration",) if trace.size_from_duration else ()
    try:
        log = read_log_lines(
            file.lines(), source, trace.log_format, trace.fields or {}, required=required
        )
    except InputError as error:
        raise InputError(_with_scenario_keys(str(error))) from None
    return _arrivals(log, trace)


def _arrivals(log: AccessLog, trace: TraceTable) -> Arrivals:
    source, failures = log.reading.source, log.failures
    counts = np.bincount(log.pool, minlength=len(log.pools))
    by_name = {name: int(count) for name, count in zip(log.pools, counts, strict=True) if count}
    name, notes = choose_pool(source, by_name, trace.pool)
    pool = log.pools.index(name)
    own, own_failures = log.pool == pool, (failures.pool == pool) & ~failures.retried
    times: list[float] = (log.start - log.held)[own].tolist()
    failed = int(own_failures.sum())

    dropped = dict(log.reading.dropped)
    others = int((~own).sum() + (~failures.retried).sum()) - failed
    if others or keeps_failed(trace):  # the reader's other reasons are for the whole file
        dropped = {reason: n for reason, n in dropped.items() if reason == REASONS[UNREADABLE]}
        dropped["were of other pools"] = others
        dropped[_UNSUCCESSFUL] = 0 if keeps_failed(trace) else failed
    if keeps_failed(trace):
        times += failures.start[own_failures].tolist()
        notes += failure_notes(failed, _UNSUCCESSFUL)
    if log.stamp_resolution >= COARSE_STAMPS and trace.spread is not False:
        times = spread(times, log.stamp_resolution)
        notes.append(spread_note(log.stamp_resolution, _with_scenario_keys(log.finer_stamps)))
    if log.has_durations:
        notes += duration_notes(trace, has_sizes=False)

    sizes, fields = None, log.reading.fields
    if trace.size_from_duration:
        sizes, fields = log.seconds[own].tolist(), [*fields, FieldUse("size", "the duration", "s")]
    reading = replace(
        log.reading,
        fields=fields,
        kept=len(times),
        dropped={reason: count for reason, count in dropped.items() if count},
        warnings=[*map(_with_scenario_keys, log.reading.warnings)],
    )
    return Arrivals(times, sizes, None, reading, notes)


def _with_scenario_keys(message: str) -> str:
    """The reader's messages name the options of `advise`."""
    message = re.sub(r"--field (\w+)=", r"workload.trace.fields.\1=", message)
    message = message.replace("--field", "workload.trace.fields")
    return message.replace("--log-format", "workload.trace.log_format")
