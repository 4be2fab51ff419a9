"""How far a live run's mean response is from that of a simulation of the same jobs.

The scenario is the demo's: four servers, 20 ms mean service, load 0.75 and a 40 ms ack delay.
Locust drives it at load 0.8. The calibrated difference is from a simulation that was given the
overhead of the idle system, as measured before the run.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from statistics import median

LOCUST = ["--driver=locust", "--set=workload.load=0.8"]
CASES = {  # the options, and the largest raw difference allowed for each policy
    "fcfs": ([], {"rr": 0.05, "jsq-ed": 0.10}),
    "ps": (["--set=servers.discipline=ps"], {"rr": 0.05, "jsq-ed": 0.10}),
    "locust": (LOCUST, {"rr": 0.10}),
    "locust-2-workers": ([*LOCUST, "--locust-workers=2"], {"rr": 0.10}),
}
CALIBRATED_TARGETS = {("fcfs", "rr"): 0.01, ("ps", "rr"): 0.01}


def measure(policy: str, arguments: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        command = [
            *(sys.executable, "-m", "lagwise", "compare", "--json", "--out", out, "--calibrate"),
            *("--policy", policy, "--sim-jobs", "1000", *arguments),
        ]
        done = subprocess.run(command, check=True, capture_output=True)
    *_, paired, live = json.loads(done.stdout)["results"]
    return {
        "paired": paired["mean_response"],
        "live": live["mean_response"],
        "overhead": live["mean_overhead"],
        "idle overhead": live["idle_overhead"],
        "replayed": live["replay_matches"] / live["replay_decisions"],
        "raw": live["mean_response"] / paired["mean_response"] - 1,
        "calibrated": live["calibrated_difference"] / live["calibrated_response"],
    }


def describe(run: dict[str, float]) -> str:
    times = ("paired", "live", "overhead", "idle overhead")
    return (
        "  ".join(f"{name} {1000 * run[name]:.2f} ms" for name in times)
        + f"  replayed {run['replayed']:.2%}"
        + f"  raw {run['raw']:+.2%}  calibrated {run['calibrated']:+.2%}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", default="6000")
    parser.add_argument("--seed", default="1")
    parser.add_argument("--rounds", type=int, default=1, help="judge the medians of so many runs")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--policy", choices=("rr", "jsq-ed"), help="leave the other one out")
    options = parser.parse_args()
    missed = False
    for case in options.only:
        settings, raw_targets = CASES[case]
        arguments = [*settings, "--jobs", options.jobs, "--seed", options.seed]
        for policy in [each for each in raw_targets if options.policy in (None, each)]:
            runs = []
            for _ in range(options.rounds):
                runs.append(measure(policy, arguments))
                print(f"{case:16} {policy:6}  {describe(runs[-1])}", flush=True)
            medians = {name: median(run[name] for run in runs) for name in runs[0]}
            if len(runs) > 1:
                print(f"{'  median':23}  {describe(medians)}")
            calibrated_target = CALIBRATED_TARGETS.get((case, policy))
            for name, target in (("raw", raw_targets[policy]), ("calibrated", calibrated_target)):
                if target is not None:
                    met = abs(medians[name]) <= target
                    missed |= not met
                    print(f"  {name} within {target:.0%}: {'met' if met else 'MISSED'}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
