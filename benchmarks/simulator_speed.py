"""Jobs per second of Lagwise, SimPy and Ciw on one model, in one run on one core.

The model is JSQ on four FCFS servers of rate 1, with exponential sizes at load 0.75. The mean
response is printed too, to show that all three simulate the same thing: it is 1.689.
"""

import argparse
import os
import random
import statistics
import sys
import time
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import ciw
import simpy

from lagwise.experiments.simulation import simulate
from lagwise.progress import Progress
from lagwise.study import DEMO, JobSpan, open_study
from lagwise_balancer.common.compiled import is_compiled

SERVERS = 4
ARRIVAL_RATE = 3.0
TARGETS = [("jsq", "SimPy", 45.0), ("jsq", "Ciw", 100.0), ("jsq-ed, d = 2", "jsq", 1 / 2.5)]


def run_lagwise(policy: str, jobs: int, seed: int) -> float:
    """The whole of `lagwise simulate`, every statistic included."""
    study = open_study(DEMO, {"servers.rate": 1, "feedback.delay": 2}, policy, seed)
    return simulate(study, JobSpan(0, jobs), Progress(quiet=True)).results[0].mean_response or 0.0


def run_simpy(jobs: int, seed: int) -> float:
    rng = random.Random(seed)
    environment = simpy.Environment()
    servers = [simpy.Resource(environment) for _ in range(SERVERS)]
    responses = []

    def job(server: simpy.Resource) -> Generator[Any, None, None]:
        arrival = environment.now
        with server.request() as turn:
            yield turn
            yield environment.timeout(rng.expovariate(1))
        responses.append(environment.now - arrival)

    def source() -> Generator[Any, None, None]:
        for _ in range(jobs):
            yield environment.timeout(rng.expovariate(ARRIVAL_RATE))
            lengths = [server.count + len(server.queue) for server in servers]
            min_length = min(lengths)
            shortest = [
                s for s, length in zip(servers, lengths, strict=True) if length == min_length
            ]
            environment.process(job(rng.choice(shortest)))

    environment.process(source())
    environment.run()
    return statistics.fmean(responses)


def run_ciw(jobs: int, seed: int) -> float:
    """Node 1 is the dispatcher. Ciw's JoinShortestQueue would leave out the job in service."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVAL_RATE), *[None] * SERVERS],
        service_distributions=[ciw.dists.Deterministic(0), *[ciw.dists.Exponential(1)] * SERVERS],
        number_of_servers=[float("inf"), *[1] * SERVERS],
        routing=ciw.routing.NetworkRouting(
            routers=[
                ciw.routing.LoadBalancing(destinations=list(range(2, SERVERS + 2))),
                *[ciw.routing.Leave() for _ in range(SERVERS)],
            ]
        ),
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(jobs)
    records = [record for record in simulation.get_all_records() if record.node > 1]
    return statistics.fmean(record.exit_date - record.arrival_date for record in records)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=11)
    rounds = parser.parse_args().rounds
    if sys.platform == "linux":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    simulators: dict[str, tuple[Callable[[int, int], float], int]] = {
        "jsq": (partial(run_lagwise, "jsq"), 4_000_000),
        "jsq-ed, d = 2": (partial(run_lagwise, "jsq-ed"), 1_500_000),
        "SimPy": (run_simpy, 60_000),
        "Ciw": (run_ciw, 20_000),
    }
    speeds: dict[str, list[float]] = {name: [] for name in simulators}
    means: dict[str, list[float]] = {name: [] for name in simulators}
    for seed in range(rounds):  # alternate, so that machine noise affects all equally
        for name, (run, jobs) in simulators.items():
            start = time.process_time()
            means[name].append(run(jobs, seed))
            speeds[name].append(jobs / (time.process_time() - start))

    print(f"Median of {rounds} rounds; core {'compiled' if is_compiled() else 'interpreted'}")
    for name in simulators:
        speed, mean = statistics.median(speeds[name]), statistics.fmean(means[name])
        print(f"{name:14} {speed:12,.0f} jobs/s   mean response {mean:.3f}")
    missed = False
    for name, peer, target in TARGETS:
        ratios = [ours / theirs for ours, theirs in zip(speeds[name], speeds[peer], strict=True)]
        ratio = statistics.median(ratios)
        missed |= ratio < target
        print(
            f"{name} / {peer}: {ratio:.3g} ({min(ratios):.3g} to {max(ratios):.3g}); "
            f"target {target:g} {'MISSED' if ratio < target else 'met'}"
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
