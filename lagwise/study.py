"""A scenario made ready to run: its workload read, and its policies found and checked."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from lagwise_balancer.common.errors import InputError, suggest
from lagwise_balancer.model.system import System
from lagwise_balancer.planning.plans import complete
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.policies.registry import build_picker, look_up, seed_of
from lagwise_balancer.scenario.policy import PolicyEntry
from lagwise_balancer.scenario.reader import check, read_document
from lagwise_balancer.scenario.schema import Scenario
from lagwise_loadgen.workload import Workload

BUNDLED = {path.stem: path for path in (Path(__file__).parent / "scenarios").glob("*.toml")}
DEMO = BUNDLED["demo"]
MAX_DURATION = 1e12  # in service times; up to here a float resolves 1/10,000 of one
MAX_DEFAULT_CHAT_JOBS = 20_000  # each takes hundreds of steps
WARMUP_THINK_TIMES = 2


@dataclass(frozen=True)
class JobSpan:
    """The jobs of a run: first `warmup` jobs that are left out, then `jobs` measured ones."""

    warmup: int
    jobs: int

    @property
    def total(self) -> int:
        return self.warmup + self.jobs


@dataclass(frozen=True)
class Study:
    origin: str
    folder: Path  # where its relative paths start from
    document: dict[str, Any]  # as it was written, with any --set
    scenario: Scenario
    workload: Workload
    policies: list[PolicyChoice]
    seed: int

    @property
    def system(self) -> System:
        return self.workload.system

    def picker(self, policy: PolicyChoice, dispatcher: int = 0) -> Picker:
        return build_picker(policy, self.system, seed_of(dispatcher, self.seed))

    def only_policy(self, fix: str = "give --policy") -> PolicyChoice:
        if len(self.policies) > 1:
            raise InputError(f"a dispatcher runs one policy, not {len(self.policies)}; {fix}")
        return self.policies[0]

    def require_traffic(self) -> None:
        self.workload.require_traffic(self.origin)

    def show_trace(self, file: TextIO) -> None:
        """Says what was read from the trace, if there is one."""
        if self.workload.summary:
            self.workload.summary.show(file)

    def span(self, jobs: int | None, warmup: int | None, default_jobs: int) -> JobSpan:
        """Drawn traffic starts empty, so by default it has a warm-up. A trace has none."""
        self.require_traffic()
        recording = self.workload.recording
        if recording is None:
            if self.system.has_batching:
                default_jobs = min(default_jobs, MAX_DEFAULT_CHAT_JOBS)
            jobs = jobs or default_jobs
            span = JobSpan(self._default_warmup(jobs) if warmup is None else warmup, jobs)
            duration = span.total / self.system.arrival_rate
            if duration * max(self.system.service_rates) > MAX_DURATION:
                raise InputError(
                    f"{self.origin}: {span.total:,} jobs would take over {MAX_DURATION:g} service "
                    "times, too long to time a job precisely; raise the load, or lower --jobs"
                )
            return span
        remaining = len(recording.times) - (warmup or 0)
        if remaining < 1:
            raise InputError(
                f"--warmup {warmup} leaves none of the trace's {len(recording.times)} jobs"
            )
        return JobSpan(warmup or 0, min(jobs or remaining, remaining))

    def _default_warmup(self, jobs: int) -> int:
        return max(jobs // 10, min(jobs, self.jobs_to_fill_caches()))

    def jobs_to_fill_caches(self) -> int:
        """Caches start empty, and are warm only once most open chats have taken a turn."""
        if (chats := self.scenario.workload.chats) is None:
            return 0
        return round(WARMUP_THINK_TIMES * chats.think_time.build().mean * self.system.arrival_rate)


def read_scenario(path: Path) -> tuple[dict[str, Any], str, Path]:
    """A file or a bundled scenario: its document, its name for messages, and its folder."""
    path = path if path.is_file() else BUNDLED.get(str(path), path)
    return read_document(path), str(path), path.parent


def open_study(path: Path, settings: Mapping[str, Any], policy: str | None, seed: int) -> Study:
    return make_study(*read_scenario(path), settings, policy, seed)


def make_study(
    document: dict[str, Any],
    origin: str,
    folder: Path,
    settings: Mapping[str, Any],
    policy: str | None,
    seed: int,
) -> Study:
    return study_of(check(document, settings, origin), document, origin, folder, policy, seed)


def study_of(
    scenario: Scenario,
    document: dict[str, Any],
    origin: str,
    folder: Path,
    policy: str | None,
    seed: int,
) -> Study:
    add_policy_path(folder)
    entries = selected_policies(scenario, policy)
    workload = Workload(scenario, folder)
    try:
        policies = [complete(e, workload.system) for e in _share_parameters(scenario, entries)]
        study = Study(origin, folder, document, scenario, workload, policies, seed)
        for choice in study.policies:
            study.picker(choice)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return study


def selected_policies(scenario: Scenario, option: str | None) -> list[PolicyEntry]:
    entries = scenario.policy.entries(option)
    if not entries:
        raise InputError("--policy is empty; name one from `lagwise policies`")
    for entry in entries if option is not None else ():
        look_up(entry.name)  # so that a fault in the option is not blamed on the file
    return entries


def add_policy_path(folder: Path) -> None:
    """Adds the folders last on the import path, so that a user's file cannot shadow a library."""
    for directory in (str(Path.cwd()), str(folder.resolve())):
        if directory not in sys.path:
            sys.path.append(directory)


def _share_parameters(scenario: Scenario, entries: list[PolicyEntry]) -> list[PolicyChoice]:
    """Each policy gets the keys of [policy] that it takes. A key that none takes is a mistake."""
    given = scenario.policy.model_extra or {}
    declared = {entry.name: look_up(entry.name) for entry in entries}
    for key in given:
        if any(each.takes(key) for each in declared.values()):
            continue
        # the policies that --policy replaced
        replaced = [look_up(entry.name) for entry in scenario.policy.entries()]
        if not any(each.takes(key) for each in replaced):
            known = [key for each in declared.values() for key in each.parameters or ()]
            raise InputError(
                f"policy: unknown key {key!r} for {', '.join(declared)}; "
                f"{suggest(key, ['name', *known])}"
            )
    choices = []
    for entry in entries:
        shared = {key: value for key, value in given.items() if declared[entry.name].takes(key)}
        parameters = shared | (entry.model_extra or {})
        choices.append(PolicyChoice(entry.name, parameters, label=entry.label))
    return choices
