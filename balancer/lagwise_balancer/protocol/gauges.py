"""Reads a queue length from a Prometheus page or an ORCA header, or raises ValueError."""

import base64
import json
import re
import struct
from collections.abc import Iterator, Mapping, Sequence

from lagwise_balancer.protocol import protobuf
from lagwise_balancer.protocol.prometheus import Sample, parse_selector, read_samples
from lagwise_balancer.protocol.reports import MAX_QUEUED

PRESETS = {
    "vllm": ["vllm:num_requests_running", "vllm:num_requests_waiting"],
    # The empty priority is the total of the others. Ranks repeat one another's requests, except
    # for data-parallel ranks; these need not have tp_rank 0.
    "sglang": [
        'max by (dp_rank) (sglang:num_running_reqs{priority=""})',
        'max by (dp_rank) (sglang:num_queue_reqs{priority=""})',
    ],
    "llamacpp": ["llamacpp:requests_processing", "llamacpp:requests_deferred"],
    "triton": ["nv_inference_pending_request_count"],
}
PRESET_PORTS = {"triton": 8002}
ORCA_HEADERS = (
    b"endpoint-load-metrics",
    b"endpoint-load-metrics-bin",
    b"endpoint-load-metrics-json",
)
# vLLM and Triton send the header only if they are asked.
ORCA_REQUEST = (b"endpoint-load-metrics-format", b"text")
# The fields of xds.data.orca.v3.OrcaLoadReport that are of use here, and their numbers.
_CPU, _APPLICATION = "cpu_utilization", "application_utilization"
_DOUBLES, _NAMED = {1: _CPU, 9: _APPLICATION}, 8
# In order of preference. The last is a named metric, and the only load that Triton reports.
_UTILISATIONS = (_APPLICATION, _CPU, "kv_cache_utilization")
MAX_UTILISATION = 0.95


def from_prometheus(page: bytes, gauges: Sequence[str]) -> int:
    """The sum of the samples that these selectors pick. Each must pick at least one."""
    return sum_of(read_samples(page, (parse_selector(gauge).name for gauge in gauges)), gauges)


def sum_of(samples: Sequence[Sample], gauges: Sequence[str]) -> int:
    picked = {gauge: parse_selector(gauge).select(samples) for gauge in gauges}
    if missing := [gauge for gauge, found in picked.items() if not found]:
        raise ValueError(f"its page has no {min(missing)}; see feedback.gauges")
    distinct = dict.fromkeys(sample for found in picked.values() for sample in found)
    return _jobs([sample.value for sample in distinct])


def from_orca(headers: Mapping[bytes, bytes], names: Sequence[str], slots: int) -> int | None:
    """The sum of those of `names` that the report has. None if there is no report.

    A report with only a utilisation u stands for the slots × u / (1 - u) jobs of an M/M/1 queue.
    """
    plain, binary, as_json = (headers.get(name) for name in ORCA_HEADERS)
    text = (
        plain
        or (binary and b"BIN " + binary)
        or (as_json and b"JSON " + as_json.removeprefix(b"JSON "))
    )
    if not text:
        return None
    kind, _, body = text.decode(errors="replace").partition(" ")
    try:
        report = _ORCA_READERS[kind.upper()](body)
        values = [float(report[key]) for name in names if (key := _plain(name)) in report]
        busy = next(filter(None, (float(report.get(key, 0)) for key in _UTILISATIONS)), 0.0)
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        struct.error,
        RecursionError,
        OverflowError,
    ):
        raise ValueError("its endpoint-load-metrics header is malformed") from None
    if values:
        return _jobs(values)
    if report and not report.keys() & _UTILISATIONS:  # protobuf leaves out every zero
        raise ValueError(f"its endpoint-load-metrics header has no {names[0]}; see feedback.gauges")
    busy = min(busy, MAX_UTILISATION)
    return _jobs([slots * busy / (1 - busy)])


def _jobs(values: list[float]) -> int:
    if not all(0 <= value <= MAX_QUEUED for value in values):  # NaN fails this too
        raise ValueError(f"a gauge is not from 0 to {MAX_QUEUED:,}")
    return min(round(sum(values)), MAX_QUEUED)


def _plain(name: str) -> str:
    return name.strip().removeprefix("named_metrics.")


def _text(body: str) -> dict[str, str]:
    """Envoy's first version wrote name:value, and a name may hold a colon."""
    pairs = (
        item.rsplit("=" if "=" in item else ":", 1) for item in body.split(",") if item.strip()
    )
    return {_plain(name): value for name, value in pairs}


def _json(body: str) -> dict[str, str]:
    """Protobuf's JSON may write a field's name in either case."""
    fields = {
        re.sub("[A-Z]", lambda m: f"_{m[0].lower()}", k): v for k, v in json.loads(body).items()
    }
    return fields | dict(fields.get("named_metrics", {}))


def _binary(body: str) -> dict[str, str]:
    report = {}
    for number, content in _fields(base64.b64decode(body.strip() + "==")):
        if number in _DOUBLES:
            report[_DOUBLES[number]] = struct.unpack("<d", content)[0]
        elif number == _NAMED:
            entry = dict(_fields(content))
            report[entry[1].decode()] = struct.unpack("<d", entry.get(2, bytes(8)))[0]
    return report


def _fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    return ((n, content) for n, content in protobuf.fields(message) if isinstance(content, bytes))


_ORCA_READERS = {"TEXT": _text, "JSON": _json, "BIN": _binary}
