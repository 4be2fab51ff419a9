"""`serve --policy llm` against smg and vllm-router, live: the same workers and requests for each.

The workers are modelled servers, not GPUs: the eight of the bundled scenario `llm`. Each request
goes to a replica at random. Lagwise has no setting but its policy and its peers. The rivals use
their cache-aware policy, tuned for each case on other requests. Where a cache cannot help, the
rival is HAProxy's least connections.
"""

import argparse
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from statistics import fmean, quantiles
from typing import Any

from benchmarks.llm_balancers import HAPROXY, LAGWISE, SMG, VLLM_ROUTER, Router
from benchmarks.llm_runs import Load, Measured, run_together
from benchmarks.llm_tuning import MESH, TUNED
from lagwise_balancer.simulator.intervals import around
from lagwise_balancer.simulator.statistics import BATCHES

LEAST = "least connections"
REPLICAS = (1, 4)
MAX_CPU = 0.7  # of the machine


@dataclass(frozen=True)
class Case:
    title: str
    settings: dict[str, Any]  # that differ from the bundled scenario's
    requests: int
    speedup: float
    rivals: tuple[str, ...]
    max_first_token: dict[int, float]  # over the best rival's, by the number of replicas
    max_total: float


def _single_turns(system_tokens: int, message_tokens: int) -> dict[str, Any]:
    chats = {"system_prompts": 1, "system_tokens": system_tokens, "turns": 1}
    return {"workload.chats": chats | {"message_tokens": {"mean": message_tokens}}}


ROUTERS, NO_WORSE = (SMG, MESH, VLLM_ROUTER), dict.fromkeys(REPLICAS, 1.03)
CASES = {
    "chats": Case("The bundled chats", {}, 4000, 1, ROUTERS, {1: 1.0, 4: 0.75}, 1.0),
    "trace": Case("The trace", {}, 3000, 3, ROUTERS, {1: 0.9, 4: 0.75}, 1.0),
    "shared": Case(
        "One system prompt for all", _single_turns(2048, 400), 4000, 1, (LEAST,), NO_WORSE, 1.03
    ),
    "unshared": Case("Nothing shared", _single_turns(0, 2000), 4000, 1, (LEAST,), NO_WORSE, 1.03),
}


def load_of(key: str, options: argparse.Namespace) -> Load:
    case, settings, skipped = CASES[key], CASES[key].settings, 0
    if key == "trace":
        settings, skipped = {"workload.trace": {"path": str(options.trace.resolve())}}, options.skip
    requests, speedup = options.requests or case.requests, options.speedup or case.speedup
    return Load(Path("llm"), settings, options.seed, skipped, requests, speedup)


def contenders(key: str, replicas: int, options: argparse.Namespace) -> dict[str, Router]:
    routers = {LAGWISE: Router(LAGWISE, replicas, "--policy=llm", shares=replicas > 1)}
    for name in CASES[key].rivals:
        if name == LEAST:
            routers[name] = Router(HAPROXY, replicas, "leastconn")
        elif name != MESH or replicas > 1:
            program = SMG if name == MESH else name
            routers[name] = Router(program, replicas, TUNED[key, replicas, name], name == MESH)
    chosen = {name: each for name, each in routers.items() if name in options.only}
    for variant in options.variant:
        name, _, added = variant.partition(" ")
        if name in routers:
            chosen[variant] = replace(routers[name], options=f"{routers[name].options} {added}")
    return chosen


def round_of(key: str, router: Router) -> str:
    """Contenders of one round run at the same time. Two cores have room for no more."""
    mesh = router.program == SMG and router.shares  # which needs the most CPU time
    if key == "trace":
        return (
            "the trace with 1 and the mesh" if mesh or router.replicas == 1 else "the trace with 4"
        )
    return "chats with the mesh" if mesh else f"chats with {router.replicas}"


def half_width(numbers: list[float]) -> float:
    """Of the 95% interval of the mean, by batch means."""
    edges = [len(numbers) * number // BATCHES for number in range(BATCHES + 1)]
    means = [fmean(numbers[start:end]) for start, end in pairwise(edges)]
    return around(fmean(numbers), means).half_width or 0.0


def ratio(ours: list[float], theirs: list[float]) -> tuple[float, float]:
    """Of the means, with the half-width of its paired 95% interval by the delta method."""
    found = fmean(ours) / fmean(theirs)
    residuals = [one - found * other for one, other in zip(ours, theirs, strict=True)]
    return found, half_width(residuals) / fmean(theirs)


def describe(run: Measured) -> str:
    if run.errors:
        causes = Counter(run.errors).most_common()
        return f"FAILED: {', '.join(f'{count} × {cause}' for cause, count in causes)}"
    figures = [
        f"first token {fmean(run.first_token):.3f} ± {half_width(run.first_token):.3f} "
        f"({run.first_token_at_workers:.3f} at the workers)",
        f"total {fmean(run.total):.2f} ± {half_width(run.total):.2f}",
        f"hit rate {run.cached_tokens / run.prompt_tokens:.1%}",
    ]
    if run.affinity is not None:
        figures.append(f"{run.affinity:.0%} routed by prefix")
    figures.append(f"CPU {1000 * run.router_cpu:.1f} ms a request")
    figures.append(f"driver's p99 lateness {1000 * quantiles(run.lateness, n=100)[-1]:.1f} ms")
    return ", ".join(figures)


def compare(key: str, replicas: int, runs: dict[str, Measured]) -> list[str]:
    """Prints the ratios, and returns the targets that are missed."""
    case, where = CASES[key], f"{key} with {replicas}"
    if failed := [name for name, run in runs.items() if run.errors]:
        return [f"{where}: requests failed through {name}" for name in failed]
    rivals = {name: run for name, run in runs.items() if name != LAGWISE}
    if LAGWISE not in runs or not rivals:
        return []
    ours, missed = runs[LAGWISE], []
    for title, times, limit in (
        ("first token", attrgetter("first_token"), case.max_first_token[replicas]),
        ("total time", attrgetter("total"), case.max_total),
    ):
        ratios = {name: ratio(times(ours), times(run)) for name, run in rivals.items()}
        worst, error = max(ratios.values())
        verdict = "MISSED" if worst > limit else "met"
        verdict += ", but it lies within the interval" * (abs(worst - limit) < error)
        each = [f"{name} {found:.3f} ± {width:.3f}" for name, (found, width) in ratios.items()]
        print(f"  {title}, {LAGWISE} over: {', '.join(each)}; target {limit:g} {verdict}")
        missed += [f"{where}: {title}"] * (worst > limit)
    # A router that is short of CPU time here might not be on a machine of its own.
    best = min(run.first_token_at_workers for run in rivals.values())
    print(f"  first token at the workers, over the best: {ours.first_token_at_workers / best:.3f}")
    return missed


def measure(
    groups: dict[tuple[str, int], dict[str, Router]], loads: dict[str, Load]
) -> dict[tuple[str, Router], Measured]:
    rounds: defaultdict[str, list[tuple[str, Router]]] = defaultdict(list)
    for (key, _), group in groups.items():
        for router in group.values():
            rounds[round_of(key, router)].append((key, router))
    found: dict[tuple[str, Router], Measured] = {}
    for title, entries in rounds.items():
        results, busy = run_together([(loads[key], router) for key, router in entries])
        found.update(zip(entries, results, strict=True))
        warning = "; so compare the times at the workers too" * (busy > MAX_CPU)
        print(f"Ran {title}, with {busy:.0%} of the machine's CPU in use{warning}", flush=True)
    return found


def main() -> int:
    names = [LAGWISE, *ROUTERS, LEAST]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--trace", type=Path, help="Mooncake's conversation trace, as JSON Lines")
    parser.add_argument("--skip", type=int, default=0, help="rows at the start of the trace")
    parser.add_argument("--requests", type=int, help="for each contender, with the warm-up")
    parser.add_argument("--speedup", type=float)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replicas", type=int, nargs="+", choices=REPLICAS, default=REPLICAS)
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument(
        "--variant",
        action="append",
        default=[],
        help="also run a rival with more options, as in 'smg --cache-threshold=0.5'",
    )
    options = parser.parse_args()
    keys = options.cases or [key for key in CASES if key != "trace" or options.trace]
    if unknown := [key for key in keys if key not in CASES]:
        parser.error(f"{unknown[0]} is no case; choose from {', '.join(CASES)}")
    if "trace" in keys and not options.trace:
        parser.error("the case `trace` needs --trace")
    if options.requests is not None and options.requests < 2 * BATCHES:
        parser.error(f"an interval needs at least {2 * BATCHES} requests")
    if not options.cases and not options.trace:
        print("The trace is left out, since --trace is not given")
    loads = {key: load_of(key, options) for key in keys}
    groups = {(key, n): contenders(key, n, options) for key in keys for n in options.replicas}
    if not any(groups.values()):
        parser.error("none of these contenders takes part in these cases")
    found, missed = measure(groups, loads), []
    for (key, replicas), group in groups.items():
        print(
            f"{CASES[key].title}, {replicas} {'routers' if replicas > 1 else 'router'}; "
            f"{loads[key].requests} requests, speedup {loads[key].speedup:g}; in scenario seconds"
        )
        runs = {name: found[key, router] for name, router in group.items()}
        for name, run in runs.items():
            print(f"  {name:17} {describe(run)}")
        missed += compare(key, replicas, runs)
    print(f"MISSED: {'; '.join(missed)}" if missed else "Every target that was measured is met")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
