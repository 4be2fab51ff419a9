"""Microseconds for one decision of each policy, in pools of several sizes.

The pool is at load 0.75, and acks take two service times. The figure is the total cost of a
simulated job, so it is an upper bound on the cost of the decision and of processing its ack. The
row for `rr` shows the cost of everything else.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable

from lagwise.experiments.simulation import start as start_simulation
from lagwise.study import DEMO, open_study
from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.policies.builtin.fpi_rr import MAX_ORDERED_SERVERS
from lagwise_balancer.policies.registry import BUILT_IN
from lagwise_balancer.simulator.statistics import Statistics

POOLS = (10, 100, 1000)
ROUNDS = 15
MAX_GROWTH = dict.fromkeys(["jsq", "sed", "lwl", "auto"], 4.0)  # from the first pool to the last
MAX_MICROSECONDS = {"jsq-ed": 30.0}  # in the last pool
SECONDS = 0.05  # about, for each pool in a round


def timer(policy: str, servers: int) -> Callable[[], float]:
    """Each call of it plays some more jobs, and returns the microseconds for one."""
    study = open_study(DEMO, {"servers.count": servers}, policy, 1)
    simulation = start_simulation(study, study.policies[0], Statistics(study.system, 10**9, 1))

    def play(jobs: int) -> float:
        start = time.process_time()
        simulation.run(jobs)
        return (time.process_time() - start) / jobs

    play(10 * servers)
    # Several jobs for each server, so that work which is done that rarely counts too.
    jobs = max(2 * servers, int(SECONDS / play(servers)))
    return lambda: 1e6 * play(jobs)


def costs(policy: str) -> list[float]:
    pools = [each for each in POOLS if policy != "fpi-rr" or each <= MAX_ORDERED_SERVERS]
    timers = [timer(policy, servers) for servers in pools]
    rounds = [[each() for each in timers] for _ in range(ROUNDS)]  # the pools take turns
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", nargs="*", default=BUILT_IN)
    policies, missed = parser.parse_args().policies, False
    print(f"µs, median of {ROUNDS} rounds; core {'compiled' if is_compiled() else 'interpreted'}")
    print(f"{'servers':12}", *(f"{servers:8}" for servers in POOLS))
    for policy in policies:
        found = costs(policy)
        limit = MAX_MICROSECONDS.get(policy, MAX_GROWTH.get(policy, math.inf) * found[0])
        missed |= found[-1] > limit
        verdict = f"  target {limit:.1f} {'MISSED' if found[-1] > limit else 'met'}"
        cells = [f"{each:8.2f}" for each in found]
        print(f"{policy:12}", *cells, verdict * (limit < math.inf), flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
