"""One set of figures from those of several dispatcher processes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache
from statistics import fmean
from typing import Any

from prometheus_client.core import Metric

from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.policies.registry import estimate_of
from lagwise_balancer.scenario.routes import DEFAULT_POOL

Rule = Callable[[list[Any]], Any]


def shared_lengths(config: DispatcherConfig) -> dict[str, list[str]]:
    """For each pool, the queue lengths in which each process counts the jobs of all."""
    return {name: _shared_in(pool) for name, pool in config.by_pool().items()}


def _shared_in(config: DispatcherConfig) -> list[str]:
    if config.system.feedback.sees_all_jobs or estimate_of(config.policy) == "prompts":
        return ["estimated_queue_length", "reported_queue_length"]
    hears_peers = config.system.has_peers and estimate_of(config.policy) == "learned"
    return ["estimated_queue_length"] * hears_peers


def _first(values: list[Any]) -> Any:
    return values[0]


def _rule_for(name: str, shared: Collection[str]) -> Rule:
    """Counts add up. A view of the same thing does not. `shared` is from `shared_lengths`."""
    name = name.removeprefix("lagwise_").removesuffix("_total")
    if name.endswith("queue_length"):
        return fmean if name in shared else sum
    if name.startswith(("report_age", "ack_delay", "learned_")) or name.endswith("busy_seconds"):
        return fmean
    if name.startswith(("peer_report_age", "peer_delay")) or name.endswith(
        ("peer_jobs", "unmatched_jobs")
    ):
        return fmean
    if name in ("up", "peer_up", "feedback_up", "process_start_time_seconds", "process_max_fds"):
        return min
    if name in ("ready", "backend_count", "serving_count"):
        return min
    if name in ("backend_state", "policy_info", "theoretical_mean_response_seconds"):
        return max
    if name in ("concurrency_limit", "overloaded", "has_queue"):
        return max
    if name == "route_work_seconds":
        return fmean
    if name.endswith(("known_queued_tokens", "picture_tokens", "picture_capacity_tokens")):
        return fmean
    return _first if name in ("format", "time", "rate", "theory", "uses_acks") else sum


def merge_metrics(families: Iterable[Metric], shared: Mapping[str, list[str]]) -> list[Metric]:
    return combine(families, lambda name, pool: _rule_for(name, shared.get(pool, ())))


def combine(families: Iterable[Metric], rule_for: Callable[[str, str], Rule]) -> list[Metric]:
    """One family for each name, with one sample for each set of labels.

    `rule_for` takes the names of a family and of a pool.
    """
    merged: dict[str, Metric] = {}
    values: dict[tuple[str, str, Any], list[float]] = {}
    for family in families:
        merged.setdefault(family.name, Metric(family.name, family.documentation, family.type))
        for sample in family.samples:
            key = family.name, sample.name, tuple(sample.labels.items())
            values.setdefault(key, []).append(sample.value)
    known_rule = cache(rule_for)
    for (name, sample_name, pairs), found in values.items():
        labels = dict(pairs)
        rule = known_rule(name, labels.get("pool", DEFAULT_POOL))
        merged[name].add_sample(sample_name, labels, rule(found))
    return list(merged.values())


def merge_json(answers: Sequence[dict[str, Any]], shared: Collection[str]) -> dict[str, Any]:
    """For the status and for backends. Text is the first process's."""
    merged: dict[str, Any] = {}
    for key, first in answers[0].items():
        known = [answer[key] for answer in answers if answer.get(key) is not None]
        if key in ("backends", "peers", "routes", "pools", "llm"):
            everyone = [backend for listed in known for backend in listed]
            by_name: dict[str, list[dict[str, Any]]] = {backend["name"]: [] for backend in everyone}
            for backend in everyone:
                by_name[backend["name"]].append(backend)
            merged[key] = [merge_json(views, shared) for views in by_name.values()]
        elif known and isinstance(known[0], int | float):
            merged[key] = _rule_for(key, shared)(known)
        else:
            merged[key] = known[0] if known else first
    return merged
