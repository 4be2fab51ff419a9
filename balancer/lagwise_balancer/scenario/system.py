"""From a scenario, and its trace if it has one, to the system that it describes."""

from collections import defaultdict
from dataclasses import replace
from statistics import fmean

from lagwise_balancer.common.network import Address
from lagwise_balancer.estimators.delay import quantiles
from lagwise_balancer.model.distributions import Distribution, Exponential, spec_of_sample
from lagwise_balancer.model.recording import Recording
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.system import DistributionSpec, JobClass, System, unless_all
from lagwise_balancer.scenario.arrivals import check_pace, is_poisson
from lagwise_balancer.scenario.distributions import build_delay
from lagwise_balancer.scenario.schema import Scenario
from lagwise_balancer.scenario.servers import ServerGroup

DELAY_SAMPLE = 10_000
MIXTURE_SAMPLE = 20_000
DEFAULT_POLL_INTERVAL = 1.0


def build_system(scenario: Scenario, recording: Recording | None) -> System:
    pool, workload, feedback = scenario.pool, scenario.workload, scenario.feedback
    dispatcher = scenario.dispatcher
    classes = workload.build_classes()
    size = _mixture([(share, size) for share, size, _ in classes])
    value = _mixture([(share, value) for share, _, value in classes])
    sizes, values = (recording.sizes, recording.values) if recording else (None, None)
    if workload.chats is not None:
        sizes = workload.chats.build().sample()
    mean_size = fmean(sizes) if sizes else size.mean
    if recording:
        arrival_rate = _rate_of(recording.times)
    elif workload.load:
        arrival_rate = workload.load * sum(server.total_rate for server in pool) / mean_size
    else:
        arrival_rate = workload.rate or 0.0
    delay = build_delay(feedback.delay)
    if workload.arrivals is not None and arrival_rate:
        check_pace(workload.arrivals, arrival_rate)
    if workload.chats is not None:
        workload.chats.check_rate(arrival_rate)
    mean_service = fmean(mean_size / server.rate for server in pool)
    system = System(
        rates=[server.total_rate for server in pool],
        disciplines=[server.discipline for server in pool],
        fees=[server.fee for server in pool],
        initial_jobs=[server.initial_jobs for server in pool],
        arrival_rate=arrival_rate,
        poisson_arrivals=recording is None and is_poisson(workload.arrivals),
        mean_size=mean_size,
        size_second_moment=fmean(x * x for x in sizes) if sizes else size.second_moment,
        exponential_sizes=not sizes and isinstance(size, Exponential),
        mean_value=fmean(values) if values else value.mean,
        ack_delays=_quantiles_of(delay),
        measure_delay=bool(feedback.measure),
        source=feedback.source,
        probe_timeout=feedback.timeout or 10 * (mean_service + _longest_mean_delay(scenario)),
        background=_background_shares(scenario),
        fees_per_size=[server.fee_per_size for server in pool],
        sizes=spec_of_sample(sizes) if sizes else size.spec,
        values=spec_of_sample(values) if values else value.spec,
        size_noise=workload.size_noise,
        slots=[server.slots for server in pool],
        dispatchers=dispatcher.count,
        poll_interval=(feedback.interval or DEFAULT_POLL_INTERVAL) if feedback.kind.polls else 0.0,
        relays_responses=dispatcher.mode == "proxy",
        has_peers=dispatcher.count > 1 and dispatcher.build_peer_delay() is not None,
        queue=None if scenario.queue is None else scenario.queue.build(),
        network_delay=dispatcher.network_delay or 0.0,
        client_timeout=workload.timeout,
        classes=[
            JobClass(table.path, share, size.mean, size.second_moment, value.mean)
            for table, (share, size, value) in zip(workload.classes or (), classes, strict=False)
        ],
        server_delays=_server_delays(scenario),
        ack_loss=feedback.loss or 0.0,
        capacities=unless_all([server.capacity or 0 for server in pool], 0),
        events=unless_all([server.build_events() for server in pool], ()),
        names=[_name_of(*each) for each in enumerate(pool)] if any(s.url for s in pool) else (),
    )
    return system.with_learned_sizes() if dispatcher.learn_sizes else system


def under_first_jobs(system: System, recording: Recording, jobs: int) -> System:
    """The start of a trace may have a different load from the whole."""
    return replace(
        system,
        arrival_rate=_rate_of(recording.times[:jobs]),
        mean_size=fmean(recording.sizes[:jobs]) if recording.sizes else system.mean_size,
    )


def _name_of(number: int, server: ServerGroup) -> str:
    """A worker that a run starts has no fixed address, and a name for discovery has many."""
    return str(Address.from_url(server.url)) if server.url and not server.discover else str(number)


def _quantiles_of(delay: Distribution | None) -> list[float]:
    rng = Rng(0, "delay quantiles")
    return quantiles([delay.draw(rng) for _ in range(DELAY_SAMPLE)]) if delay else []


def _server_delays(scenario: Scenario) -> list[tuple[float, ...] | None]:
    found: list[tuple[float, ...] | None] = []
    for group in scenario.servers:
        own = group.feedback_delay
        found += [None if own is None else tuple(_quantiles_of(build_delay(own)))] * group.count
    return unless_all(found, None)


def _longest_mean_delay(scenario: Scenario) -> float:
    delays = [build_delay(scenario.delay_of(group)) for group in scenario.servers]
    return max(delay.mean if delay else 0.0 for delay in delays)


def _mixture(parts: list[tuple[float, Distribution]]) -> Distribution:
    """Its two moments are exact. Its `spec`, which only plans use, rests on a sample."""
    if len(parts) == 1:
        return parts[0][1]
    rng, atoms = Rng(0, "mixture"), defaultdict[float, float](float)
    for share, part in parts:
        spec, scale = part.spec, 1.0
        if spec.family != "discrete":
            sample = [part.draw(rng) for _ in range(MIXTURE_SAMPLE)]
            spec, scale = spec_of_sample(sample), part.mean / (fmean(sample) or 1)
        for number, prob in zip(spec.numbers, spec.probs, strict=True):
            atoms[number * scale] += share * prob
    return Distribution(
        sum(share * part.mean for share, part in parts),
        sum(share * part.second_moment for share, part in parts),
        DistributionSpec("discrete", [*atoms], [*atoms.values()]),
    )


def _background_shares(scenario: Scenario) -> list[float]:
    background = scenario.workload.background
    if background is None or not background.share:
        return []
    split = background.split or [server.total_rate for server in scenario.pool]
    scale = background.share / sum(split)
    return [scale * weight for weight in split]


def _rate_of(times: list[float]) -> float:
    return (len(times) - 1) / times[-1] if times[-1] else 0.0
