"""Consistent hashing with bounded loads, against its formulas."""

import hashlib
import math
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.job import RecordedRequest, RequestFacts
from lagwise_balancer.model.keys import hash_of, hashed_servers
from lagwise_balancer.model.report import snapshot
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import build_picker
from tests.support.studies import study

KEYS = [f"user-{number}".encode() for number in range(4000)]
POOL = {"10.0.0.1:80": 1, "10.0.0.2:80": 1, "10.0.0.3:80": 2, "10.0.0.3:81": 4}
SIGNIFICANCE = 1e-4
BASE = study("rr").system


def picker_for(pool, seed=1, slots=1, **parameters):
    facts = [replace(BASE.server(0), rate=float(rate), slots=slots) for rate in pool.values()]
    system = BASE.with_servers([], facts, [*pool])
    return build_picker(PolicyChoice("hash", {"estimate": "naive", **parameters}), system, seed)


def keyed(key):
    return RecordedRequest(1.0, 1.0, hash_of(key))


def mapping(pool, without=(), seed=1, keys=KEYS):
    picker, names = picker_for(pool, seed), [*pool]
    picker.restrict(tuple(n for n, name in enumerate(names) if name not in without))
    return [names[picker.choose(0.0, keyed(key))] for key in keys]


def fits(counts, weights):
    total, weight = sum(counts.values()), sum(weights.values())
    assert counts.keys() <= weights.keys()
    expected = [total * each / weight for each in weights.values()]
    return chisquare([counts[name] for name in weights], expected).pvalue > SIGNIFICANCE


def test_each_server_gets_its_share_of_the_keys():
    counts = Counter(mapping(POOL))
    assert fits(counts, POOL)
    assert not fits(counts, dict.fromkeys(POOL, 1))


@pytest.mark.slow
def test_similar_names_and_keys_are_spread_evenly_over_a_large_pool():
    pool = {f"10.0.{n // 10}.{n % 10}:8080": 1 for n in range(60)}
    assert fits(Counter(mapping(pool, keys=[b"%d" % n for n in range(12_000)])), pool)


def test_the_mapping_is_that_of_the_released_definition():
    """Replicas of different versions must agree. This is written with Python's long integers."""

    def score(key, name):
        seed = hashlib.blake2b(name.encode(), digest_size=8).hexdigest()
        x = int(hashlib.blake2b(key, digest_size=4).hexdigest(), 16) ^ int(seed[:8], 16)
        x = x * (int(seed[8:], 16) // 2 | 1) % 2**32
        for shift, factor in ((16, 0x21F0AAAD), (15, 0x735A2D97), (15, 1)):
            x = (x ^ x >> shift) * factor % 2**32
        return ((x + 0.5) / 2**32) ** (1 / POOL[name])

    keys = KEYS[:300]
    assert mapping(POOL, keys=keys) == [max(POOL, key=lambda n: score(key, n)) for key in keys]


def test_neither_the_order_of_the_servers_nor_the_seed_matters():
    expected = mapping(POOL, keys=KEYS[:50])
    for seed, order in enumerate(permutations(POOL.items())):
        assert mapping(dict(order), seed=seed, keys=KEYS[:50]) == expected


def test_only_the_keys_of_a_lost_server_move_and_they_spread_by_weight():
    lost = "10.0.0.3:81"
    rest = {name: rate for name, rate in POOL.items() if name != lost}
    before, after = mapping(POOL), mapping(rest)
    assert after == mapping(POOL, without=[lost])
    moves = [(old, new) for old, new in zip(before, after, strict=True) if old != new]
    assert {old for old, _ in moves} == {lost}
    assert fits(Counter(new for _, new in moves), rest)


@pytest.mark.parametrize(
    ("name", "rate", "gain"), [("10.0.0.9:80", 2, 2 / 10), ("10.0.0.1:80", 3, 3 / 10 - 1 / 8)]
)
def test_a_new_or_stronger_server_takes_only_what_its_share_gains(name, rate, gain):
    pairs = zip(mapping(POOL), mapping(POOL | {name: rate}), strict=True)
    moves = Counter(new if new != old else "stays" for old, new in pairs)
    assert fits(moves, {name: gain, "stays": 1 - gain})


def order_of(key, pool):
    order = []
    while len(order) < len(pool):
        order += mapping(pool, without=order, keys=[key])
    return [[*pool].index(name) for name in order]


@settings(max_examples=60)
@given(
    servers=st.lists(st.tuples(st.integers(1, 4), st.integers(0, 12)), min_size=1, max_size=5),
    factor=st.sampled_from(["1", "1.1", "1.25", "2"]),
    min_bound=st.integers(1, 4),
    key=st.binary(min_size=1, max_size=4),
)
def test_a_job_takes_the_first_server_with_room_under_the_papers_capacity(
    servers, factor, min_bound, key
):
    pool = {f"s{number}": rate for number, (rate, _) in enumerate(servers)}
    picker = picker_for(pool, balance_factor=float(factor), min_bound=min_bound)
    rates, jobs = zip(*servers, strict=True)
    for number, length in enumerate(jobs):
        picker.on_report(snapshot(number, 0, length, 0, 0.0), 0.0)
    fair = Fraction(factor) * (sum(jobs) + 1) / sum(rates)
    capacities = [max(min_bound, math.ceil(fair * rate)) for rate in rates]
    expected = next(n for n in order_of(key, pool) if jobs[n] + 1 <= capacities[n])
    assert picker.choose(0.0, keyed(key)) == expected


@pytest.mark.parametrize("rates", [(1,), (1, 3, 1000)])
def test_a_large_pool_gives_the_nearest_offered_server_also_for_a_key_it_remembers(rates):
    pool = {f"s{number}": rates[number % len(rates)] for number in range(60)}
    picker, servers = picker_for(pool), hashed_servers([*pool], [*map(float, pool.values())])
    for offered in (range(0, 60), range(20, 60), range(0, 60, 7), range(0, 60)):
        picker.restrict(tuple(offered))
        for key in KEYS[:40]:
            distances = {each.number: each.distance(hash_of(key)) for each in servers}
            assert picker.choose(0.0, keyed(key)) == min(offered, key=distances.get)


def placed(picker, request, count):
    servers = []
    for _ in range(count):
        servers.append(picker.choose(0.0, request))
        picker.send(servers[-1], 0.0)
    return servers


@pytest.mark.parametrize(
    ("options", "stays"),
    [({}, 6), ({"slots": 20}, 20), ({"min_bound": 1}, 1), ({"balance_factor": "off"}, 40)],
)
def test_on_a_quiet_pool_a_key_stays_put_up_to_the_least_bound(options, stays):
    servers = placed(picker_for({f"s{n}": 1 for n in range(10)}, **options), keyed(b"hot"), 40)
    assert servers[:stays] == [servers[0]] * stays
    assert servers[stays : stays + 1] != [servers[0]]


def test_a_hot_key_fills_only_as_many_servers_as_the_factor_demands():
    picker = picker_for({f"s{n}": 1 for n in range(10)}, balance_factor=2.5, min_bound=1)
    assert [*Counter(placed(picker, keyed(b"hot"), 400)).values()] == [100] * 4


def test_jobs_without_a_key_fill_the_servers_in_proportion_to_their_rates():
    counts = Counter(placed(picker_for(POOL), RequestFacts(1.0, 1.0), 80))
    assert counts == {0: 10, 1: 10, 2: 20, 3: 40}


@pytest.mark.parametrize(
    ("parameter", "value"),
    [
        *(("key", each) for each in ("header", "header:", "header:a b", "path:x", "ip", 3)),
        *(("key", each) for each in ("cookie:a;b", "query:", "query:\ud800", "client\n")),
        *(("balance_factor", each) for each in (0.9, 125, True, "1.5", math.nan, 10**400, [1])),
        *(("min_bound", each) for each in (0, 1.5, "6")),
    ],
)
def test_a_bad_parameter_is_named(parameter, value):
    with pytest.raises(InputError, match=f"policy.{parameter}: "):
        picker_for(POOL, **{parameter: value})
