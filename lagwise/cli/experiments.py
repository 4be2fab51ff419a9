"""The commands that run one experiment and print its results."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lagwise.cli import options
from lagwise_balancer.common.errors import InputError, RunError

if TYPE_CHECKING:
    from lagwise.experiments.results import ExperimentResults
    from lagwise.study import Study

Force = Annotated[bool, Option("--force", help="Overwrite any results in DIR.")]


@contextmanager
def _opened_study(
    file: Path, settings: list[str] | None, policy: str | None, seed: int, as_json: bool
) -> Iterator["Study"]:
    from lagwise.study import open_study
    from lagwise_balancer.scenario.reader import parse_settings

    output = sys.stderr if as_json else sys.stdout
    with redirect_stdout(sys.stderr):  # keeps a policy's own output out of the results
        study = open_study(file, parse_settings(settings or []), policy, seed)
        study.require_traffic()
        study.show_trace(output)
        yield study


def _show(results: "ExperimentResults", as_json: bool) -> None:
    from lagwise.report.terminal import print_results

    options.note_if_interpreted()
    if as_json:
        print(results.to_json())
    else:
        print_results(results)
    sys.stdout.flush()
    for warning in results.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def compare(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="A scenario file. [default: the bundled demo]")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Folder for the results. [default: a new folder in lagwise-results]"
        ),
    ] = None,
    force: Force = False,
    policy: options.Policies = None,
    jobs: options.Jobs = None,
    sim_jobs: Annotated[
        int | None,
        Option(
            min=1,
            max=10**12,
            metavar="N",
            help="Number of jobs in the long simulation. [default: 1000000]",
        ),
    ] = None,
    warmup: options.Warmup = None,
    seed: options.Seed = 1,
    settings: options.Settings = None,
    speedup: Annotated[
        float | None,
        Option(
            callback=options.positive,
            metavar="X",
            help="Run X times as fast as real time. [default: chosen so that a job takes 20 ms]",
        ),
    ] = None,
    calibrate: Annotated[
        bool | None,
        Option(
            "--calibrate/--no-calibrate",
            show_default=False,
            help="Measure the overhead before each live run, and also simulate the run with it. "
            "[default: if the run lasts 5 seconds or more]",
        ),
    ] = None,
    work: options.Work = options.WorkKind.TIMED,
    driver: options.Driver = options.DriverKind.BUILTIN,
    locust_workers: options.LocustWorkers = 0,
    token_file: options.TokenFile = None,
    as_json: options.Json = False,
) -> None:
    """Compare theory, simulation and a live run side by side.

    --jobs sets the length of the live run, which by default takes about 18 seconds for each policy.
    """
    from lagwise.experiments import compare as experiment
    from lagwise.progress import Progress
    from lagwise.report import files, folders
    from lagwise.study import DEMO
    from lagwise_balancer.protocol.tokens import read_token

    with tempfile.TemporaryDirectory(prefix="lagwise-") as scratch:
        with _opened_study(file or DEMO, settings, policy, seed, as_json) as study:
            workers = options.chosen_locust_workers(driver, locust_workers)
            token = read_token(token_file)
            plan = experiment.plan_comparison(
                study, jobs, sim_jobs, warmup, speedup, work.value, workers, token, calibrate
            )
            out = out or folders.default_folder()
            folders.check_folder(out, force)
            comparison = experiment.compare(study, plan, Path(scratch), Progress())
        try:
            out = files.write_files(comparison, out, force)
        finally:  # print the results even if the files could not be written
            _show(comparison.results, as_json)
    print(f"Report: {out / 'report.html'}", file=sys.stderr if as_json else sys.stdout)
    if comparison.failure:
        raise comparison.failure


def simulate(
    file: options.File,
    policy: options.Policies = None,
    jobs: options.Jobs = None,
    warmup: options.Warmup = None,
    seed: options.Seed = 1,
    settings: options.Settings = None,
    replications: Annotated[
        int,
        Option(
            min=1,
            max=10_000,
            metavar="N",
            help="Number of independent runs of --jobs each, over which the means and their "
            "intervals are taken.",
        ),
    ] = 1,
    records: Annotated[
        bool, Option("--records", help="Write one line for each job to records.csv in DIR.")
    ] = False,
    queue_lengths: Annotated[
        bool,
        Option("--queue-lengths", help="Write the queue lengths over time to DIR, with a plot."),
    ] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Folder for the results. [default: none, or a new folder in lagwise-results if "
            "there are files to write]",
        ),
    ] = None,
    force: Force = False,
    as_json: options.Json = False,
) -> None:
    """Simulate one or more policies on the same jobs.

    By default it runs one million jobs, or the whole trace if the scenario has one.
    """
    from lagwise.experiments import simulation
    from lagwise.progress import Progress

    with _opened_study(file, settings, policy, seed, as_json) as study:
        span = study.span(jobs, warmup, simulation.DEFAULT_JOBS)
        if out or records or queue_lengths:
            from lagwise.report.folders import default_folder
            from lagwise.report.simulated import SimulationFiles, simulate_into

            files = SimulationFiles(out := out or default_folder(), force, records, queue_lengths)
            results = simulate_into(files, study, span, replications, Progress())
        else:
            results = simulation.simulate(study, span, Progress(), replications)
    _show(results, as_json)
    if out:
        print(f"Files: {out}", file=sys.stderr if as_json else sys.stdout)


def theory(
    file: options.File,
    policy: options.Policies = None,
    jobs: Annotated[int | None, Option(hidden=True)] = None,
    warmup: Annotated[int | None, Option(hidden=True)] = None,
    seed: Annotated[int, Option(hidden=True)] = 1,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Compute mean response times from queueing theory.

    The result is exact where a formula applies, and a lower bound elsewhere.
    """
    # The hidden options are ignored. They are accepted so that the same arguments work for
    # `theory`, `simulate` and `compare`.
    from lagwise.experiments import theory as experiment

    with _opened_study(file, settings, policy, seed, as_json) as study:
        results = experiment.theory(study)
    _show(results, as_json)


def load(
    file: options.File,
    target: Annotated[
        list[str],
        Option(
            metavar="URL", help="Where to send the requests. Repeat the option for each replica."
        ),
    ],
    worker: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="Where to send background jobs, if the scenario's servers have no url. Repeat "
            "the option for each server.",
        ),
    ] = None,
    policy: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The policy that the target runs, used only to label the results. [default: the "
            "scenario's policy if it names exactly one, or else the target's HOST:PORT]",
        ),
    ] = None,
    jobs: options.Jobs = None,
    warmup: options.Warmup = None,
    seed: options.Seed = 1,
    settings: options.Settings = None,
    speedup: options.Speedup = 1.0,
    timeout: Annotated[
        float,
        Option(callback=options.positive, metavar="SECONDS", help="Time limit for each request."),
    ] = 60.0,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The model that chat requests ask for, if the scenario has batching servers. "
            "[default: lagwise]",
        ),
    ] = None,
    driver: options.Driver = options.DriverKind.BUILTIN,
    locust_workers: options.LocustWorkers = 0,
    as_json: options.Json = False,
) -> None:
    """Send a scenario's jobs to a URL as an open-loop load test.

    Each request is sent at its scheduled time, whether or not earlier ones have been answered. By
    default the test lasts about 18 seconds, or replays the whole trace if the scenario has one.
    """
    from lagwise.experiments import live
    from lagwise.experiments.simulation import new_results
    from lagwise.progress import Progress
    from lagwise_loadgen.driver import Target

    if len(target) > 1:
        if driver is options.DriverKind.LOCUST:
            raise InputError(
                "--target: Locust supports only one target; use the built-in driver for replicas"
            )
        settings = [*(settings or []), f"dispatcher.count={len(target)}"]
    with _opened_study(file, settings, policy, seed, as_json) as study:
        direct = study.workload.background_urls(worker or [])
        destination = Target(target[0], study.scenario.dispatcher.mode, direct, target[1:])
        if model is not None:
            if not study.system.has_batching:
                raise InputError(
                    "--model: this scenario has no batching servers, and so no prompts"
                )
            destination.model = model
        if study.workload.recording:
            span = live.checked_span(study.span(jobs, warmup, 0))
        else:
            span = live.live_span(study, jobs, warmup, speedup)
        # The default policy of a scenario says nothing about what the target runs.
        named = policy is not None or "name" in study.scenario.policy.model_fields_set
        if named and len(study.policies) == 1:
            label = study.policies[0].title
        else:
            label = str(destination.address)
        workers = options.chosen_locust_workers(driver, locust_workers)
        run = live.run_load(study, label, destination, span, speedup, timeout, workers, Progress())
    results = new_results(study)
    results.speedup, results.results, results.warnings = speedup, [run.row], run.warnings
    _show(results, as_json)
    if not run.row.jobs:
        raise RunError(f"{target[0]}: no request succeeded ({run.outcomes[-1].error})")
