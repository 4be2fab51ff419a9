"""The self-contained HTML report."""

import base64
import json
from pathlib import Path

import jinja2

from balancer.compiled import is_compiled
from lagwise.experiments.compare import Comparison
from lagwise.report.plots import plots
from lagwise.report.tables import remarks, tables, theory_table


def render(comparison: Comparison) -> str:
    results, plan = comparison.results, comparison.plan
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    methods = theory_table(results)
    return template.render(
        title=comparison.title,
        summary=(
            f"{plan.simulated.jobs:,} jobs simulated and {plan.live.jobs:,} sent over HTTP for "
            f"each policy, with {plan.work} work. Seed {results.seed}; "
            f"{'compiled' if is_compiled() else 'interpreted'} core."
        ),
        warnings=results.warnings,
        remarks=remarks(results),
        tables=tables(results) + ([methods] if methods.rows else []),
        plots=[(plot, base64.b64encode(plot.svg).decode()) for plot in plots(comparison)],
        scenario="\n".join(
            f"{key}: {json.dumps(value, ensure_ascii=False)}"
            for key, value in results.scenario.items()
        ),
    )
