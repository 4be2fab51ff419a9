"""Runs the benchmarks as the manual reports them, and saves the output of each in a file.

All of them take about 2.5 hours, and need Linux, wrk, h2load, openssl, HAProxy, Caddy, and
nginx 1.31 or later. The cases that play a trace are left out unless its file is given.
"""

import argparse
import shutil
import subprocess
import sys
import time
from pathlib import Path

from lagwise_balancer.common.compiled import is_compiled

VERSION_FLAGS = {"haproxy": "-v", "nginx": "-v", "caddy": "version", "h2load": "--version"}


def runs(folder: Path, azure: Path | None, mooncake: Path | None) -> dict[str, list[str]]:
    """By name: the module, and its arguments."""
    grid = ["auto_grid", *_trace(azure)]
    plain = (
        *("simulator_speed", "value_speed", "decision_cost", "sweep_scaling", "large_pools"),
        *("optimiser", "proxy_speed", "http2_speed", "routes", "large_pool_stalls"),
        *("sharing_cost", "endurance", "live_agreement", "llm_decisions", "advise_speed"),
        *("advise_verdicts", "interval_coverage", "unthrottled"),
    )
    return {name: [name] for name in plain} | {
        "calibration": ["live_agreement", "--only=fcfs", "--policy=rr", "--rounds=3"],
        "replicas": ["replicas", f"--picture={folder / 'replicas.png'}"],
        "llm_routers": ["llm_routers", *_trace(mooncake)],
        "auto_grid": [*grid, f"--out={folder / 'auto-grid.csv'}"],
        "queue_grid": [*grid, "--queue", f"--out={folder / 'queue-grid.csv'}"],
    }


def _trace(path: Path | None) -> list[str]:
    return [] if path is None else [f"--trace={path}"]


def conditions() -> str:
    lines = [f"Python {sys.version.split()[0]}, core {'compiled' * is_compiled() or 'interpreted'}"]
    commands = [["git", "describe", "--always", "--dirty"], *map(list, VERSION_FLAGS.items())]
    for command in commands:
        answer = "not found"
        if shutil.which(command[0]):
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            answer = (done.stdout + done.stderr).partition("\n")[0]
        lines.append(f"{command[0]}: {answer}")
    return "\n".join(lines)


def run(arguments: list[str], output: Path, heading: str) -> int:
    """The file appears only once the benchmark has ended."""
    module, *options = arguments
    command = [sys.executable, "-u", "-m", f"benchmarks.{module}", *options]
    began, lines = time.monotonic(), [f"{heading}\n\n"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout or ():
            lines.append(line)
            print(line, end="", flush=True)
    seconds = time.monotonic() - began
    output.write_text(f"{''.join(lines)}\nExit code {process.returncode} after {seconds:.0f} s\n")
    return process.returncode


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(runs(Path(), None, None)))
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="FOLDER")
    parser.add_argument("--azure", type=Path, help="AzureLLMInferenceTrace_conv.csv")
    parser.add_argument("--mooncake", type=Path, help="Mooncake's conversation trace")
    options = parser.parse_args()
    known = runs(options.out, options.azure, options.mooncake)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{unknown[0]} is no benchmark; choose from {', '.join(known)}")
    for trace in (options.azure, options.mooncake):
        if trace is not None and not trace.is_file():
            parser.error(f"{trace} is not a file")
    options.out.mkdir(parents=True, exist_ok=True)
    heading, failed = conditions(), []
    print(heading)
    for name in options.names or known:
        print(f"\n== {name}", flush=True)
        if run(known[name], options.out / f"{name}.txt", heading):
            failed.append(name)
    print(f"\nMissed a target, or failed: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
