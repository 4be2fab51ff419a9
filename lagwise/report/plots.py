"""The plots of a comparison, as SVG."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lagwise.experiments.compare import Comparison, PairedRun
from lagwise.experiments.results import ExperimentResults
from lagwise.report.curves import STYLE
from lagwise.report.tables import SOURCES, DisplayUnit, Measure, measures, unit_for

# Okabe and Ito's palette, with a marker each so that greyscale works too.
COLOURS = {"theory": "#000000", "simulation": "#009E73", "paired": "#0072B2", "live": "#D55E00"}
MARKERS = {"theory": "D", "simulation": "s", "paired": "^", "live": "o"}
MAX_POINTS = 1500
_MEANS_CAPTION = (
    "Bars are 95% confidence intervals. An open arrowhead is a lower bound. The paired "
    "and live runs use the same jobs, so they deviate from the long simulation in the same "
    "direction."
)

_TOKEN_MEASURES = (
    Measure("mean_between_tokens", "mean time between tokens", DisplayUnit("ms", 1000)),
    Measure("cache_hit_rate", "cache hit rate", DisplayUnit("%", 100)),
)


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    svg: bytes


def plots(comparison: Comparison) -> list[Plot]:
    unit = unit_for(comparison.results)
    found = []
    with matplotlib.rc_context(STYLE):
        has_tokens = comparison.results.has_tokens()
        for measure in [*measures(comparison.results), *_TOKEN_MEASURES * has_tokens]:
            if any(measure.of(row)[0] is not None for row in comparison.results.results):
                image = _means(comparison.results, measure)
                found.append(Plot(measure.name.capitalize(), _MEANS_CAPTION, image))
        if comparison.pairs:
            for title, caption, draw in _FOR_TOKENS * has_tokens + _PER_POLICY:
                found.append(Plot(title, caption, _grid(comparison, unit, draw)))
    return found


def _means(results: ExperimentResults, measure: Measure) -> bytes:
    unit = measure.unit
    policies = list(dict.fromkeys(row.policy for row in results.results))
    figure = Figure(figsize=(9, 1.2 + 0.75 * len(policies)), layout="constrained")
    axes = figure.subplots()
    for row in results.results:
        mean, error = measure.of(row)
        if mean is None:
            continue
        bound = row.kind == "bound"
        axes.errorbar(
            mean * unit.per_second,
            policies.index(row.policy) + 0.17 * (SOURCES.index(row.source) - 1.5),
            xerr=(error or 0) * unit.per_second or None,
            marker=">" if bound else MARKERS[row.source],
            color=COLOURS[row.source],
            markerfacecolor="white" if bound else None,
            linestyle="none",
            capsize=2,
            label="theory: lower bound" if bound else row.source,
        )
    axes.set_yticks(range(len(policies)), policies)
    axes.set_ylim(len(policies) - 0.5, -0.5)
    axes.set_xlim(left=0)
    axes.grid(axis="y", visible=False)
    for between in range(1, len(policies)):
        axes.axhline(between - 0.5, color="#e6e6e6", linewidth=1)
    axes.set_xlabel(measure.label)
    return _svg(figure, axes)


def _grid(
    comparison: Comparison, unit: DisplayUnit, draw: Callable[[Axes, PairedRun, DisplayUnit], None]
) -> bytes:
    columns = min(4, len(comparison.pairs))
    rows = -(-len(comparison.pairs) // columns)
    figure = Figure(figsize=(9, 0.5 + 2.5 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).flat)
    for axes, (policy, pair) in zip(panels, comparison.pairs.items(), strict=False):
        axes.set_title(policy, fontsize=10)
        draw(axes, pair, unit)
        axes.label_outer()
    for unused in panels[len(comparison.pairs) :]:
        unused.remove()
    return _svg(figure, panels[0])


def _responses(
    pair: PairedRun, unit: DisplayUnit
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Paired and live response times of the counted jobs that were answered."""
    simulated = pair.paired[1].by_job
    both = [
        (simulated[outcome.job.index][1], outcome.response)
        for outcome in pair.live.outcomes[pair.live.stats.warmup :]
        if outcome.response is not None and outcome.job.index in simulated
    ]
    times = np.array(both) * unit.per_second
    return times[:, 0], times[:, 1]


def _first_token_tails(axes: Axes, pair: PairedRun, unit: DisplayUnit) -> None:
    simulated = pair.paired[1].tokens_by_job or {}
    both = [
        (simulated[outcome.job.index][0], outcome.first_token)
        for outcome in pair.live.outcomes[pair.live.stats.warmup :]
        if outcome.response is not None and outcome.first_token is not None
    ]
    if both:
        _draw_tails(axes, np.array(both).T * unit.per_second, f"first token ({unit.name})")


def _tails(axes: Axes, pair: PairedRun, unit: DisplayUnit) -> None:
    _draw_tails(axes, _responses(pair, unit), f"response ({unit.name})")


def _draw_tails(axes: Axes, runs: Iterable[NDArray[np.float64]], label: str) -> None:
    for source, line, times in zip(("paired", "live"), ("-", "--"), runs, strict=True):
        ranks = np.unique(np.geomspace(1, len(times), 300).round().astype(int))
        axes.semilogy(
            np.sort(times)[-ranks], ranks / len(times), line, color=COLOURS[source], label=source
        )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.set_xlabel(label)
    axes.set_ylabel("share of jobs at least this slow")


def _job_by_job(axes: Axes, pair: PairedRun, unit: DisplayUnit) -> None:
    paired, live = _responses(pair, unit)
    stride = -(-len(live) // MAX_POINTS)
    axes.plot(
        paired[::stride], live[::stride], ".", color=COLOURS["live"], markersize=2.5, alpha=0.5
    )
    axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
    axes.set_xlabel(f"paired ({unit.name})")
    axes.set_ylabel(f"live ({unit.name})")


def _overhead(axes: Axes, pair: PairedRun, unit: DisplayUnit) -> None:
    timed = [outcome for outcome in pair.live.outcomes if outcome.overhead is not None]
    if not timed:  # as with a queue in the dispatcher
        axes.set_axis_off()
        return
    windows = np.array_split(
        np.array([(outcome.job.index, outcome.overhead) for outcome in timed]), min(60, len(timed))
    )
    jobs = [window[:, 0].mean() for window in windows]
    for label, line, summary in (("median", "-", np.median), ("worst", ":", np.max)):
        times = [summary(window[:, 1]) * unit.per_second for window in windows]
        axes.plot(jobs, times, line, color=COLOURS["live"], label=label)
    axes.set_xlabel("job")
    axes.set_ylabel(f"overhead ({unit.name})")


def _svg(figure: Figure, labelled: Axes) -> bytes:
    handles, labels = labelled.get_legend_handles_labels()
    if labels:
        unique = dict(zip(labels, handles, strict=True))
        figure.legend(unique.values(), unique.keys(), loc="outside upper center", ncols=len(unique))
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


_FOR_TOKENS = (
    (
        "Tails of the time to first token",
        "The share of jobs that waited at least this long for their first token.",
        _first_token_tails,
    ),
)
_PER_POLICY = (
    (
        "Tails",
        "The share of jobs whose response time was at least this long. Both runs use the same "
        "jobs.",
        _tails,
    ),
    (
        "Job by job",
        "Each dot is one job. A policy that ignores feedback follows the diagonal. One that uses "
        "it leaves the diagonal once the network changes a single decision, and agrees only on "
        "average.",
        _job_by_job,
    ),
    (
        "Overhead through the run",
        "Response time minus the time spent waiting and in service at the server. Spikes show "
        "when the machine was busy.",
        _overhead,
    ),
)
