"""Traces of requests to a language model."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.scenario.schema import TraceTable
from lagwise_loadgen.traces.reader import read_trace
from tests.support.chats import request

GOOD = request(0, 1100, [7, 8, 9], 50)


def read(folder, lines, **keys):
    path = folder / "trace.jsonl"
    path.write_text("\n".join(e if isinstance(e, str) else json.dumps(e) for e in lines))
    recording = read_trace(path, TraceTable(path=str(path), **keys), set(), prompts=True).recording
    return [
        (time, prompt.tokens, prompt.blocks, output)
        for time, (prompt, output) in zip(recording.times, recording.prompts, strict=True)
    ]


def test_requests_are_sorted_and_keep_their_whole_blocks(tmp_path):
    lines = [request(4000, 1536.0, [7, 8, 10], 0), "", GOOD | {"timestamp": 1000, "note": "x"}]
    assert read(tmp_path, lines) == [(0, 1100, [7, 8], 50), (3, 1536, [7, 8, 10], 1)]


def test_the_unit_the_speed_and_the_length_of_a_block_can_be_set(tmp_path):
    lines = [request(0, 40, [1, 2]), request(3, 40)]
    found = read(tmp_path, lines, unit="s", speed=2, block_tokens=16)
    assert found == [(0, 40, [1, 2], 1), (1.5, 40, [], 1)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"timestamp": 1, "input_length": 5, "output_length": 5}, "hash_ids is missing"),
        (GOOD | {"timestamp": "noon"}, "timestamp must be a number"),
        (GOOD | {"timestamp": float("nan")}, "timestamp must be a number"),
        (GOOD | {"input_length": 0}, "input_length must be a whole number"),
        (GOOD | {"output_length": 2.5}, "output_length must be a whole number"),
        (GOOD | {"output_length": -1}, "output_length must be a whole number"),
        (GOOD | {"hash_ids": "7 8 9"}, "hash_ids must be a list"),
        (GOOD | {"hash_ids": [7, None, 9]}, "each of hash_ids must be a whole number"),
        (GOOD | {"hash_ids": [7]}, "set workload.trace.block_tokens"),
        (GOOD | {"hash_ids": [6, 8, 9]}, "must stand for the whole prefix"),
        ('{"timestamp": 1, "input_le', "is not a JSON object"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        read(tmp_path, [GOOD, line])


def test_another_format_and_its_keys_are_refused(tmp_path):
    with pytest.raises(InputError, match="need a trace of prompts"):
        read(tmp_path, ["time,size", "0,1"])
    with pytest.raises(InputError, match=r"workload\.trace\.size"):
        read(tmp_path, [GOOD], size="input_length")


CELLS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4), st.lists
)


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(sorted(GOOD)), CELLS)
def test_any_value_gives_a_valid_request_or_an_error_with_its_line(tmp_path_factory, key, cell):
    found, refusal = [], "line 1"
    try:
        found = read(tmp_path_factory.getbasetemp(), [GOOD | {key: cell}])
    except InputError as error:
        refusal = str(error)
    assert "line 1" in refusal
    for time, tokens, blocks, output in found:
        assert (time, len(blocks) * 512 <= tokens, output >= 1) == (0, True, True)


def test_ordinary_servers_get_a_warning_that_the_prompts_are_ignored(tmp_path):
    path = tmp_path / "trace.jsonl"
    for first, warned in ((GOOD, True), ({"timestamp": 0}, False)):
        path.write_text("\n".join(map(json.dumps, [first, first | {"timestamp": 5}])))
        warnings = read_trace(path, TraceTable(path=str(path)), set()).reading.warnings
        assert any("prompts are ignored" in each for each in warnings) == warned
