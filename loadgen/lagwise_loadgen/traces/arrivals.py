"""What every kind of trace is read into, and the steps that the kinds share."""

from collections.abc import Mapping
from dataclasses import dataclass

from lagwise_balancer.common.errors import InputError, suggest
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.scenario.schema import TraceTable
from lagwise_loadgen.logs.reading import Reading

MAX_LISTED_POOLS = 10


@dataclass
class Arrivals:
    """In the order of the file."""

    times: list[float]  # seconds after any fixed moment
    sizes: list[float] | None
    values: list[float] | None
    reading: Reading
    notes: list[str]
    unit_is_assumed: bool = False  # plain numbers were taken as seconds
    prompts: list[tuple[Prompt, int]] | None = None  # as in `Recording`


def spread(times: list[float], resolution: float) -> list[float]:
    """Moves each time to a random moment within its stamp, the same in every run.

    That is how Poisson arrivals lie, given their number. Even gaps would hide all short bursts.
    """
    rng = Rng(0, "stamps")
    return [time + resolution * rng.uniform() for time in times]


def spread_note(resolution: float, finer_stamps: str) -> str:
    return (
        f"The times are rounded to {resolution:g} s, so the arrivals are spread at random within "
        f"that, and the results are rough. For exact times, {finer_stamps}."
    )


def choose_pool(
    source: str, counts: Mapping[str, int], wanted: str | None
) -> tuple[str, list[str]]:
    """The pool named `wanted`, or else the busiest, and a note that lists the others."""
    ranked = sorted(counts, key=lambda name: -counts[name])
    if wanted is not None and wanted not in counts:
        fix = suggest(wanted, [name[:200] for name in ranked[:100] if name])
        raise InputError(f"{source}: has no pool {wanted!r} for workload.trace.pool; {fix}")
    pool = ranked[0] if wanted is None else wanted
    others = [f"{name[:200]!r} ({counts[name]:,})" for name in ranked if name != pool]
    if len(others) > MAX_LISTED_POOLS:
        others[MAX_LISTED_POOLS:] = [f"and {len(others) - MAX_LISTED_POOLS:,} more"]
    note = (
        f"Of {len(counts):,} pools, {pool[:200]!r} is used. workload.trace.pool picks another: "
        f"{', '.join(others)}."
    )
    return pool, [note] if others else []


def keeps_failed(trace: TraceTable) -> bool:
    """A failed request was traffic too, but its duration says nothing of its size."""
    return trace.keep_failed is not False and not trace.size_from_duration


def failure_notes(kept_failures: int, what: str = "failed") -> list[str]:
    note = (
        f"{kept_failures:,} of the jobs {what}; they are kept, since they were traffic too. "
        "workload.trace.keep_failed = false leaves them out."
    )
    return [note] if kept_failures else []


def duration_notes(trace: TraceTable, has_sizes: bool) -> list[str]:
    if trace.size_from_duration:
        return [
            "A size is the recorded duration in seconds. That includes queueing, so it overstates "
            "the work of busy servers."
        ]
    if has_sizes:
        return []
    return [
        "Recorded durations include queueing, so they are sizes only with "
        "workload.trace.size_from_duration = true."
    ]


def refuse_keys(source: str, trace: TraceTable, keys: tuple[str, ...], kind: str) -> None:
    """A key that would do nothing is a misunderstanding."""
    for key in keys:
        if getattr(trace, key) is not None:
            raise InputError(
                f"{source}: this is {kind}, to which workload.trace.{key} does not apply; remove it"
            )
