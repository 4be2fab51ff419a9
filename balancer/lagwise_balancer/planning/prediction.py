"""Theory's answer for one policy: its own formula where that holds, or else a lower bound."""

import json
import sys
from dataclasses import replace

from pydantic import TypeAdapter

from lagwise_balancer.model.system import System
from lagwise_balancer.planning.stability import instability
from lagwise_balancer.policies.assumptions import Information
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.policies.registry import build_picker
from lagwise_balancer.theory.answer import Answer
from lagwise_balancer.theory.bounds import lower_bound
from lagwise_balancer.theory.central_queue import central_queue
from lagwise_balancer.theory.split import random_split


def predict(system: System, picker: Picker, undelayed: bool) -> Answer:
    """Arrivals must be Poisson, no server batching, overloaded or changing, and no job lost."""
    if "srpt" in system.disciplines:  # every formula is for servers that are blind to sizes
        return lower_bound(system, sees_size=True)
    if system.holds_jobs or system.classes or system.network_delay or system.learns_sizes:
        return _with_front_end(system, picker)
    answer = picker.policy.predict(system, Information(picker.estimate, undelayed))
    if not answer and system.has_slots and len(system.rates) == 1 and not system.feedback.probes:
        answer = random_split(system, [1.0])  # with one server, every policy is the same
    return answer or lower_bound(system, picker.sees_size)


def _with_front_end(system: System, picker: Picker) -> Answer:
    """The papers' formulas have no queue in the dispatcher, no classes and no network."""
    # A policy that learns speeds now and then waits for a server that only seems faster.
    learns_speeds = picker.estimate == "learned" and len(system.rates) > 1
    if system.holds_jobs and not learns_speeds and (answer := central_queue(system)):
        return answer
    bound = lower_bound(system, picker.sees_size or bool(system.classes))
    return replace(bound, mean_response=bound.mean_response + 2 * system.network_delay)


def main() -> None:
    """Runs in a process of its own for a dispatcher, which must neither import SciPy nor pause."""
    policy, system, path = TypeAdapter(tuple[PolicyChoice, System, list[str]]).validate_json(
        input()
    )
    sys.path += path
    picker = build_picker(policy, system, 0)
    if not (
        system.loses_jobs
        or system.events
        or system.has_batching
        or instability(system, picker.policy)
    ):
        undelayed = not system.measure_delay and system.has_instant_feedback
        answer = predict(system, picker, undelayed)
        print("\n" + json.dumps({"kind": answer.kind, "mean_response": answer.mean_response}))


if __name__ == "__main__":
    main()
