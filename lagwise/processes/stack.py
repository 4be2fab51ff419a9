"""A study's workers and dispatcher, as child processes."""

import math
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lagwise.dispatching import dispatcher_config
from lagwise.processes.parent import ChildProcess
from lagwise.processes.remote import call_worker, temporary_settings
from lagwise.study import Study
from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.common.network import Address, addresses_of
from lagwise_balancer.dispatcher.feedback.peers.group import sibling_sockets
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.protocol.headers import (
    BACKLOG_PATH,
    EVENTS_PATH,
    HEALTH_PATH,
    SIZE_HEADER,
    VALUE_HEADER,
)
from lagwise_balancer.scenario.distributions import NO_DELAY
from lagwise_balancer.scenario.llm import MAX_TOKENS, BatchingTable
from lagwise_balancer.scenario.serving import YEAR
from lagwise_workers.host import ServerConfig, WorkerConfig
from lagwise_workers.llm.host import LlmWorkerConfig
from lagwise_workers.llm.server import LlmSettings
from lagwise_workers.server import ServerSettings, WorkMode

ANY_PORT = Address("127.0.0.1", 0)
MAX_PROCESSES = 64
MIN_EVENT_INTERVAL = 0.1  # real seconds between the events of a stream, which cost the most CPU
MIN_CHECK_INTERVAL, MAX_CHECKS_PER_SECOND = 0.025, 400  # where servers are to fail
MAX_SERVERS = {"timed": 256, "cpu": 32}
# What an experiment needs of the proxy, unless its scenario says otherwise.
EXPERIMENT_PROXY_SETTINGS = {
    "size_header": SIZE_HEADER,
    "value_header": VALUE_HEADER,
    "response_timeout": YEAR,
}


@dataclass
class LiveStack:
    proxies: list[Address]
    admin: Address  # of the first
    urls: list[str]
    children: list[ChildProcess]  # the dispatchers last
    token: str | None

    def drain(self) -> None:
        for child in reversed(self.children):
            child.drain()

    def reopen_log(self) -> None:
        for child in self.children:
            child.reopen_log()

    def check(self) -> None:
        for child in self.children:
            child.check()

    def begin(self, study: Study) -> None:
        """Gives the servers their initial jobs, and starts the clocks of their events."""
        addresses = [*map(Address.from_url, self.urls)]
        for number, backlog in study.workload.initial_sizes(study.seed).items():
            call_worker(addresses[number], "POST", BACKLOG_PATH, {"sizes": backlog}, self.token)
        for address, server in zip(addresses, study.scenario.pool, strict=True):
            if server.events:
                events = server.model_dump(mode="json", include={"events"})
                call_worker(address, "PUT", EVENTS_PATH, events, self.token)


def remote_servers(study: Study) -> dict[int, Address]:
    """The servers that have a url, by number. A name is looked up once, and must fit its count."""
    addresses: dict[int, Address] = {}
    first = 0
    for group in study.scenario.servers:
        found = [] if group.url is None else [Address.from_url(group.url)]
        if group.discover:
            try:
                found = addresses_of(found[0])
            except socket.gaierror as error:
                raise RunError(f"{group.url}: cannot be looked up ({error.strerror})") from None
            if len(found) != group.count:
                raise InputError(
                    f"{study.origin}: servers: {group.url} does not have {group.count} "
                    f"addresses; set count = {len(found)}"
                )
        addresses |= dict(enumerate(found, first))
        first += group.count
    return addresses


def check_mode(study: Study) -> None:
    if study.system.has_batching and study.scenario.dispatcher.mode != "proxy":
        raise InputError(
            f"{study.origin}: dispatcher.mode: the answers of batching servers must stream "
            "through the dispatcher; remove it"
        )


def check_process_limits(study: Study, work: WorkMode) -> None:
    check_mode(study)
    if study.scenario.dispatcher.count > MAX_PROCESSES:
        raise InputError(
            f"{study.origin}: dispatcher.count: a live run starts at most {MAX_PROCESSES}; "
            "use fewer, or `lagwise simulate`"
        )
    if work == "cpu" and study.system.has_slots:
        raise InputError(
            f"{study.origin}: servers.slots: with --work cpu a server can use only one core; use "
            "--work timed"
        )
    if work == "cpu" and study.system.has_batching:
        raise InputError(f"{study.origin}: servers: batching servers only sleep; use --work timed")
    count = sum(server.url is None for server in study.scenario.pool)
    if count > MAX_SERVERS[work]:
        raise InputError(
            f"{study.origin}: servers: a live run with {work} work starts at most "
            f"{MAX_SERVERS[work]}, not {count}; use fewer, or `lagwise simulate`"
        )


def _worker_settings(study: Study, policy: PolicyChoice, speedup: float) -> list[ServerSettings]:
    """A setting that the scenario does not use is left out, so that an older worker will do."""
    scenario, wanted = study.scenario, []
    # A policy that assumes perfect information gets every ack, without any added delay.
    perfect = study.picker(policy).estimate == "perfect"
    for number, server in enumerate(scenario.pool):
        optional: dict[str, Any] = {
            "max_jobs": server.capacity,
            "ack_loss": None if perfect else scenario.feedback.loss,
            "down": False if server.events else None,
        }
        wanted.append(
            ServerSettings(
                rate=server.rate,
                discipline="fcfs" if scenario.has_batching else server.discipline,
                slots=server.slots,
                ack_delay=NO_DELAY if perfect else scenario.delay_of(server),
                speedup=speedup,
                name=str(number),
                **{key: value for key, value in optional.items() if value is not None},
            )
        )
    return wanted


def _llm_settings(study: Study, number: int, common: ServerSettings) -> LlmSettings:
    batching = study.scenario.pool[number].batching or BatchingTable()
    steps = math.ceil(MIN_EVENT_INTERVAL * common.speedup / batching.step_time)
    shared = ("rate", "ack_delay", "ack_loss", "speedup", "name")
    return LlmSettings(
        batching=batching,
        block_tokens=study.workload.block_tokens,
        stream_interval=min(steps, MAX_TOKENS),
        **{key: getattr(common, key) for key in shared},
    )


def _start_workers(
    study: Study, local: dict[int, ServerSettings], work: WorkMode, token: str | None
) -> Iterator[ChildProcess]:
    """Timed servers use almost no CPU, so they share a process. CPU-bound ones need one each."""
    if not local:
        return
    if study.system.has_batching:
        models = [(ANY_PORT, _llm_settings(study, *each)) for each in local.items()]
        yield ChildProcess(
            "llm-worker", LlmWorkerConfig(servers=models, seed=study.seed, token=token)
        )
        return
    servers = [ServerConfig(address=ANY_PORT, settings=each) for each in local.values()]
    for group in [[each] for each in servers] if work == "cpu" else [servers]:
        config = WorkerConfig(servers=group, work=work, seed=study.seed, token=token)
        yield ChildProcess("worker", config)


def _health_settings(study: Study) -> dict[str, Any]:
    """What makes a live dispatcher act as a simulated one, unless the scenario says otherwise."""
    system, wanted = study.system, dict[str, Any](frozen_after=0.0)  # a long job is no fault
    if system.servers_lose_jobs:
        wanted["eject_for"] = 0.0
    if system.servers_fail:
        interval = len(system.rates) * system.dispatchers / MAX_CHECKS_PER_SECOND
        wanted |= {"path": HEALTH_PATH, "interval": max(MIN_CHECK_INTERVAL, interval)}
        wanted |= {"down_after": 1, "up_after": 1, "slow_start": 0.0}
    return {key: wanted[key] for key in wanted.keys() - study.scenario.health.model_fields_set}


@contextmanager
def running_stack(
    study: Study,
    policy: PolicyChoice,
    listen: Address,
    admin: Address,
    speedup: float,
    work: WorkMode,
    journal: Path | None,
    token: str | None,
    configure_remote: bool = False,
    separate_ports: bool = False,
) -> Iterator[LiveStack]:
    """With `configure_remote`, running workers temporarily get the scenario's settings.

    Several dispatchers share one port, unless `separate_ports` is set.
    """
    check_process_limits(study, work)
    scenario, wanted = study.scenario, _worker_settings(study, policy, speedup)
    remote = remote_servers(study)
    local = {number: each for number, each in enumerate(wanted) if number not in remote}

    with ExitStack() as running:
        for number, address in remote.items() if configure_remote else ():
            running.enter_context(temporary_settings(address, wanted[number], token))
        children = [
            running.enter_context(closing(child))
            for child in _start_workers(study, local, work, token)
        ]
        started = iter([address for child in children for address in child.addresses()])
        backends = [remote.get(number) or next(started) for number in range(len(wanted))]
        settings = dispatcher_config(
            study, policy, backends, listen, admin, speedup, journal, token, experiment=True
        )
        stated = settings.proxy.model_dump(
            include=scenario.proxy.model_fields_set & {*EXPERIMENT_PROXY_SETTINGS}
        )
        settings.proxy = settings.proxy.model_copy(update=EXPERIMENT_PROXY_SETTINGS | stated)
        settings.health = settings.health.model_copy(update=_health_settings(study))
        settings.processes = count = scenario.dispatcher.count
        if separate_ports:
            starts = [
                (
                    settings.of_dispatcher(number).model_copy(update={"siblings": each}),
                    [each.socket],
                )
                for number, each in enumerate(running.enter_context(sibling_sockets(count)))
            ]
        else:
            starts = [(settings, [])]
        dispatchers = [
            running.enter_context(closing(ChildProcess("dispatcher", *each))) for each in starts
        ]
        proxies, admins = zip(*(child.addresses() for child in dispatchers), strict=True)
        urls = [each.url for each in backends]
        yield LiveStack([*proxies], admins[0], urls, [*children, *dispatchers], token)
