"""Writes the files of a comparison."""

import csv
import io
import json
import re
from pathlib import Path

from lagwise.experiments.compare import Comparison
from lagwise.report.folders import earlier_results, numbered, write_atomically
from lagwise.report.html import Section, render_page
from lagwise.report.plots import plots
from lagwise.report.tables import remarks, tables, theory_table
from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.dispatcher.journal.writer import journal_of

NAMES = ("jobs.csv", "report.html", "results.json")
JOB_COLUMNS = (
    *("policy", "job", "warmup", "background", "arrival", "size", "value"),
    *("paired_server", "paired_response", "live_server", "live_response"),
    *("lateness", "overhead", "error"),
)
TOKEN_COLUMNS = (
    *("paired_first_token", "paired_cached_tokens"),
    *("live_first_token", "live_cached_tokens"),
)


def write_files(comparison: Comparison, folder: Path, force: bool) -> Path:
    """Returns the folder used: a new one beside `folder` if another run has filled that since."""
    contents: dict[str, bytes] = {}
    for policy, pair in comparison.pairs.items():
        stem, count = f"journal-{re.sub(r'[^A-Za-z0-9_-]', '.', policy)}", len(pair.journals)
        while {*map(str.lower, names := _journal_names(stem, count))} & {*map(str.lower, contents)}:
            stem += "_"  # labels may differ only in what a file's name cannot show
        contents |= {
            name: each.read_bytes() for name, each in zip(names, pair.journals, strict=True)
        }
    texts = (_jobs_csv(comparison), _report(comparison), comparison.results.to_json() + "\n")
    contents |= {
        name: text.encode(errors="replace") for name, text in zip(NAMES, texts, strict=True)
    }
    if not force:
        folder = next(other for other in numbered(folder) if not earlier_results(other))
    write_atomically(folder, contents, earlier_results(folder))
    return folder


def _journal_names(stem: str, count: int) -> list[str]:
    return [journal_of(number, Path(f"{stem}.jsonl")).name for number in range(count)]


def _report(comparison: Comparison) -> str:
    results, plan = comparison.results, comparison.plan
    summary = (
        f"{plan.simulated.jobs:,} jobs simulated and {plan.live.jobs:,} sent over HTTP for each "
        f"policy, with {plan.work} work. Seed {results.seed}; "
        f"{'compiled' if is_compiled() else 'interpreted'} core."
    )
    if results.has_tokens():
        summary += " The figures come from modelled servers, and not from GPUs."
    found = [table for table in (*tables(results), theory_table(results)) if table.rows]
    scenario = "\n".join(
        f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in results.scenario.items()
    )
    sections = [
        Section("", [summary]),
        *([Section("What was read", items=results.trace.to_lines())] if results.trace else []),
        *(Section(table.title, table=table) for table in found if table.is_main),
        Section("", remarks(results)),
        *(Section(plot.title, [plot.caption], plot.svg) for plot in plots(comparison)),
        *(Section(table.title, table=table) for table in found if not table.is_main),
        Section("Scenario", code=scenario),
    ]
    warnings = [*(results.trace.warnings if results.trace else ()), *results.warnings]
    return render_page(f"{comparison.title}: theory, simulation and live", warnings, sections)


def _jobs_csv(comparison: Comparison) -> str:
    """No cell needs escaping for spreadsheets, since a label starts with a letter or a digit."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    has_tokens = comparison.results.has_tokens()
    writer.writerow(JOB_COLUMNS + TOKEN_COLUMNS * has_tokens)
    for policy, pair in comparison.pairs.items():
        simulated, tokens = pair.paired[1].by_job, pair.paired[1].tokens_by_job or {}
        for outcome in pair.live.outcomes:
            job = outcome.job
            warmup = int(job.index < comparison.plan.live.warmup)
            drawn = (int(job.background >= 0), job.arrival, job.size, job.value)
            live = (outcome.server, outcome.response, outcome.lateness, outcome.overhead)
            paired = simulated.get(job.index, (None, None))
            row = [policy, job.index, warmup, *drawn, *paired, *live, outcome.error]
            if has_tokens:
                row += [*tokens[job.index], outcome.first_token, outcome.cached_tokens]
            writer.writerow(row)
    return text.getvalue()
