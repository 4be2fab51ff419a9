"""Changes to the built-in rules after which an older journal may no longer match.

A journal's header says how many of these its writer had. So only ever append to the list, and make
`applies` as narrow as is true: where it holds, `replay` no longer treats a difference as a failure.
"""

from collections.abc import Callable
from dataclasses import dataclass

from lagwise_balancer.estimators.ledger import MAX_JOBS
from lagwise_balancer.model.system import System


@dataclass(frozen=True)
class Stage:
    """The part of a journal from its start, or from a change, to the next change."""

    policy: str
    estimate: str | None
    tracks_work: bool
    system: System
    follows_change: bool
    tracks_values: bool = False
    decisions: int = 0  # in the whole journal, up to the first difference


@dataclass(frozen=True)
class Revision:
    explanation: str
    applies: Callable[[Stage], bool]


def _lost_knowledge(stage: Stage) -> bool:
    used_polls = stage.estimate is not None and stage.system.feedback.reads_gauges
    learns = stage.estimate in ("learned", "peak-latency")
    return stage.follows_change and (used_polls or learns or stage.tracks_work)


REVISIONS = (
    Revision(
        "with polls or ORCA, the learned estimate no longer depends on when it was last read",
        lambda stage: stage.estimate == "learned" and stage.system.feedback.reads_gauges,
    ),
    Revision(
        "estimates now keep all that they have learned when the pool or the policy changes",
        _lost_knowledge,
    ),
    Revision(
        f"a job's value is now remembered even after {MAX_JOBS:,} later jobs",
        lambda stage: stage.tracks_values and stage.decisions > MAX_JOBS,
    ),
)
