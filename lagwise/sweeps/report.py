"""Writes a sweep's files, and builds its table."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from lagwise.report.csv_text import as_csv, as_text
from lagwise.report.curves import FORMATS, Curve, Panel, render
from lagwise.report.folders import write_atomically
from lagwise.report.html import Section, render_page
from lagwise.report.tables import DisplayUnit, TextTable
from lagwise.sweeps.points import Json, label_of
from lagwise.sweeps.sweep import SweepResults

MAX_PANELS = 24
MEASURES = {
    "mean_response": "mean response (s)",
    "p99_response": "99th percentile of response (s)",
    "mean_weighted_response": "mean of value × response (s)",
    "mean_cost": "mean of fee + value × wait",
    "first_server_share": "share of jobs at their key's first server",
    "mean_first_token": "mean time to first token (s)",
    "mean_between_tokens": "mean time between tokens (s)",
    "cache_hit_rate": "share of prompt tokens that were cached",
}
# These have no theory, and are shown only where they are known.
OPTIONAL_MEASURES = ("first_server_share", "mean_between_tokens", "cache_hit_rate")
UNITS = {
    "load": "share of capacity",
    "workload.rate": "jobs a second",
    "rate": "work a second",
    "count": "number",
    "share": "of all jobs",
    **dict.fromkeys(("delay", "interval", "timeout"), "s"),
}


def write_files(sweep_results: SweepResults, folder: Path) -> None:
    contents: dict[str, bytes] = {}
    sections = [
        Section(f"The trace, at {label_of(point)}", trace.to_lines() + trace.warnings)
        for point, trace in sweep_results.traces
    ]
    for key in [*tabulated(sweep_results), "p99_response"]:
        panels = _panels(sweep_results, key)
        images = render(panels[:MAX_PANELS], 2 if len(panels) == 4 else 3)
        contents |= {f"{key}.{suffix}": image for suffix, image in images.items()}
        cut = f" Only the first {MAX_PANELS} panels are drawn." * (len(panels) > MAX_PANELS)
        text = f"Bands and bars are 95% confidence intervals. An unstable point is not drawn.{cut}"
        shown = table(sweep_results, key) if key != "p99_response" else None
        sections.append(Section(MEASURES[key].capitalize(), [text], images["svg"], shown))
    texts = {
        "results.csv": as_csv([_without_servers(row) for row in sweep_results.rows]),
        "report.html": render_page(
            f"{sweep_results.title}: a sweep", sweep_results.warnings, sections
        ),
        "results.json": sweep_results.to_json() + "\n",
    }
    contents |= {name: text.encode(errors="replace") for name, text in texts.items()}
    plots = (folder / f"{key}.{suffix}" for key in MEASURES for suffix in FORMATS)
    write_atomically(folder, contents, [path for path in plots if path.is_file()])


def tabulated(sweep_results: SweepResults) -> list[str]:
    """The measures that get a table, and not only a plot."""
    rows = sweep_results.rows
    known = [key for key in OPTIONAL_MEASURES if any(row.get(key) is not None for row in rows)]
    return [*sweep_results.measures, *known]


def _without_servers(row: Json) -> Json:
    """For a large pool they would be too much for one cell."""
    return {key: value for key, value in row.items() if key != "by_server"}


def table(sweep_results: SweepResults, key: str) -> TextTable:
    cells: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row in sweep_results.rows:
        mean = DisplayUnit("", 1).show(row.get(key), row.get(f"{key}_ci95"))
        text = (
            "unstable"
            if row["unstable"]
            else f"≥ {mean}" * bool(mean)
            if row["kind"] == "bound"
            else mean
        )
        cells[(*(as_text(row[axis]) for axis in sweep_results.axes), row["policy"])][
            row["source"]
        ] = text
    sources = [*dict.fromkeys(row["source"] for row in sweep_results.rows)]
    if key in OPTIONAL_MEASURES:
        sources = [each for each in sources if each != "theory"]
    rows = [[*names, *(found.get(each, "") for each in sources)] for names, found in cells.items()]
    title = f"{MEASURES[key].capitalize()}, ± 95% interval"
    return TextTable(
        title, [*sweep_results.axes, "policy", *sources], rows, len(sweep_results.axes) + 1
    )


def _panels(sweep_results: SweepResults, key: str) -> list[Panel]:
    """The first axis is the x-axis. There is one panel for each combination of the others."""
    x_axis, *others = sweep_results.axes
    places = {as_text(value): value for value in sweep_results.axes[x_axis]}
    numbers = [x for x in places.values() if type(x) in (int, float)]
    numeric = len(numbers) == len(places) > 1
    order = sorted(places, key=places.__getitem__) if numeric else [*places]
    x = [places[name] for name in order] if numeric else [*range(len(order))]
    policies = [*dict.fromkeys(row["policy"] for row in sweep_results.rows)]

    groups: dict[str, dict[tuple[str, str], dict[str, Json]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for row in sweep_results.rows:
        title = label_of({axis: row[axis] for axis in others}) if others else ""
        source = "bound" if row["kind"] == "bound" else row["source"]
        if source != "paired":
            groups[title][row["policy"], source][as_text(row[x_axis])] = row
    unit = UNITS.get(x_axis) or UNITS.get(x_axis.rpartition(".")[2])
    panels = []
    for title, series in groups.items():
        curves = []
        for (policy, source), rows in series.items():
            y, error = ([rows.get(n, {}).get(k) for n in order] for k in (key, f"{key}_ci95"))
            if any(value is not None for value in y):
                shift = (
                    0 if numeric else 0.6 * ((policies.index(policy) + 0.5) / len(policies) - 0.5)
                )
                own = [place + shift for place in x]
                curves.append(
                    Curve(policy, own, y, error, source, line=None if numeric else "none")
                )
        heights = [y for curve in curves for y in curve.y if y is not None]
        panels.append(
            Panel(
                f"{x_axis} ({unit})" if unit else x_axis,
                MEASURES[key],
                curves,
                title.replace(", ", "\n") if len(title) > 40 else title,
                log_x=numeric and _is_wide(numbers, 100),
                log_y=_is_wide(heights, 20),
                extra=partial(_ticks, x, None if numeric else order, not heights),
            )
        )
    return panels


def _ticks(x: list[float], names: list[str] | None, empty: bool, axes: Axes) -> None:
    """The axis spans every point, with a result or not."""
    axes.update_datalim([(place, 1) for place in x], updatey=False)
    if names is not None:
        rotation: dict[str, Any] = (
            {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 24 else {}
        )
        axes.set_xticks(x, [name[:40] for name in names], **rotation)
        axes.set_xlim(-0.5, len(x) - 0.5)
    elif all(type(place) is int for place in x):
        axes.locator_params(axis="x", integer=True)
    if empty:
        axes.text(0.5, 0.5, "unstable", ha="center", transform=axes.transAxes)
        axes.set_yticks([])


def _is_wide(numbers: list[float], ratio: float) -> bool:
    return bool(numbers) and 0 < ratio * min(numbers) <= max(numbers)
