"""However a log is damaged, reading it gives sound columns or an InputError."""

import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.common.errors import InputError
from lagwise_loadgen.logs import outcomes
from lagwise_loadgen.logs.formats import NGINX_FORMAT
from lagwise_loadgen.logs.reader import format_of, read_log_lines
from tests.support.logs import FORMATS, START, simulate

REQUESTS = simulate(count=4)
ODD_TEXT = [
    *("", "-", " ", '"', "\\", "\\x", ", ", " : ", "[", "]", "{", "}", "/", "=", "\t", "\0", "٣"),
    *("-1", "0", "nan", "inf", "1e999", "9" * 400, "null", "true", "[]", "[[1]]", '{"a":1}'),
    *("\\ud800", "1ms", "0.100, 0.200", "a:1, b:2", "0001-01-01T00:00:00+23:59", "$msec", "$"),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 200), st.sampled_from(ODD_TEXT) | st.text(max_size=3), st.booleans()),
    min_size=1,
    max_size=4,
)


def mutate(text, place, replacement):
    """Replaces one word, quoted string or mark."""
    pieces = re.findall(r'"[\w.:+-]*"|[\w.:]+|.', text) or [""]
    pieces[place % len(pieces)] = replacement
    return "".join(pieces)


def check(lines, log_format=None, required=("server", "duration")):
    with warnings.catch_warnings(action="error"):
        format_of(lines)
        try:
            log = read_log_lines(lines, "log", log_format, required=required)
        except InputError:
            return
    reading, failures = log.reading, log.failures
    assert np.isfinite([*log.start, *log.seconds, *log.held, *failures.start]).all()
    assert min(*log.seconds, *log.held) >= 0
    assert {*log.server} <= {*range(len(log.servers))}
    assert {*log.pool, *failures.pool} <= {*range(len(log.pools))}
    assert len(log) == reading.kept == reading.lines - sum(reading.dropped.values())
    assert len(log) + (~failures.retried).sum() == reading.lines - reading.dropped.get(
        "could not be read", 0
    )
    json.dumps(reading.to_json(), allow_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(EDITS, st.sampled_from([("server", "duration"), ()]))
def test_mutated_lines(name, edits, required):
    lines = [*map(FORMATS[name], REQUESTS)]
    for place, replacement, everywhere in edits:
        for index in range(len(lines)) if everywhere else [place % len(lines)]:
            lines[index] = mutate(lines[index], place, replacement)
    check(lines, required=required)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(EDITS)
def test_a_mutated_log_format(edits):
    log_format = f"log_format timed escape=json '{NGINX_FORMAT}';"
    for place, replacement, _ in edits:
        log_format = mutate(log_format, place, replacement)
    check([*map(FORMATS["nginx"], REQUESTS)], log_format)


def test_lines_past_the_limits_are_counted_as_unreadable():
    good = FORMATS["nginx-json"](REQUESTS[0])
    lines = [
        good.replace('"curl/8.5.0"', "[" * 5000 + "]" * 5000),
        good.replace("curl", "x" * 250_000),
        good.replace("10.0.0", "x" * 600),
    ]
    log = read_log_lines([*[good] * 30, *lines], "log")
    assert (len(log), log.reading.dropped) == (30, {"could not be read": 3})


def test_too_many_servers_are_refused(monkeypatch):
    monkeypatch.setattr(outcomes, "MAX_NAMES", 50)
    with pytest.raises(InputError, match="log: it names more than 50 servers"):
        read_log_lines([f"{START}.000 a:{n} 0.100 200" for n in range(51)], "log")
