"""The tasks that run one policy at one point of a grid. Each depends only on its arguments.

The names of `predicted`, `simulated` and `live`, and of their arguments (including `most_jobs`),
are part of the keys of stored points, and must not change. See `Task.key`.
"""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lagwise.experiments.results import ExperimentResults, ResultRow
from lagwise.experiments.simulation import (
    DEFAULT_JOBS,
    cold_cache_warnings,
    keyless_warnings,
    new_results,
    run_policy,
    unsettled_warnings,
)
from lagwise.progress import Progress
from lagwise.study import Study, make_study
from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.simulator.statistics import Statistics

INITIAL_JOBS = 50_000
MAX_GROWTH = 30
Json = dict[str, Any]


def label_of(settings: Json) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "the scenario"


def study_at(folder: str, document: Json, settings: Json, policy: str | None, seed: int) -> Study:
    changes = {key: value for key, value in deepcopy(settings).items() if key != "seed"}
    origin, seed = f"at {label_of(settings)}", settings.get("seed", seed)
    study = make_study(deepcopy(document), origin, Path(folder), changes, policy, seed)
    study.require_traffic()
    return study


def predicted(folder: str, **point: Any) -> Json:
    from lagwise.experiments.theory import theory  # SciPy

    return _stored_form(theory(study_at(folder, **point)))


def simulated(
    folder: str,
    jobs: int | None,
    warmup: int | None,
    precision: float | None,
    most_jobs: int,
    **point: Any,
) -> Json:
    """With `precision`, longer runs are made until the confidence intervals are narrow enough."""
    study = study_at(folder, **point)
    results, default_jobs = new_results(study), DEFAULT_JOBS if precision is None else INITIAL_JOBS
    span = study.span(jobs, warmup, min(default_jobs, most_jobs))
    while True:
        with _errors_labelled(point["settings"]):
            row, _ = simulate_single_policy(study, span.jobs, span.warmup)
        results.results = [row]
        excess = (
            0.0
            if precision is None or row.unstable
            else _relative_half_width(row, results) / precision
        )
        if excess <= 1:
            break
        # A confidence interval shrinks with the square root of the run length. Add a small margin.
        wanted = math.ceil(span.jobs * min(MAX_GROWTH, max(1.5, 1.25 * excess**2)))
        longer = study.span(min(wanted, most_jobs), warmup, 0)
        if longer.jobs <= span.jobs:
            results.warnings.append(
                f"{row.policy}: the precision was not reached in {span.jobs:,} jobs"
                + (", the whole trace." if study.workload.recording else "; raise --max-jobs.")
            )
            break
        span = longer
    results.warnings += unsettled_warnings(study, [row]) + keyless_warnings(study)
    results.warnings += cold_cache_warnings(study, span)
    return _stored_form(results)


def simulate_single_policy(
    study: Study, jobs: int, warmup: int | None
) -> tuple[ResultRow, Statistics]:
    span = study.span(jobs, warmup, jobs)
    return run_policy(study, study.policies[0], span, "simulation", Progress(quiet=True))


def live(folder: str, jobs: int | None, **point: Any) -> Json:
    from lagwise.experiments.compare import plan_comparison, run_pair
    from lagwise_balancer.protocol.tokens import read_token

    study = study_at(folder, **point)
    results = new_results(study)
    plan = plan_comparison(study, jobs, None, None, None, "timed", None, read_token(None))
    with (
        tempfile.TemporaryDirectory(prefix="lagwise-") as scratch,
        _errors_labelled(point["settings"]),
    ):
        journal = Path(scratch, "journal")
        pair = run_pair(study, study.policies[0], plan, journal, Progress(quiet=True))
    results.results, results.warnings = [pair.paired[0], pair.live.row], pair.live.warnings
    return _stored_form(results)


def _relative_half_width(row: ResultRow, results: ExperimentResults) -> float:
    """The widest confidence interval of the reported means, as a fraction of its mean."""
    shares = []
    for key in results.measures():
        mean, half_width = getattr(row, key), getattr(row, f"{key}_ci95")
        shares.append(math.inf if half_width is None else half_width / (mean or 1))
    return max(shares) if row.settled else math.inf


def _stored_form(results: ExperimentResults) -> Json:
    rows = [asdict(row) for row in results.results]
    return {"rows": rows, "warnings": results.warnings, "measures": results.measures()}


@contextmanager
def _errors_labelled(settings: Json) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        raise type(error)(f"at {label_of(settings)}: {error}") from None
