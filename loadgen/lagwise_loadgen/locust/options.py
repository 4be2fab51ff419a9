"""The options that Lagwise adds to Locust's command line and web form."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.scenario.reader import check, parse_settings, read_document
from lagwise_balancer.scenario.schema import Scenario
from lagwise_loadgen.workload import Workload


def add_options(parser: Any) -> None:
    def add(name: str, kind: type, default: object, text: str, **others: Any) -> None:
        variable = f"LAGWISE_{name.upper().replace('-', '_')}"
        parser.add_argument(
            f"--{name}", type=kind, default=default, help=text, env_var=variable, **others
        )

    hidden = {"include_in_web_ui": False}
    add("scenario", str, "", "The Lagwise scenario whose jobs are sent", **hidden)
    add("set", str, [], "Override a scenario key, as in workload.size=2", action="append", **hidden)
    add("raw-times", str, "", "A new CSV file for every job's exact times", **hidden)
    add("load", float, 0.0, "Load to use instead of the scenario's; 0 keeps the scenario's")
    add("jobs", int, 0, "Stop after this many jobs; 0 for no limit")
    add("seed", int, 1, "Random seed for the jobs")
    add("speedup", float, 1.0, "How many times as fast as real time to run")
    add("request-timeout", float, 60.0, "Time limit for each request, in seconds")
    add("think-time", float, 1.0, "Closed loop only: mean seconds between a user's requests")


def run_options(options: Namespace) -> Namespace:
    """A copy of the options that define a run, since the web form can change the originals."""
    names = ("scenario", "set", "raw_times", "load", "jobs", "seed", "speedup", "request_timeout")
    return Namespace(**{name: getattr(options, name) for name in names})


def send_settings(scenario: Scenario, workload: Workload, options: Namespace) -> dict[str, Any]:
    """What a user must know to send a job."""
    mode, source = scenario.dispatcher.mode, workload.key_source()
    return {
        "mode": mode,
        "speedup": options.speedup,
        "timeout": options.request_timeout,
        "client_timeout": scenario.workload.timeout,
        "paths": [each.path for each in scenario.workload.classes or ()],
        "key": [source.kind, source.name.decode()],
    }


def read_workload(options: Namespace) -> tuple[Scenario, Workload]:
    if not options.scenario:
        raise InputError("no scenario; give --scenario FILE")
    for name in ("speedup", "request_timeout"):
        if not 0 < getattr(options, name) < sys.float_info.max:
            raise InputError(f"--{name.replace('_', '-')} must be positive")
    if not 0 <= options.load < sys.float_info.max:
        raise InputError("--load must be positive, or 0 for the scenario's own")
    path, settings = Path(options.scenario), parse_settings(options.set)
    if options.load:
        settings["workload.load"] = options.load
    scenario = check(read_document(path), settings, str(path))
    if scenario.has_batching:
        raise InputError(f"{path}: servers: Locust sends no prompts; use `lagwise load`")
    workload = Workload(scenario, path.parent)
    workload.require_traffic(str(path))
    workload.key_source()  # so that a fault shows before the run
    return scenario, workload
