"""Results as rows of text, which the terminal and the HTML report both lay out."""

import math
from dataclasses import dataclass
from itertools import pairwise

from lagwise.experiments.results import Difference, ExperimentResults, ResultRow, ResultSource

SOURCES: tuple[ResultSource, ...] = ("theory", "simulation", "paired", "live")


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many columns, from the left, hold names
    is_main: bool = False


@dataclass(frozen=True)
class DisplayUnit:
    name: str
    per_second: float

    def show(self, seconds: float | None, error: float | None = None) -> str:
        if seconds is None:
            return ""
        return _number(
            seconds * self.per_second, None if error is None else error * self.per_second
        )


def unit_for(results: ExperimentResults) -> DisplayUnit:
    longest = max((row.mean_response or 0 for row in results.results), default=1)
    return DisplayUnit("ms", 1000) if 0 < longest < 0.5 else DisplayUnit("s", 1)


@dataclass(frozen=True)
class Measure:
    """One of the means of a row."""

    key: str
    name: str
    unit: DisplayUnit

    @property
    def label(self) -> str:
        return f"{self.name} in {self.unit.name}" if self.unit.name else self.name

    def of(self, row: ResultRow | Difference) -> tuple[float | None, float | None]:
        return getattr(row, self.key), getattr(row, f"{self.key}_ci95")


def measures(results: ExperimentResults) -> list[Measure]:
    unit = unit_for(results)
    known = {
        "mean_response": ("mean response", unit),
        "mean_weighted_response": ("mean of value × response", unit),
        "mean_first_token": ("mean time to first token", unit),
        "mean_cost": ("mean of fee + value × wait", DisplayUnit("", 1)),
    }
    return [Measure(key, *known[key]) for key in results.measures()]


def tables(results: ExperimentResults) -> list[TextTable]:
    unit = unit_for(results)
    sources = {row.source for row in results.results}
    if sources == {"theory"}:
        found = [theory_table(results), _costs(results, unit), _paths(results, unit)]
    else:
        found = [
            *(_side_by_side(results, each) for each in measures(results) if len(sources) > 1),
            _details(results, unit),
            _tokens(results, unit),
            _kinds(results, unit),
            _costs(results, unit),
            _classes(results, unit),
            _paths(results, unit),
            _losses(results, unit),
            _affinity(results),
            _servers(results),
            _each_server(results, unit),
            *(_ranking(results, measure) for measure in measures(results)),
            _calibration(results, unit),
            _live_quality(results),
        ]
    return [table for table in found if table.rows]


def remarks(results: ExperimentResults) -> list[str]:
    unstable = {row.policy: row.reason for row in results.results if row.unstable}
    lines = [f"{policy} is unstable: {reason}." for policy, reason in unstable.items()]
    if count := max((row.replications or 0 for row in results.results), default=0):
        lines.append(f"Each mean and its interval are over {count:,} independent replications.")
    if results.speedup not in (None, 1):
        lines.append(
            f"The live run was {results.speedup:g} times as fast as the scenario. Times are in "
            "the scenario's units, unless they are marked real."
        )
    return lines + results.notes


def _side_by_side(results: ExperimentResults, measure: Measure) -> TextTable:
    """Without a source that has nothing to show, such as theory for batching servers."""
    policies = list(dict.fromkeys(row.policy for row in results.results))
    columns = {
        source: cells
        for source in SOURCES
        if any(cells := [_mean(results.find(policy, source), measure) for policy in policies])
    }
    return TextTable(
        f"{measure.label.capitalize()}, ± 95% interval (paired: simulated on the live jobs)",
        ["policy", *columns],
        [list(row) for row in zip(policies, *columns.values(), strict=True)],
        is_main=True,
    )


def theory_table(results: ExperimentResults) -> TextTable:
    unit, response = unit_for(results), measures(results)[0]
    rows = [
        [row.policy, row.method or "", _mean(row, response), unit.show(row.mean_wait)]
        for row in results.results
        if row.source == "theory"
    ]
    return TextTable(
        f"Theory, in {unit.name}", ["policy", "method", "mean response", "wait"], rows, 2
    )


def _details(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            row.policy,
            row.source,
            f"{row.jobs:,}",
            _mean(row, measures(results)[0]),
            *map(unit.show, (row.p50_response, row.p99_response, row.mean_wait)),
            "" if row.mean_slowdown is None else _number(row.mean_slowdown, None),
        ]
        for row in results.results
        if row.source != "theory"
    ]
    header = ["policy", "source", "jobs", "mean", "p50", "p99", "wait", "slowdown"]
    width = -2 if results.has_tokens() else None  # batching has neither
    rows = [row[:width] for row in rows]
    return TextTable(f"Response time in {unit.name}", header[:width], rows, 2)


def _tokens(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            *(row.policy, row.source),
            unit.show(row.mean_first_token, row.mean_first_token_ci95),
            unit.show(row.p99_first_token),
            DisplayUnit("ms", 1000).show(row.mean_between_tokens),
            _percent(row.cache_hit_rate),
        ]
        for row in results.results
        if row.mean_first_token is not None
    ]
    header = ["policy", "source", "mean", "p99", "between tokens (ms)", "cache hits"]
    return TextTable(f"Time to first token in {unit.name}", header, rows, 2)


def _kinds(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            row.policy,
            row.source,
            unit.show(row.mean_controlled_response, row.mean_controlled_response_ci95),
            unit.show(row.mean_background_response, row.mean_background_response_ci95),
        ]
        for row in results.results
        if row.background_jobs
    ]
    header = ["policy", "source", "controlled", "background"]
    return TextTable(f"Mean response by kind of job, in {unit.name}", header, rows, 2)


def _costs(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    """Only when values or fees make these differ from the plain means."""
    rows = [
        [
            row.policy,
            row.source,
            unit.show(row.mean_weighted_response, row.mean_weighted_response_ci95),
            "" if row.mean_cost is None else _number(row.mean_cost, row.mean_cost_ci95),
        ]
        for row in results.results
        if row.mean_weighted_response is not None
        and (row.mean_weighted_response, row.mean_cost) != (row.mean_response, row.mean_wait)
    ]
    header = ["policy", "source", f"value × response ({unit.name})", "fee + value × wait"]
    width = -1 if results.has_tokens() else None  # batching has no wait
    return TextTable("Values and fees", header[:width], [row[:width] for row in rows], 2)


def _classes(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            row.policy,
            row.source,
            f"{each.value_from:g}",
            f"{each.jobs:,}",
            unit.show(each.mean_response, each.mean_response_ci95),
        ]
        for row in results.results
        for each in row.value_classes or ()
    ]
    header = ["policy", "source", "value from", "jobs", "mean"]
    return TextTable(f"Response time by class of value, in {unit.name}", header, rows, 2)


def _paths(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            *(row.policy, row.source, each.path),
            unit.show(each.mean_response, each.mean_response_ci95),
            *map(_percent, (each.shed_share, each.timed_out_share, each.lost_share)),
        ]
        for row in results.results
        for each in row.classes or ()
    ]
    header = ["policy", "source", "path", "mean", "shed", "timed out", "lost"]
    width = len(header) if any(row[-1] for row in rows) else 4
    title = f"Response time by class, in {unit.name}"
    return TextTable(title, header[:width], [row[:width] for row in rows], 3)


def _losses(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    rows = [
        [
            *(row.policy, row.source, unit.show(row.mean_held)),
            "" if row.goodput is None else _number(row.goodput, None),
            *map(_percent, (row.shed_share, row.timed_out_share, row.lost_share)),
        ]
        for row in results.results
        if (row.mean_held, row.goodput) != (None, None)
    ]
    header = ["policy", "source", f"held ({unit.name})", "goodput (jobs/s)"]
    header += ["shed", "timed out", "lost"]
    return TextTable("The dispatcher's queue, and jobs without an answer", header, rows, 2)


def _affinity(results: ExperimentResults) -> TextTable:
    percent = DisplayUnit("%", 100)
    rows = [
        [row.policy, row.source, percent.show(row.first_server_share, row.first_server_share_ci95)]
        for row in results.results
        if row.first_server_share is not None
    ]
    return TextTable("Jobs at their key's first server", ["policy", "source", "share (%)"], rows, 2)


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _servers(results: ExperimentResults) -> TextTable:
    rows = []
    for row in results.results:
        if row.source == "simulation" and (busy := row.utilisation):
            each = " ".join(f"{share:.2f}" for share in busy[:8])
            rows.append(
                [
                    row.policy,
                    each if len(busy) <= 8 else f"{min(busy):.2f} to {max(busy):.2f}",
                    "" if row.estimate_bias is None else f"{row.estimate_bias:+z.2f}",
                    "" if row.estimate_spread is None else f"{row.estimate_spread:.2f}",
                ]
            )
    name = "time in prefill" if results.has_tokens() else "utilisation"
    return TextTable(
        f"Simulated servers: {name}, and estimated minus true queue length",
        ["policy", name, "bias", "spread"],
        rows,
    )


def _each_server(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    """Only for a few servers that are not all alike."""
    groups = results.scenario["servers"]
    rows = [
        [
            *(row.policy, str(each.server), f"{each.jobs / row.jobs:.1%}"),
            unit.show(each.mean_response, each.mean_response_ci95),
            "" if each.mean_queue_length is None else _number(each.mean_queue_length, None),
        ]
        for row in results.results
        if row.source == "simulation" and row.jobs and len(row.by_server or ()) <= 8
        for each in row.by_server or ()
        if any(group != groups[0] for group in groups)
    ]
    header = ["policy", "server", "jobs", f"mean response ({unit.name})", "mean queue length"]
    return TextTable("Each simulated server", header, rows, 2)


def _ranking(results: ExperimentResults, measure: Measure) -> TextTable:
    """Each policy against the next worse one in the simulation, then live against paired."""
    gaps = {(d.policy, d.source, d.other_policy, d.other_source): d for d in results.differences}
    simulated = [row for row in results.results if row.source == "simulation" and row.jobs]
    ranked = sorted(simulated, key=lambda row: -(measure.of(row)[0] or 0))
    rows = []

    def add(what: str, where: str, gap: Difference, sign: int, base: ResultRow | None) -> None:
        mean, error = measure.of(gap)
        if mean is None:
            return
        change, base_mean = sign * mean, base and measure.of(base)[0]
        significant = error is not None and abs(change) > error
        verdict = ("lower" if change < 0 else "higher") if significant else "within noise"
        relative = f"{change / base_mean:+.1%}" if base_mean else ""
        rows.append([what, where, measure.unit.show(change, error), relative, verdict])

    for source in SOURCES:
        for worse, better in pairwise(row.policy for row in ranked):
            base = results.find(worse, source)
            if gap := gaps.get((better, source, worse, source)):
                add(f"{better} − {worse}", source, gap, 1, base)
            elif gap := gaps.get((worse, source, better, source)):
                add(f"{better} − {worse}", source, gap, -1, base)
    for gap in results.differences:
        if gap.source != gap.other_source:
            add(gap.policy, "live − paired", gap, 1, results.find(gap.policy, "paired"))
    return TextTable(
        f"Differences on the same jobs: {measure.label}",
        ["policy", "source", "difference", "relative", "verdict"],
        rows,
        2,
    )


def _calibration(results: ExperimentResults, unit: DisplayUnit) -> TextTable:
    raw = {gap.policy: gap for gap in results.differences if gap.other_source == "paired"}
    rows = []
    for row in results.results:
        paired, difference = results.find(row.policy, "paired"), row.calibrated_difference
        if difference is None or not (row.calibrated_response and paired and paired.mean_response):
            continue
        gap = raw[row.policy]
        rows.append(
            [
                row.policy,
                unit.show(row.idle_overhead, row.idle_overhead_ci95),
                unit.show(gap.mean_response, gap.mean_response_ci95),
                f"{gap.mean_response / paired.mean_response:+z.1%}",
                unit.show(difference, row.calibrated_difference_ci95),
                f"{difference / row.calibrated_response:+z.1%}",
            ]
        )
    return TextTable(
        f"Live − paired mean response in {unit.name} (calibrated: allowing for idle overhead)",
        ["policy", "idle overhead", "raw", "relative", "calibrated", "relative"],
        rows,
    )


def _live_quality(results: ExperimentResults) -> TextTable:
    real = DisplayUnit("ms", 1000 / (results.speedup or 1))
    rows = [
        [
            row.policy,
            f"{row.errors:,}",
            *(
                "" if time is None else f"{time * real.per_second:.2f}"
                for time in (
                    row.mean_overhead,
                    row.p99_overhead,
                    row.mean_lateness,
                    row.p99_lateness,
                )
            ),
            f"{row.replay_matches}/{row.replay_decisions}" if row.replay_decisions else "",
        ]
        for row in results.results
        if row.source == "live"
    ]
    return TextTable(
        "Live run: network overhead and driver lateness in real ms; replayed decisions",
        ["policy", "errors", "overhead", "p99", "lateness", "p99", "replay matches"],
        rows,
    )


def _mean(row: ResultRow | None, measure: Measure) -> str:
    if row is None:
        return ""
    if row.unstable:
        return "unstable"
    mean = measure.unit.show(*measure.of(row))
    return f"{'≥ ' if row.kind == 'bound' else ''}{mean} {row.kind}" if row.kind and mean else mean


def _number(number: float, error: float | None) -> str:
    """Formats to four significant digits, but not beyond the second digit of the error."""
    scale = max(abs(number), 100 * (error or 0))
    decimals = min(9, max(0, 3 - math.floor(math.log10(scale)))) if scale > 1e-12 else 0
    shown = f"{number:z.{decimals}f}"
    return shown if error is None else f"{shown} ± {error:.{decimals}f}"
