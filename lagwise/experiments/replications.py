"""Joins the results of independent runs: each figure is their mean, with Student's t interval."""

import math
from collections import defaultdict
from dataclasses import fields, is_dataclass, replace
from statistics import fmean, stdev
from typing import Any

from lagwise.experiments.results import Difference, ResultRow, add_percentiles
from lagwise.experiments.run_summary import counts_of
from lagwise_balancer.simulator.statistics import Histogram, Statistics

MAX_REPLICATIONS = 10_000
COUNTS = ("jobs", "controlled_jobs", "background_jobs", "lost_jobs")
NAMES = ("server", "path", "value_from")  # of the entries in a row's lists


def seed_of_replication(number: int, seed: int) -> int:
    """The first is the plain run, and none is a replication under another seed."""
    return seed + number * 2**64


class PooledTimes:
    """The times of all the replications of one policy, whose percentiles are not means."""

    def __init__(self) -> None:
        self.responses = Histogram()
        self.first_tokens = Histogram()

    def add(self, stats: Statistics) -> None:
        self.responses.merge(*counts_of(stats.histogram))
        if stats.first_token_histogram is not None:
            self.first_tokens.merge(*counts_of(stats.first_token_histogram))


def joined_rows(rows: list[ResultRow], times: PooledTimes) -> ResultRow:
    if unstable := next((row for row in rows if row.unstable), None):
        return unstable
    row: ResultRow = replace(_joined(rows), settled=None, replications=len(rows))
    if row.jobs:
        add_percentiles(row, times.responses)
    if row.p99_first_token is not None:
        row.p99_first_token = times.first_tokens.quantile(0.99)
    return row


def joined_differences(differences: list[Difference]) -> Difference:
    gap: Difference = _joined(differences)
    error = gap.mean_response_ci95
    return replace(gap, within_noise=error is None or abs(gap.mean_response) <= error)


def _joined(records: list[Any]) -> Any:
    joined = {}
    for key in (field.name for field in fields(records[0])):
        figures = (getattr(each, key.removesuffix("_ci95")) for each in records)
        if known := [figure for figure in figures if figure is not None]:
            joined[key] = _half_width(known) if key.endswith("_ci95") else _figure(key, known)
    return replace(records[0], **joined)


def _figure(key: str, known: list[Any]) -> Any:
    first = known[0]
    if key in COUNTS:
        return sum(known)
    if isinstance(first, list) and first and is_dataclass(first[0]):
        name, by_name = next(n for n in NAMES if hasattr(first[0], n)), defaultdict(list)
        for entry in (entry for listed in known for entry in listed):
            by_name[getattr(entry, name)].append(entry)
        return [_joined(entries) for entries in by_name.values()]
    if isinstance(first, list):
        return [fmean(column) for column in zip(*known, strict=False)]
    return fmean(known) if isinstance(first, float) and key not in NAMES else first


def _half_width(means: list[float]) -> float | None:
    from scipy.special import stdtrit

    count = len(means)
    return float(stdtrit(count - 1, 0.975)) * stdev(means) / math.sqrt(count) if count > 1 else None
