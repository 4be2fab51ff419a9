"""From a file and `--set` options to a checked scenario."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.nesting import MAX_TOML_DEPTH, LimitError, check_depth, parse_toml
from lagwise_balancer.common.textfile import SCENARIO, name_of, read_lines
from lagwise_balancer.scenario.fields import explain
from lagwise_balancer.scenario.schema import TRAFFIC_KEYS, Scenario

_HINTS = {
    r"[“”‘’]": "use straight quotes",  # noqa: RUF001
    r"^\s*\w+\s*=\s*-?\d+,\d": "write decimals with a point",
    r"=\s*\"[^\"]*\\": "write backslashes inside 'single quotes'",
    r"^\s*\w+\s*=\s*\d*\.?\d*[^\W\d]": 'put text and durations in "quotes"',
    r"^\s*\[servers\]": "write [[servers]] for each group",
}


def read_document(path: Path) -> dict[str, Any]:
    # Text pasted from a web page brings spaces that TOML does not allow.
    text = re.sub("[\u00a0\u202f\u200b]", " ", "".join(read_lines(path, SCENARIO)))
    try:
        return parse_toml(text)
    except LimitError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        lines = text.removesuffix("\n").split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1][:200]
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
        fix = next(hints, "write it as TOML: key = value, each key once")
        raise InputError(f"{name_of(path)}: {error}: {line.strip()[:60]!r}; {fix}") from None


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that a shell needs no inner quotes."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except LimitError as error:
        raise InputError(f"the value {text[:20]}... {error}") from None
    except tomllib.TOMLDecodeError:
        return text.strip()


def parse_settings(settings: list[str]) -> dict[str, Any]:
    parsed = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting!r}: write key.path=value, such as workload.load=0.9")
        parsed[key.strip()] = parse_value(text)
    return parsed


def check(document: dict[str, Any], settings: Mapping[str, Any], origin: str) -> Scenario:
    """The same as `check_to_serve`, for a command that models the top-level servers."""
    scenario = check_to_serve(document, settings, origin)
    source = _source(origin, settings)
    if not scenario.servers:
        raise InputError(
            f"{source}: servers: is missing; only `serve` and `check` use [pools], so give the "
            "servers to study as [[servers]]"
        )
    for number, group in enumerate(scenario.servers):
        if not group.states_rate:
            raise InputError(f"{source}: servers[{number}].rate: is missing; add it")
    return scenario


def check_to_serve(document: dict[str, Any], settings: Mapping[str, Any], origin: str) -> Scenario:
    """The scenario in `document`, after `settings` have been written into it."""
    for key, value in settings.items():
        path = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        try:
            check_depth(value, MAX_TOML_DEPTH, above=len(path))
        except LimitError as error:
            raise InputError(f"--set {key[:40]}: {error}") from None
        pools = document.get("pools")
        if len(path) > 2 and path[0] == "pools" and isinstance(pools, dict):
            _make_room(pools.get(path[1]), path[2:])
        else:
            _make_room(document, path)
        _assign(document, path, value, key)
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{_source(origin, settings)}: {explain(error)}") from None


def _source(origin: str, settings: Mapping[str, Any]) -> str:
    return f"{origin} with --set" if settings else origin


def _make_room(pool: Any, path: list[str]) -> None:
    """Removes the keys that the one at `path` replaces, and spells out a short form."""
    if len(path) < 2 or not isinstance(pool, dict):
        return
    workload = pool.get("workload")
    if path[0] == "workload" and path[1] in TRAFFIC_KEYS and isinstance(workload, dict):
        for other in set(TRAFFIC_KEYS) - {path[1]}:
            workload.pop(other, None)
        if path[1] == "trace":
            workload.pop("chats", None)
    if path[0] == "policy" and isinstance(pool.get("policy"), str | list):
        pool["policy"] = {"name": pool["policy"]}


def _assign(node: Any, path: list[str], value: Any, key: str) -> None:
    step: Any = path[0]
    if isinstance(node, list):
        if not step.isdecimal():  # "servers.rate" means every group
            for item in node:
                _assign(item, path, value, key)
            return
        step = int(step)
        if step >= len(node):
            raise InputError(f"--set {key}: that list has {len(node)} entries, numbered from 0")
    elif not isinstance(node, dict):
        raise InputError(f"--set {key}: {node!r} has no key {step!r}; set the whole value")
    elif len(path) > 1:
        node.setdefault(step, {})
    if len(path) == 1:
        node[step] = value
    else:
        _assign(node[step], path[1:], value, key)
