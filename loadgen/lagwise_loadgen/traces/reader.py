"""A trace file of any kind as jobs in the order of their arrival."""

import math
import re
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.textfile import RECORDS, read_lines
from lagwise_balancer.model.recording import Recording
from lagwise_balancer.scenario.schema import TraceTable
from lagwise_loadgen.traces.aggregates import refuse_aggregates
from lagwise_loadgen.traces.arrivals import Arrivals, refuse_keys
from lagwise_loadgen.traces.from_prompts import ignored_prompts_warnings, read_prompts
from lagwise_loadgen.traces.from_table import DEFAULT_NAMES, read_table, wanted_columns
from lagwise_loadgen.traces.from_tool import read_tool
from lagwise_loadgen.traces.rows import MAX_ROWS, ColumnSpec, TraceFile, normalise
from lagwise_loadgen.traces.summary import Trace
from lagwise_loadgen.traces.times import EPOCH_SECONDS
from lagwise_loadgen.traces.tools import TOOL_FORMATS

_PLAIN_NUMBER = re.compile(r"-?[0-9]++(\.[0-9]++)?([eE][-+]?[0-9]++)?")
_LOG_KEYS = ("log_format", "fields", "pool", "keep_failed", "size_from_duration")
_ALSO_A_LOG = (
    "Each line's time is taken as an arrival. To read the file as an access log, with its "
    "durations and pools, set workload.trace.keep_failed or workload.trace.pool."
)
_UNREADABLE = {
    r"\[\s*(\{|\Z)": "this is one JSON array; write one object a line (JSON Lines)",
    r"<\?xml": "this is XML, but not JMeter's results; save it as CSV",
    r"\d{13},\d+,.*,(true|false),": "this looks like JMeter's CSV without its header; add that, or "
    "set jmeter.save.saveservice.print_field_names=true",
}


def read_trace(
    path: Path, trace: TraceTable, drawn: set[str], name: str | None = None, prompts: bool = False
) -> Trace:
    """`drawn` holds "size" or "value" if the scenario gives that a distribution of its own.

    `name` stands for the path in messages. `prompts` asks for requests to a language model.
    """
    name = name or str(path)
    try:
        arrivals = read_prompts(path, trace) if prompts else _read(path, trace, drawn)
    except InputError as error:
        raise InputError(str(error).replace(str(path), name, 1)) from None
    arrivals.reading.source = name
    times = arrivals.times
    order = sorted(range(len(times)), key=times.__getitem__)  # stable: ties keep the file's order
    first = times[order[0]]
    recording = Recording(
        [(times[row] - first) / trace.speed for row in order],
        arrivals.sizes and [arrivals.sizes[row] for row in order],
        arrivals.values and [arrivals.values[row] for row in order],
        arrivals.prompts and [arrivals.prompts[row] for row in order],
    )
    if not math.isfinite(recording.times[-1]):
        raise InputError(f"{name}: its times are too far apart; correct or remove the largest")
    return Trace(recording, arrivals.reading, arrivals.notes, trace.speed, arrivals.unit_is_assumed)


def _read(path: Path, trace: TraceTable, drawn: set[str]) -> Arrivals:
    wanted = wanted_columns(trace, drawn)
    names = [name for column in wanted.values() for name in column.names]
    file = TraceFile(path, names)
    for tool in TOOL_FORMATS:
        if tool.recognises(file):
            refuse_keys(str(path), trace, ("log_format", "fields"), tool.name)
            _check_length(path, tool.max_lines)
            return read_tool(file, tool, trace, drawn)
    if trace.log_format is None and trace.fields is None:
        for pattern, problem in _UNREADABLE.items():
            if re.match(pattern, file.start[:1000]):
                raise InputError(f"{path}: {problem}")
        refuse_aggregates(file)
        if _is_table(file, trace, wanted):
            _check_length(path, MAX_ROWS)
            arrivals = read_table(file, trace, drawn)
            arrivals.reading.warnings += ignored_prompts_warnings(file)
            return arrivals

    from lagwise_loadgen.traces.from_log import ambiguity, is_plain_json, read_access_log

    # A log's other fields may be unclear, but its column of times still makes a table.
    wants_log = any(getattr(trace, key) is not None for key in _LOG_KEYS)
    if not wants_log and file.header.has(wanted["time"].names):
        if doubt := ambiguity(file):
            arrivals = read_table(file, trace, drawn)
            arrivals.reading.warnings.append(
                f"It is read as a table, since as an access log {doubt}."
            )
            return arrivals
        # Stored scenarios rely on a column `time` being the arrival, in every row.
        if path.is_file() and is_plain_json(file):
            with suppress(InputError):
                arrivals = read_table(TraceFile(path, names), trace, drawn)
                arrivals.notes.append(_ALSO_A_LOG)
                return arrivals
    return read_access_log(file, trace)


def _is_table(file: TraceFile, trace: TraceTable, wanted: Mapping[str, ColumnSpec]) -> bool:
    """JSON Lines may be both. They are a table if a column is used that a log would not give."""
    header = file.header
    has_time = header.has(wanted["time"].names)
    uses_columns = any(getattr(trace, key) is not None for key in TraceTable.COLUMN_KEYS) or any(
        header.has(column.names) for key, column in wanted.items() if key != "time"
    )
    counts_from_zero = any(
        _PLAIN_NUMBER.fullmatch(str(cell)) and float(cell) < EPOCH_SECONDS
        for key, cell in header.first_object.items()
        if normalise(key) in DEFAULT_NAMES["time"]
    )
    if has_time and (not file.is_json or uses_columns or counts_from_zero):
        return True

    from lagwise_loadgen.traces.from_log import is_log, is_log_without_servers  # NumPy

    return not is_log(file) and (has_time or uses_columns or not is_log_without_servers(file))


def _check_length(path: Path, max_lines: int) -> None:
    """Counting lines is much quicker than parsing them. A pipe cannot be read twice."""
    if path.is_file():
        deque(read_lines(path, replace(RECORDS, kind="this kind of trace", lines=max_lines)), 0)
