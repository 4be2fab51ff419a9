"""Requests to a language model, in the JSON Lines of Mooncake's traces."""

import math
from pathlib import Path
from typing import Any

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.scenario.fields import UNITS
from lagwise_balancer.scenario.llm import MAX_TOKENS
from lagwise_balancer.scenario.schema import TraceTable
from lagwise_loadgen.logs.reading import FieldUse, Reading
from lagwise_loadgen.traces.arrivals import Arrivals, refuse_keys
from lagwise_loadgen.traces.rows import TraceFile, json_objects

DEFAULT_BLOCK_TOKENS = 512
MAX_BLOCKS = 20_000_000  # in the whole trace, which is kept in memory
MAX_REQUESTS = 2_000_000
MAX_BLOCK_ID = 2**62 - 1
_KEYS = ("timestamp", "input_length", "output_length", "hash_ids")
_USED_SETTINGS = ("path", "speed", "unit", "block_tokens")
_KIND = "a trace of prompts"
_NO_PARENT = -1


def ignored_prompts_warnings(file: TraceFile) -> list[str]:
    """For a trace that is played to ordinary servers."""
    if not all(file.header.has([key]) for key in _KEYS):
        return []
    return [
        f"It looks like {_KIND}, whose times are in milliseconds. Its prompts are ignored unless "
        'the servers have discipline = "batching".'
    ]


def read_prompts(path: Path, trace: TraceTable) -> Arrivals:
    source, file = str(path), TraceFile(path, _KEYS)
    if not file.is_json:
        raise InputError(
            f"{source}: batching servers need {_KIND}; write one JSON object a line, with "
            f"{', '.join(_KEYS)}"
        )
    unused = tuple(key for key in TraceTable.model_fields if key not in _USED_SETTINGS)
    refuse_keys(source, trace, unused, _KIND)
    unit, block_tokens = trace.unit or "ms", trace.block_tokens or DEFAULT_BLOCK_TOKENS
    times: list[float] = []
    requests: list[tuple[Prompt, int]] = []
    parents: dict[int, int] = {}
    blocks = 0
    for line, record in json_objects(file):
        try:
            if missing := [key for key in _KEYS if key not in record]:
                raise ValueError(f"{missing[0]} is missing; {_KIND} has {', '.join(_KEYS)}")
            times.append(_time(record["timestamp"]) * UNITS[unit])
            prompt = _prompt(record, block_tokens)
            _check_prefixes(prompt.blocks, parents)
            # Even an empty answer takes one step, for the token that ends it.
            output = max(1, _whole("output_length", record["output_length"], 0, MAX_TOKENS))
        except ValueError as error:
            raise InputError(f"{source}: line {line}: {error}") from None
        requests.append((prompt, output))
        blocks += len(prompt.blocks)
        if blocks > MAX_BLOCKS or len(requests) > MAX_REQUESTS:
            raise InputError(
                f"{source}: has over {MAX_REQUESTS:,} requests or {MAX_BLOCKS:,} blocks, which is "
                "the limit; use a part of it"
            )
    fields = [
        FieldUse("arrival", "timestamp", unit),
        FieldUse("prompt", "input_length", "tokens"),
        FieldUse("answer", "output_length", "tokens"),
        FieldUse("blocks", "hash_ids", f"{block_tokens:,} tokens each"),
    ]
    reading = Reading(source, _KIND, fields, len(times), len(times))
    sizes = [float(prompt.tokens) for prompt, _ in requests]
    notes = ["The load counts the prefill of whole prompts, with no cache hits and no decoding."]
    return Arrivals(times, sizes, None, reading, notes, prompts=requests)


def _prompt(record: dict[str, Any], block_tokens: int) -> Prompt:
    tokens, ids = _whole("input_length", record["input_length"], 1, MAX_TOKENS), record["hash_ids"]
    if not isinstance(ids, list):
        raise ValueError("hash_ids must be a list of whole numbers")
    if ids and len(ids) not in (tokens // block_tokens, math.ceil(tokens / block_tokens)):
        raise ValueError(
            f"{len(ids):,} hash_ids do not fit {tokens:,} tokens in blocks of {block_tokens:,}; "
            "set workload.trace.block_tokens"
        )
    blocks = [_whole("each of hash_ids", cell, 0, MAX_BLOCK_ID) for cell in ids]
    # A server caches only whole blocks.
    return Prompt(tokens, blocks[: tokens // block_tokens], block_tokens)


def _check_prefixes(blocks: list[int], parents: dict[int, int]) -> None:
    parent = _NO_PARENT
    for block in blocks:
        if parents.setdefault(block, parent) != parent:
            raise ValueError(
                f"block {block} came after other blocks before; an id must stand for the whole "
                "prefix up to it"
            )
        parent = block


def _whole(name: str, cell: object, low: int, high: int) -> int:
    """The JSON's numbers come as text. A data frame may write 5 as 5.0."""
    digits = cell.removesuffix(".0") if isinstance(cell, str) else ""
    if digits.isdecimal() and len(digits) < 20 and low <= int(digits) <= high:
        return int(digits)
    raise ValueError(
        f"{name} must be a whole number from {low} to {high:,}, not {str(cell)[:40]!r}"
    )


def _time(cell: object) -> float:
    try:
        if isinstance(cell, str) and math.isfinite(time := float(cell)):
            return time
    except ValueError:
        pass
    raise ValueError(f"timestamp must be a number, not {str(cell)[:40]!r}")
