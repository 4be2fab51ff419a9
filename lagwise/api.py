"""The experiments as functions, for scripts and notebooks. See docs/reference/python-api.md.

Each imports what it needs only when it runs, since every command imports this package.
"""

import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lagwise.arguments import (
    FolderArgument,
    PolicyArgument,
    ScenarioArgument,
    SettingsArgument,
    positive,
    read,
    seed_of,
    select_policies,
    settings_of,
    study_of,
    to_builtin,
    whole_number,
)
from lagwise_balancer.common.errors import InputError, suggest

TABLES = {"records": "records.csv", "queue_lengths": "queue-lengths.csv"}


class Results(list[dict[str, Any]]):
    """A list of rows, which `pandas.DataFrame` takes as it is. See docs/reference/results.md."""

    def __init__(self, text: str) -> None:
        content = json.loads(text)
        super().__init__(content["results"])
        self.differences: list[dict[str, Any]] = content.get("differences", [])
        self.warnings: list[str] = content["warnings"]
        self.notes: list[str] = content.get("notes", [])
        self.trace: dict[str, Any] | None = content.get("trace")
        self._text = text
        self._tables: dict[str, Path | bytes] = {}

    def to_json(self) -> str:
        """What the command prints with `--json`."""
        return self._text

    def to_pandas(self, table: str = "results") -> Any:
        """A data frame, without the columns that are empty."""
        import pandas

        if table == "results":
            frame = pandas.DataFrame(self)
        elif (source := self._tables.get(table)) is not None:
            frame = pandas.read_csv(
                source if isinstance(source, Path) else io.BytesIO(source),
                converters={"policy": str},  # a label may look like a number, or be "NA"
                dtype={"warmup": bool},
            )
        elif table in TABLES:
            raise InputError(f"no {table} were kept; call simulate with {table}=True")
        else:
            raise InputError(f"table {table!r} is unknown; {suggest(table, ['results', *TABLES])}")
        return frame.dropna(axis="columns", how="all")


def simulate(
    scenario: ScenarioArgument,
    *,
    policy: PolicyArgument = None,
    jobs: int | None = None,
    warmup: int | None = None,
    seed: int = 1,
    settings: SettingsArgument = None,
    replications: int = 1,
    records: bool = False,
    queue_lengths: bool = False,
    out: FolderArgument = None,
    force: bool = False,
) -> Results:
    """Simulate policies on the same jobs: by default one million, or the whole trace.

    If `out` is given, the files of `lagwise simulate` are written to that folder.
    """
    import tempfile

    from lagwise.experiments import simulation
    from lagwise.experiments.replications import MAX_REPLICATIONS
    from lagwise.progress import Progress

    study, progress = study_of(scenario, policy, seed, settings), Progress(quiet=True)
    span = study.span(
        whole_number("jobs", jobs), whole_number("warmup", warmup, 0), simulation.DEFAULT_JOBS
    )
    if (runs := whole_number("replications", replications) or 1) > MAX_REPLICATIONS:
        raise InputError(f"replications must be at most {MAX_REPLICATIONS:,}")
    if out is None and not (records or queue_lengths):
        return Results(simulation.simulate(study, span, progress, runs).to_json())

    from lagwise.report.simulated import SimulationFiles, simulate_into

    with tempfile.TemporaryDirectory(prefix="lagwise-") as scratch:
        folder = Path(scratch if out is None else out).absolute()
        files = SimulationFiles(folder, force, records, queue_lengths, plots=out is not None)
        results = Results(simulate_into(files, study, span, runs, progress).to_json())
        for table, name in TABLES.items():
            if (path := folder / name).exists():
                results._tables[table] = path.read_bytes() if out is None else path
    return results


def optimize(
    scenario: ScenarioArgument, *, d: int | None = None, settings: SettingsArgument = None
) -> Results:
    """Find the best power-of-d policy of each family. Each row has its `parameters`."""
    from lagwise.experiments import optimize as experiment
    from lagwise.experiments.results import as_json

    study = study_of(scenario, "rr", 1, settings)
    found = [asdict(each) for each in experiment.optimize(study, whole_number("d", d))]
    content = {"results": found, "warnings": experiment.warnings_for(study)}
    return Results(as_json(content, study.workload.summary))


def fluid(
    scenario: ScenarioArgument,
    *,
    policy: str = "w-lxp",
    until: float | None = None,
    settings: SettingsArgument = None,
) -> Results:
    """Compute the fluid path of two servers' queues. Each row is one of its corners."""
    from lagwise.experiments.fluid import check_policy, fluid_of
    from lagwise.experiments.results import as_json

    check_policy(policy)
    end = None if until is None else positive("until", until)
    study = study_of(scenario, policy, 1, settings)
    corners = [asdict(each) for each in fluid_of(study, end)]
    return Results(as_json({"results": corners, "warnings": []}, study.workload.summary))


def theory(
    scenario: ScenarioArgument, *, policy: PolicyArgument = None, settings: SettingsArgument = None
) -> Results:
    """Compute exact means where a formula applies, and lower bounds elsewhere."""
    from lagwise.experiments import theory as experiment

    return Results(experiment.theory(study_of(scenario, policy, 1, settings)).to_json())


def compare(
    scenario: ScenarioArgument = "demo",
    *,
    policy: PolicyArgument = None,
    jobs: int | None = None,
    sim_jobs: int | None = None,
    warmup: int | None = None,
    seed: int = 1,
    settings: SettingsArgument = None,
    speedup: float | None = None,
    calibrate: bool | None = None,
    out: FolderArgument = None,
    force: bool = False,
) -> Results:
    """Run theory, simulation and a live run.

    If `out` is given, the files of `lagwise compare` are written to that folder.
    """
    import tempfile

    from lagwise.experiments import compare as experiment
    from lagwise.progress import Progress
    from lagwise.report import files, folders
    from lagwise_balancer.protocol.tokens import read_token

    speedup = None if speedup is None else positive("speedup", speedup)
    if calibrate is not None and not isinstance(calibrate, bool):
        raise InputError(f"calibrate must be True, False or None, not {calibrate!r}")
    study = study_of(scenario, policy, seed, settings)
    lengths = (
        whole_number("jobs", jobs),
        whole_number("sim_jobs", sim_jobs),
        whole_number("warmup", warmup, 0),
    )
    plan = experiment.plan_comparison(
        study, *lengths, speedup, "timed", None, read_token(None), calibrate
    )
    if out is not None:
        folders.check_folder(Path(out), force)
    with tempfile.TemporaryDirectory(prefix="lagwise-") as scratch:
        comparison = experiment.compare(study, plan, Path(scratch), Progress(quiet=True))
        if out is not None:
            files.write_files(comparison, Path(out), force)
    if comparison.failure:
        raise comparison.failure
    return Results(comparison.results.to_json())


def sweep(
    scenario: ScenarioArgument,
    vary: Mapping[str, Iterable[Any]],
    *,
    policy: PolicyArgument = None,
    jobs: int | None = None,
    warmup: int | None = None,
    seed: int = 1,
    settings: SettingsArgument = None,
    precision: float | str | None = None,
    max_jobs: int | None = None,
    live: bool = False,
    live_jobs: int | None = None,
    processes: int | None = None,
    cluster: str | None = None,
    out: FolderArgument = None,
    force: bool = False,
) -> Results:
    """Run the scenario at every point of a grid.

    If `out` is given, the files of `lagwise sweep` are written to that folder, and an interrupted
    sweep can be resumed.
    """
    from lagwise.progress import Progress
    from lagwise.sweeps import sweep as experiment
    from lagwise.sweeps.grid import parse_precision
    from lagwise.sweeps.point_runner import SweepOptions

    listed = isinstance(vary, Mapping) and vary
    if not listed or any(isinstance(v, str) or not isinstance(v, Iterable) for v in vary.values()):
        raise InputError('vary: give each key a list, as in {"workload.load": [0.5, 0.9]}')
    document, origin, folder = read(scenario)
    spec = experiment.SweepSpec(
        document,
        origin,
        folder,
        axes={key: to_builtin(list(values)) for key, values in vary.items()},
        settings=settings_of(settings),
        policy=select_policies(document, policy),
        seed=seed_of(seed),
        jobs=whole_number("jobs", jobs),
        warmup=whole_number("warmup", warmup, 0),
        precision=None if precision is None else parse_precision(precision),
        max_jobs=whole_number("max_jobs", max_jobs) or experiment.MAX_JOBS,
        live=live or live_jobs is not None,
        live_jobs=whole_number("live_jobs", live_jobs),
    )
    sweep_options = SweepOptions(
        None if out is None else Path(out), force, whole_number("processes", processes), cluster
    )
    results = experiment.sweep(spec, sweep_options, Progress(quiet=True))
    if sweep_options.out is not None:
        from lagwise.sweeps.report import write_files

        write_files(results, sweep_options.out)
    return Results(results.to_json())
