"""Simulates the policies that a user could run, and ranks them against least connections."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

import tomli_w

from lagwise.advice.inputs import AdviceInput
from lagwise.advice.runs import Run, Runner
from lagwise.advice.summary import LogSummary
from lagwise.progress import Progress
from lagwise.study import Study, make_study
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.feedback_sources import ACK, POLL, RESPONSE
from lagwise_loadgen.traces.summary import TraceSummary

DEFAULT_JOBS = 300_000
MIN_USEFUL_GAIN = 0.02
LARGE_GAIN = 0.1  # there is no verdict while a confidence interval includes this gain
CHECK_JOBS = 6_000  # a shorter log is checked with several seeds
MAX_CHECKS = 3
MAX_FIT_RATIO = 1.25
MIN_PEER_DELAY = 0.001  # seconds
BASELINE = "own-count"
RESPONSES = {"source": RESPONSE.name}
DEFAULT_QUEUE = {"limit": "auto", "order": "shortest"}
PEERS_NOTE = (
    "# Give every replica the admin URLs of them all, as dispatcher.peers or with --peer.\n"
)
FeedbackSettings = dict[str, Any]


class Candidate(NamedTuple):
    policy: str
    feedback: FeedbackSettings
    needs: str | None = None
    peer_delay: Any = None  # as a scenario gives it
    queue: dict[str, Any] | None = None  # the same


@dataclass
class RankedPolicy:
    policy: str
    feedback: FeedbackSettings
    needs: str | None  # what the user would have to add to the servers
    unstable: bool
    mean_response: float | None
    mean_response_ci95: float | None
    p99_response: float | None
    change: float | None = None  # as a share of least connections' mean
    change_ci95: float | None = None
    peers: bool = False  # the replicas tell each other what they have in flight
    queue: dict[str, Any] | None = None  # the [queue] table, if requests are held

    @property
    def beats_baseline(self) -> bool:
        if self.change is None or self.change_ci95 is None:
            return False
        return self.change + self.change_ci95 < -MIN_USEFUL_GAIN

    @property
    def might_gain(self) -> bool:
        return (self.change or 0) - (self.change_ci95 or 0) < -LARGE_GAIN


@dataclass
class Advice:
    results: list[RankedPolicy]
    assumptions: list[str]
    verdict: str = ""
    winner: str | None = None  # None if nothing that can be run today beats least connections
    config: str = ""
    warnings: list[str] = field(default_factory=list)
    read: LogSummary | None = None  # None for a scenario
    trace: TraceSummary | None = None  # of a scenario that has one

    def as_document(self) -> dict[str, Any]:
        """Rows with a queue stand apart, for programs that find a row by policy and feedback."""
        document = asdict(replace(self, trace=None))
        if self.trace:
            document["trace"] = self.trace.to_json()
        else:
            del document["trace"]
        rows = document["results"]
        document["results"] = [each for each in rows if not each["queue"]]
        return document | {"queue_results": [each for each in rows if each["queue"]]}


def advise(
    advice_input: AdviceInput,
    settings: Mapping[str, Any],
    jobs: int | None,
    seed: int,
    progress: Progress,
) -> Advice:
    read, notes = advice_input.read, advice_input.assumptions
    advice = Advice([], [*notes], warnings=[*advice_input.warnings], read=read)
    if not advice_input.document and advice_input.verdict:
        advice.verdict = advice_input.verdict
        return advice
    advice.assumptions += advice_input.write_trace(jobs)
    given = make_study(
        advice_input.document, advice_input.origin, advice_input.folder, settings, BASELINE, seed
    )
    if not read and (trace := given.workload.summary):
        advice.trace = trace
        advice.warnings += trace.warnings
    span, system = given.span(jobs, None, DEFAULT_JOBS), given.system
    if system.has_batching:
        raise InputError(
            f"{advice_input.origin}: advise does not cover batching servers; compare their "
            "policies with `lagwise simulate`"
        )
    if system.load >= 1:
        raise InputError(
            f"{advice_input.origin}: the load is {system.load:.2f}, so no policy keeps up"
            + ("; if the servers do, give --slots" if read else "")
        )
    if system.loses_jobs:
        raise InputError(
            f"{advice_input.origin}: a policy that loses jobs would seem fast; remove "
            "timeouts, queue.max_length, servers.capacity and failures, or use `lagwise simulate`"
        )
    # --set may give what the log does not show.
    own_servers = any(key.startswith("servers") for key in settings)
    settled = None if own_servers else advice_input.verdict
    knows_capacity = own_servers or not read or read.load is not None
    candidates = _candidates(given, knows_capacity)[: 1 if settled else None]
    with closing(Runner(advice_input.origin, advice_input.folder, span, progress)) as runner:
        runs = runner.run("policies", [(_document_of(given, each), seed) for each in candidates])
        if not runs[0].mean:
            raise InputError(
                f"{advice_input.origin}: least connections has no mean: {runs[0].reason}"
            )
        advice.results = [_ranked(*each, runs[0]) for each in zip(candidates, runs, strict=True)]
        cautious = advice_input.cautious_servers

        def holds_up(ranked: RankedPolicy) -> bool:
            """Whether a gain remains with new seeds, and with the speeds at their least favourable.

            The intervals leave out the error of the speeds, and the best of many looks too good.
            """
            if cautious is None:
                return True
            pair = candidates[0], candidates[advice.results.index(ranked)]
            changed = {} if own_servers else {"servers": cautious}
            seeds = range(seed + 1, seed + 1 + min(MAX_CHECKS, 1 + CHECK_JOBS // span.total))
            cases = [(_document_of(given, each) | changed, n) for n in seeds for each in pair]
            means = [run.mean or math.inf for run in runner.run("check", cases)]
            return sum(means[1::2]) < (1 - MIN_USEFUL_GAIN) * sum(means[::2])

        chosen = _conclude(advice, holds_up)
    advice.verdict = settled or advice.verdict + advice_input.caveat
    advice.config = _config(given, chosen, bool(read))
    advice.assumptions += _system_assumptions(given, knows_capacity, advice.results)
    advice.warnings += runs[0].warnings + _fit_warnings(advice.results[0], advice_input)
    advice.results.sort(key=lambda each: (each.unstable, each.mean_response))
    return advice


def _document_of(study: Study, candidate: Candidate) -> dict[str, Any]:
    tables = {"policy": candidate.policy} | _feedback_tables(study, candidate.feedback)
    document: dict[str, Any] = deepcopy(study.document) | tables
    document["dispatcher"] = document.get("dispatcher", {}) | {"peer_delay": candidate.peer_delay}
    return document | {"queue": candidate.queue}


def _ranked(candidate: Candidate, run: Run, baseline: Run) -> RankedPolicy:
    ranked = RankedPolicy(*candidate[:3], run.unstable, run.mean, run.ci95, run.p99)
    ranked.peers, ranked.queue = run.peers, candidate.queue
    if run is not baseline and not run.unstable and baseline.mean:
        gap = run.less(baseline)
        ranked.change = gap.mean / baseline.mean
        ranked.change_ci95 = gap.half_width and gap.half_width / baseline.mean
    return ranked


def _system_assumptions(study: Study, knows_load: bool, results: list[RankedPolicy]) -> list[str]:
    system = study.system
    load = f"The load is {system.load:.2f} of the capacity, and" if knows_load else "The traffic"
    notes = [
        f"{load} comes through {system.dispatchers} "
        f"balancer{'s' * (system.dispatchers > 1)}, in even shares."
    ]
    if system.feedback.acks:
        notes.append("The servers send acks today. If not, add --set feedback.source=response.")
    notes.append(
        "Least connections learns of its own responses immediately. Requests take "
        f"{'' if system.network_delay else 'no '}time on the network, and no server fails."
    )
    if any(each.needs for each in results):
        notes.append(
            "Rows that need a change to the servers assume acks delayed by a twentieth of a "
            "service time, or a poll every five service times."
        )
    if any(each.peers for each in results) and not system.has_peers:
        notes.append(
            "Rows with peers need no change to the servers. They assume that the replicas hear of "
            "each other's requests after a fiftieth of a service time, but no sooner than 1 ms."
        )
    if any(each.queue for each in results) and not system.classes:
        notes.append(
            "Rows with a queue know no routes, so they leave out the gain from serving short "
            "requests first."
        )
    return notes


def _fit_warnings(baseline: RankedPolicy, advice_input: AdviceInput) -> list[str]:
    real, simulated = advice_input.mean_response, baseline.mean_response
    if not (real and simulated) or 1 / MAX_FIT_RATIO < simulated / real < MAX_FIT_RATIO:
        return []
    return [
        f"the recorded mean is {real:.3g} s, but least connections simulates at {simulated:.3g} "
        "s; unless your balancer uses another policy, check the assumptions and --dispatchers"
    ]


def _candidates(study: Study, knows_slots: bool) -> list[Candidate]:
    """The policies to simulate, least connections first.

    None of them is given more information than a real dispatcher could have.
    """
    system, time = study.system, fmean(study.system.service_times)
    unequal = len({*system.rates}) > 1
    current = {"source": system.source, **study.document.get("feedback", {})}
    names = [BASELINE, "auto", "peak-ewma", *(["grr", "sed-0"] if unequal else ["rr"])]
    names += ["lwl"] * study.scenario.proxy.gives("size")
    proxied = study.scenario.dispatcher.mode == "proxy"
    found = [Candidate(name, RESPONSES if proxied else current) for name in names]
    source = system.feedback
    if source.sees_all_jobs:
        names = ["auto", "sed-ed", "sed-0"] + ["jsq-polled"] * source.polls
        found += [each for name in names if (each := Candidate(name, current)) not in found]
    if proxied and system.dispatchers > 1:
        stated = study.document["dispatcher"]["peer_delay"] if system.has_peers else None
        delay = max(time / 50, MIN_PEER_DELAY) if stated is None else stated
        sources = [RESPONSES] + [current] * source.sees_all_jobs
        found += [Candidate("auto", each, peer_delay=delay) for each in sources]
    if proxied:
        queue = study.document.get("queue") if system.holds_jobs else DEFAULT_QUEUE
        found += [each._replace(queue=queue) for each in found if each.policy == "auto"]
        # as HAProxy with maxconn
        if knows_slots and len({*system.slots}) == 1 and system.dispatchers == 1:
            found.append(
                Candidate(BASELINE, RESPONSES, queue={"limit": system.slots[0], "order": "fifo"})
            )
    if source.polls or not source.sees_all_jobs:
        found.append(Candidate("auto", {"source": ACK.name, "delay": time / 20}, "the middleware"))
    if not source.sees_all_jobs:
        polls = {"source": POLL.name, "interval": 5 * time}
        found.append(Candidate("auto", polls, "a gauge of the queue"))
    return found


def _conclude(advice: Advice, holds_up: Callable[[RankedPolicy], bool]) -> RankedPolicy:
    """Sets the verdict and the winner, and returns the policy to run."""
    better = sorted((e for e in advice.results if e.beats_baseline), key=lambda e: e.change or 0)
    chosen, rough = advice.results[0], bool(advice.read and advice.read.rough)
    best = _preferred([each for each in better if each.needs is None], rough)
    if best and holds_up(best):
        chosen, advice.winner = best, best.policy
        extras = " and ".join(["--peer"] * chosen.peers + ["its queue"] * bool(chosen.queue))
        advice.verdict = f"Run {chosen.policy}{extras and f' with {extras}'}: {_gain(chosen)}."
    elif advice.read and rough and advice.read.load is None:
        advice.verdict = "This log cannot decide if anything beats least connections."
    elif best or any(each.might_gain for each in advice.results if each.needs is None):
        advice.verdict = "There are too few requests to tell if anything beats least connections."
        if best:
            advice.verdict += " The best gain did not hold up when the noise was allowed for."
    else:
        advice.verdict = "Nothing that you can run today beats least connections here."
    if (
        better
        and better[0].needs
        and (better[0].change or 0) < (chosen.change or 0) - MIN_USEFUL_GAIN
        and holds_up(better[0])
    ):
        advice.verdict += f" With {better[0].needs} on the servers, auto gives {_gain(better[0])}."
    return chosen


def _preferred(better: list[RankedPolicy], rough: bool) -> RankedPolicy | None:
    """Of policies that beat least connections, the best first."""
    if not better:
        return None
    # A fixed limit is only as good as the slots that were assumed, so it is the last resort.
    better = [each for each in better if each.policy != BASELINE] or better
    # Prefer `auto` if it is close, since it alone adapts when the servers change, and its queue,
    # which also guards against overload. The others depend on speeds that are not rough.
    close = 0 if rough else (better[0].change or 0) + MIN_USEFUL_GAIN
    autos = [each for each in better if each.policy == "auto" and (each.change or 0) <= close]
    return next(iter([each for each in autos if each.queue] or autos), better[0])


def _config(study: Study, chosen: RankedPolicy, from_log: bool) -> str:
    kept = {k: v for k, v in study.document.items() if not (from_log and k == "workload")}
    if "dispatcher" in kept:  # or `serve` would add that delay
        kept["dispatcher"] = {k: v for k, v in kept["dispatcher"].items() if k != "peer_delay"}
    kept.pop("queue", None)
    if chosen.queue or (chosen.policy == "auto" and study.system.relays_responses):
        kept["queue"] = chosen.queue or {"limit": "off"}
    return PEERS_NOTE * chosen.peers + tomli_w.dumps(
        kept | {"policy": {"name": chosen.policy}} | _feedback_tables(study, chosen.feedback)
    )


def _feedback_tables(study: Study, feedback: dict[str, Any]) -> dict[str, Any]:
    """The servers' own delays belong to the scenario's source, and to no other."""
    tables: dict[str, Any] = {"feedback": feedback}
    if study.system.server_delays and feedback.get("source") != study.system.source:
        tables["servers"] = [
            group.model_dump(exclude={"feedback_delay"}, exclude_defaults=True)
            | {"rate": group.rate}
            for group in study.scenario.servers
        ]
    return tables


def _gain(ranked: RankedPolicy) -> str:
    return (
        f"a mean response {-(ranked.change or 0):.0%} ± {ranked.change_ci95:.0%} "
        "below that of least connections"
    )
