"""The limits count only the servers that have changed. That must equal counting them all."""

import random

import pytest

from tests.support.gates import running

SETTINGS = {
    "fixed": {"queue": {"limit": 2}},
    "learned": {},
    "peers": {"dispatcher__count": 2, "dispatcher__peer_delay": 0.01},
    "overload": {"servers__discipline": "ps", "workload": {"load": 1.5, "timeout": 12}},
}


def plain_room(limits, offered):
    servers = {number: limits.servers[number] for number in offered}
    if not all(map(limits.limit, servers.values())):
        return offered
    return tuple(n for n, each in servers.items() if each.own + each.peers < limits.limit(each))


@pytest.mark.parametrize(
    "name", ["fixed", *(pytest.param(name, marks=pytest.mark.slow) for name in [*SETTINGS][1:])]
)
def test_the_servers_with_room_are_those_below_their_limits(name):
    simulation, rng = running(rates={1: 6}, **SETTINGS[name]), random.Random(1)
    front_end, partly_full = simulation.front_end, 0
    limits = front_end.gates[0].limits
    for step in range(300 if name == "fixed" else 4000):
        simulation.run(1)
        offered = tuple(rng.sample(range(6), 4)) if step % 50 == 0 else front_end.offered
        room = limits.with_room(offered)
        assert room == plain_room(limits, offered)
        assert limits.with_room(offered) is room
        partly_full += 0 < len(room) < len(offered)
    assert partly_full > 0
