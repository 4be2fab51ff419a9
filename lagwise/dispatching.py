"""Builds a dispatcher's configuration from a study, or from what `serve` is given."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from lagwise.study import Study, study_of
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.listening import ListenAddress
from lagwise_balancer.common.network import Address
from lagwise_balancer.common.paths import user_path
from lagwise_balancer.dispatcher.config import DispatcherConfig, DnsGroup, naming_pool
from lagwise_balancer.dispatcher.config_checks import check_pools
from lagwise_balancer.model.feedback_sources import RESPONSE
from lagwise_balancer.model.system import System
from lagwise_balancer.planning.stability import instability
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import BUILT_IN
from lagwise_balancer.protocol.gauges import PRESET_PORTS, PRESETS
from lagwise_balancer.protocol.tokens import read_token
from lagwise_balancer.scenario.affinity import read_sticky
from lagwise_balancer.scenario.distributions import NoAcks
from lagwise_balancer.scenario.reader import check_to_serve, read_document
from lagwise_balancer.scenario.routes import DEFAULT_POOL
from lagwise_balancer.scenario.schema import TRAFFIC_KEYS, DispatcherTable, Scenario

DEFAULT_SERVE_POLICY = "auto"
ANY_PORT = Address("127.0.0.1", 0)


@dataclass(frozen=True)
class ServeOptions:
    """The command line of `serve`. A reload reads the files again with the same options."""

    file: Path | None
    settings: Mapping[str, Any] = field(default_factory=dict)
    backends: Sequence[str] = ()  # these two are for the top-level pool
    policy: str | None = None
    listen: Address | list[ListenAddress] = ANY_PORT
    admin: Address = ANY_PORT
    seed: int = 1
    speedup: float = 1.0
    processes: int = 1
    journal: Path | None = None
    token_file: Path | None = None


def read_config(options: ServeOptions) -> DispatcherConfig:
    """With every pool checked. It opens no port, and looks up no name."""
    scenario, studies = read_pools(options)
    token, pools = read_token(options.token_file), {}
    for name, (study, backends) in studies.items():
        with naming_pool(name):
            option = "--policy" if name == DEFAULT_POOL else f"--set pools.{name}.policy.name=NAME"
            policy = study.only_policy(f"give {option}")
        pools[name] = config = dispatcher_config(
            study,
            policy,
            backends,
            options.listen,
            options.admin,
            options.speedup,
            options.journal,
            token,
            processes=options.processes,
        )
        stated = study.scenario.feedback.model_fields_set
        if config.system.feedback.uses_links and not {"delay", "measure"} & stated:
            config.system = replace(config.system, measure_delay=True)
    config = config.with_pools(pools)  # any of them has the settings that all share
    config.routes = scenario.routes or []
    check_pools(config)
    return config


def read_pools(options: ServeOptions) -> tuple[Scenario, dict[str, tuple[Study, list[Address]]]]:
    file, urls = options.file, options.backends
    if file is None and not urls:
        raise InputError("no backends; give --backend URL, or a scenario whose servers have urls")
    document: dict[str, Any] = read_document(file) if file else {}
    if file is None or (urls and "servers" not in document):
        document["servers"] = [{"rate": 1, "url": Address.from_url(url).url} for url in urls]
        document.setdefault("feedback", {"source": RESPONSE.name})
    origin, folder = (str(file), file.parent) if file else ("--backend", Path())
    if "servers.discover" in options.settings and "pools" in document and "servers" not in document:
        raise InputError(
            f"--discover is for the top-level servers, and {origin} has none; "
            "write --set pools.NAME.servers.discover=true"
        )
    whole = check_to_serve(document, options.settings, origin)
    if options.policy is not None and not whole.servers:
        raise InputError(
            f"--policy is for the top-level servers, and {origin} has none; "
            "write --set pools.NAME.policy.name=POLICY"
        )

    def read(
        scenario: Scenario, origin: str, urls: Sequence[str], policy: str | None
    ) -> tuple[Study, list[Address]]:
        _check_rates(scenario, origin)
        if "name" not in scenario.policy.model_fields_set:
            named = scenario.policy.model_copy(update={"name": [DEFAULT_SERVE_POLICY]})
            scenario = scenario.model_copy(update={"policy": named})
        study = study_of(scenario, document, origin, folder, policy, options.seed)
        study.show_trace(sys.stderr)
        urls = urls or [server.url for server in scenario.pool if server.url]
        if len(urls) != len(scenario.pool):
            others = " or a --backend, or use `lagwise up` to start workers"
            raise InputError(
                f"{origin}: servers: {len(scenario.pool)} servers but {len(urls)} URLs; "
                f"give each a url{'' if whole.pools else others}"
            )
        return study, [Address.from_url(url) for url in urls]

    pools = {DEFAULT_POOL: read(whole, origin, urls, options.policy)} if whole.servers else {}
    for name in whole.pools or ():
        pools[name] = read(whole.of_pool(name), f"{origin}: pools.{name}", (), None)
    return whole, pools


def _check_rates(scenario: Scenario, origin: str) -> None:
    """Whether the policy can do without them is checked later, since the API can switch it."""
    stated = [group.states_rate for group in scenario.servers]
    if all(stated):
        return
    missing = f"{origin}: servers[{stated.index(False)}].rate: is missing"
    if any(stated):
        raise InputError(f"{missing}; give a rate to all the servers of a pool, or to none")
    if any(getattr(scenario.workload, key) for key in TRAFFIC_KEYS):
        raise InputError(f"{missing}, and a workload's load depends on it; add it")


def dispatcher_config(
    study: Study,
    policy: PolicyChoice,
    backends: list[Address],
    listen: Address | list[ListenAddress],
    admin: Address,
    speedup: float,
    journal: Path | None,
    token: str | None,
    experiment: bool = False,
    processes: int = 1,
) -> DispatcherConfig:
    """`backends` has an address for each server. A name for DNS discovery is not resolved here."""
    scenario, system = study.scenario, study.system
    if not experiment:  # an experiment keeps the simulator's names, so that both hash alike
        system = replace(system, names=[str(address) for address in backends])
    names = {
        number: DnsGroup(address=address, server=system.server(number))
        for number, (address, server) in enumerate(zip(backends, scenario.pool, strict=True))
        if server.discover and address.found_by is None
    }
    fixed = [number for number in range(len(backends)) if number not in names]
    for name, count in Counter(str(backends[number]) for number in fixed).items():
        if count > 1:
            raise InputError(
                f"{study.origin}: {name} is listed {count} times; list it once, with a higher rate"
            )
    feedback = scenario.feedback
    service_time = fmean(system.service_times) / speedup
    # The default distributions suit an experiment, but say nothing of real requests.
    stated = {"size", "value"} if experiment else scenario.workload.model_fields_set
    unstated = [] if {"trace", "classes"} & stated else sorted({"size", "value"} - stated)
    has_rates = all(group.states_rate for group in scenario.servers)
    unstated += [] if has_rates else ["rate"]
    in_real_time = has_rates and (feedback.kind.uses_links or system.arrival_rate)
    # A built-in policy's verdict can rest on the distribution of what it needs.
    needs = BUILT_IN[policy.name].needs if policy.name in BUILT_IN else None
    check_stability = system.arrival_rate and needs not in unstated
    if check_stability and (reason := instability(system, study.picker(policy).policy)):
        print(f"warning: {policy.name} is unstable at this workload: {reason}", file=sys.stderr)
    peers = [] if experiment else [*map(Address.from_url, scenario.dispatcher.peers or ())]
    token_file = study.folder / user_path(feedback.token_file or "")
    config = DispatcherConfig(
        listen=[ListenAddress(listen)] if isinstance(listen, Address) else listen,
        admin=admin,
        backends=backends,
        dns_groups=list({group.address: group for group in names.values()}.values()),
        lookup_interval=scenario.dispatcher.lookup_interval,
        service_time=service_time if in_real_time else None,
        system=system if experiment else _with_replicas(system, scenario.dispatcher, processes),
        policy=policy,
        unstated=unstated,
        by_policy=[] if experiment else _left_to_the_policy(scenario),
        mode=scenario.dispatcher.mode,
        proxy=scenario.proxy.with_files_moved(lambda name: str(study.folder / user_path(name))),
        health=scenario.health,
        sticky=read_sticky(scenario.policy.sticky, study.folder),
        token=token,
        seed=study.seed,
        speedup=speedup,
        journal=journal,
        gauges=PRESETS[feedback.preset]
        if feedback.preset
        else feedback.gauges or [*feedback.kind.default_gauges],
        gauge_path=feedback.path or "/metrics",
        gauge_port=feedback.port or PRESET_PORTS.get(feedback.preset or ""),
        gauge_ports={
            address.authority: server.poll_port
            for address, server in zip(backends, scenario.pool, strict=True)
            if server.poll_port
        },
        peers=peers,
        processes=processes,
        peer_delay=scenario.dispatcher.peer_delay,
        gauge_token=read_token(token_file) if feedback.token_file else None,
    )
    planned, config.system = config.system, config.system_for(policy)
    if config.system.sizes != planned.sizes:
        config = config.with_policy(policy)
    return config.with_backends(fixed, [])


def _left_to_the_policy(scenario: Scenario) -> list[str]:
    unset = {
        "queue": scenario.queue is None,
        "learn_sizes": scenario.dispatcher.learn_sizes is None and not scenario.proxy.gives("size"),
    }
    return [key for key in unset if unset[key] and scenario.dispatcher.mode == "proxy"]


def _with_replicas(system: System, table: DispatcherTable, processes: int) -> System:
    """In an experiment only `peer_delay` turns sharing on. In service, only "inf" turns it off."""
    has_peers = (processes > 1 or bool(table.peers)) and not isinstance(table.peer_delay, NoAcks)
    return replace(system, dispatchers=max(processes, system.dispatchers), has_peers=has_peers)
