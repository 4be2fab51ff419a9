"""What a gate learns of simulated servers, whose true slots are known."""

import pytest

from tests.support.gates import replace_stations, running

LOGNORMAL = {"dist": "lognormal", "sigma": 1.5}


def limits_seen(simulation, jobs, dispatcher=0):
    """Each server's limit, after every 20 jobs. 0 stands for none."""
    limits, seen = simulation.front_end.gates[dispatcher].limits, []
    for _ in range(jobs // 20):
        simulation.run(20)
        seen += map(limits.limit, limits.servers)
    return seen


@pytest.mark.parametrize("size", ["exponential", LOGNORMAL])
@pytest.mark.parametrize("slots", [1, 2, 4, 8])
def test_the_slots_are_found(slots, size):
    simulation = running(servers__slots=slots, workload__size=size)
    simulation.run(4000)
    seen = limits_seen(simulation, 2000)
    assert seen.count(slots) > 0.9 * len(seen)


def test_peers_learn_the_slots_of_all_replicas_together():
    simulation = running(servers__slots=4, dispatcher={"count": 4, "peer_delay": 0.01})
    simulation.run(8000)
    seen = limits_seen(simulation, 2000, 3)
    assert seen.count(4) > 0.8 * len(seen)


@pytest.mark.parametrize("size", [1, {"dist": "erlang", "shape": 4}, "exponential", LOGNORMAL])
def test_a_server_that_does_not_slow_down_gets_no_limit(size):
    simulation = running(servers__slots=1000, workload__load=0.01, workload__size=size)
    assert set(limits_seen(simulation, 5000)) == {0}


def test_processor_sharing_gets_no_limit():
    simulation = running(servers__discipline="ps", workload__size=LOGNORMAL)
    assert set(limits_seen(simulation, 5000)) == {0}


@pytest.mark.parametrize(("before", "after"), [(1, 4), (4, 1)])
def test_a_change_of_slots_is_followed(before, after):
    simulation = running(servers__slots=before)
    simulation.run(4000)
    replace_stations(simulation, before / after, after)  # the same capacity, so the load stays
    simulation.run(8000)
    seen = limits_seen(simulation, 1000)
    assert seen.count(after) > 0.9 * len(seen)


def test_a_long_round_trip_stops_the_holding():
    simulation = running(dispatcher__network_delay=0.2)
    simulation.run(4000)
    assert set(limits_seen(simulation, 2000)) == {0}


def test_so_does_a_lag_of_the_dispatcher_itself():
    simulation = running()
    simulation.run(4000)
    assert 1 in limits_seen(simulation, 200)
    simulation.front_end.gates[0].limits.own_delay = 0.2
    assert set(limits_seen(simulation, 1000)) == {0}
