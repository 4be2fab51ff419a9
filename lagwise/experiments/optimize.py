"""The best power-of-d policy of each family, for a study's servers and traffic."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from lagwise.study import Study
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.paths import user_path
from lagwise_balancer.policies.builtin.power_of_d import POWER_OF_D
from lagwise_balancer.policies.builtin.power_of_d.parameters import (
    NEEDS,
    QUERY_KEYS,
    class_rates,
    query_size,
    read_rule,
)
from lagwise_balancer.policies.builtin.power_of_d.tuning import (
    choice_parameters,
    optimiser_for,
    querying_parameters,
)
from lagwise_balancer.scenario.serving import with_files_moved
from lagwise_balancer.theory.power_of_d.optimal import CONTAINS, EvaluatedRule


@dataclass(frozen=True)
class OptimisedPolicy:
    name: str
    stable: bool
    mean_response: float | None  # in the limit of many servers, where a formula is known
    parameters: dict[str, Any]


def optimize(study: Study, d: int | None) -> list[OptimisedPolicy]:
    system, given = study.system, dict(study.scenario.policy.model_extra or {})
    if system.has_batching:
        raise InputError(f"{study.origin}: servers: theory has no formula for batching servers")
    fixed = read_rule(system, given).querying if given.keys() & QUERY_KEYS else None
    d = d or (fixed.d if fixed else query_size(given))
    optimiser = optimiser_for(system, given, d)

    def candidate(
        name: str, family: str, best: EvaluatedRule, **assignment: str
    ) -> OptimisedPolicy:
        parameters = {"d": d, "query": family, "assign": best.rule.assign, **assignment}
        parameters |= {"classes": class_rates(system, given)}
        parameters |= querying_parameters(family, best.rule.querying)
        if parameters["assign"] == "cid":
            parameters["choices"] = choice_parameters(best.rule.choices)
        stable = best.mean_response < math.inf
        mean = best.mean_response if stable and not assignment else None
        return OptimisedPolicy(name, stable, mean, parameters)

    found = [candidate(family, family, optimiser.best(family)) for family in CONTAINS]
    if fixed and fixed.d == d and NEEDS[given["query"]]:
        found.append(candidate("fixed", given["query"], optimiser.assignment_for(fixed)))
    found.append(candidate("src-jsq", "src", optimiser.single_class_jsq()))
    found.append(candidate("heuristic", "gen", optimiser.best("gen"), assign="sew", ties="fastest"))
    return found


def warnings_for(study: Study) -> list[str]:
    system = study.system
    changed = system.background_share or system.capacities or system.events
    if system.poisson_arrivals and system.exponential_sizes and not changed:
        return []
    return [
        "these results assume Poisson arrivals, exponential sizes and no background traffic, "
        "capacities or events; simulate to see how the policies perform on this workload"
    ]


def write_scenario(study: Study, chosen: OptimisedPolicy, path: Path, force: bool) -> None:
    """The study's own scenario, with the chosen policy in place of its own."""
    estimate = {
        k: v for k, v in (study.scenario.policy.model_extra or {}).items() if k == "estimate"
    }
    document = study.document | {
        "policy": {"name": POWER_OF_D.name, **chosen.parameters, **estimate}
    }

    def relocated(name: str) -> str:
        return name if name == "-" else os.path.relpath(study.folder / user_path(name), path.parent)

    if proxy := document.get("proxy"):
        document["proxy"] = with_files_moved(proxy, relocated)
    if trace := study.scenario.workload.trace:
        keys = trace.model_dump(exclude_unset=True, exclude_none=True) | {
            "path": relocated(trace.path)
        }
        document["workload"] = document["workload"] | {"trace": keys}
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_text(tomli_w.dumps(document), encoding="utf-8")
        check_not_existing(path, force)
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another --out"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def check_not_existing(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise InputError(f"{path}: exists already; choose another --out, or add --force")
