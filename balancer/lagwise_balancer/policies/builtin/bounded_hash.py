"""Consistent hashing with bounded loads, over any estimate of the queues.

Mirrokni, Thorup and Zadimoghaddam, "Consistent Hashing with Bounded Loads". In place of their ring,
each key has its own order of the servers, so a full server's overflow is spread over all others.
"""

import math
import re
from typing import Final

from mypy_extensions import i64

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.estimators.auto.constants import OWN_JOB_WEIGHT
from lagwise_balancer.model.keys import KeySource, hashed_servers, nearest
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import TIE, Candidate, LeastScore
from lagwise_balancer.policies.parameters import number_within, whole_number
from lagwise_balancer.policies.view import View

DEFAULT_KEY: Final = "path"
MAX_BALANCE_FACTOR: Final = 100.0
DEFAULT_MIN_BOUND: Final = 6  # the connections that a browser opens to one host
MIN_SERVERS_TO_REMEMBER: Final = 32  # with fewer, hashing is as quick as looking a key up
MAX_REMEMBERED_KEYS: Final = 16_384
_TOKEN: Final = r"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_KEY: Final = rf"path|client|(header|cookie):{_TOKEN}|query:\S+"


class BoundedHash(LeastScore):
    """The key's first server with N < max(min_bound, c × (all jobs + 1) × its share of the rates).

    Must know: the key, and an estimate of each length N. A job without a key goes by load.
    """

    def __init__(
        self,
        system: System,
        key: object = DEFAULT_KEY,
        balance_factor: object = 1.25,
        min_bound: object = None,
    ) -> None:
        super().__init__([0] * len(system.rates))
        self.source = source_of(key)
        self.factor = _factor_of(balance_factor)
        self.min_bounds = [
            float(max(DEFAULT_MIN_BOUND, server.slots))
            if min_bound is None
            else float(whole_number("min_bound", min_bound, 1, 1_000_000))
            for server in system.servers
        ]
        self.rates = [*system.rates]
        self.rates_differ = len(set(self.rates)) > 1
        self.lengths = [0.0] * len(self.rates)
        self.hashed = hashed_servers(system.server_names, self.rates)
        self.hashed_offered = self.hashed
        self.is_offered = [True] * len(self.rates)
        self.first_servers: dict[int, int] = {}  # by the key's hash; offered or not

    def key_source(self) -> KeySource:
        return self.source

    def restrict(self, servers: tuple[int, ...]) -> None:
        super().restrict(servers)
        self.is_offered = [False] * len(self.rates)
        for server in servers:
            self.is_offered[server] = True
        self.hashed_offered = [each for each in self.hashed if self.is_offered[each.number]]

    def choose_by_key(self, view: View, key_hash: i64) -> i64:
        offered, lengths = self.hashed_offered, self.lengths
        first = self._first_offered(key_hash)
        if self.factor == math.inf or view.queue_length(first) < self.min_bounds[first]:
            return first
        jobs, weight = 1.0, 0.0
        for server in offered:
            length = view.queue_length(server.number)
            lengths[server.number] = length
            jobs += length
            weight += server.weight
        # The bounds sum to more than the lengths do, so some server is always below its own.
        bound = self.factor * jobs / weight * (1.0 - TIE / jobs)
        if lengths[first] < bound * self.rates[first]:
            return first
        with_room = [
            each
            for each in offered
            if lengths[each.number] < max(self.min_bounds[each.number], bound * each.weight)
        ]
        return nearest(with_room or offered, key_hash)

    def _first_offered(self, key_hash: i64) -> i64:
        if len(self.hashed_offered) >= MIN_SERVERS_TO_REMEMBER:
            first = self.first_servers.get(key_hash, -1)
            if first < 0:
                if len(self.first_servers) >= MAX_REMEMBERED_KEYS:
                    self.first_servers.clear()
                first = int(nearest(self.hashed, key_hash))
                self.first_servers[key_hash] = first
            if self.is_offered[first]:
                return first
        return nearest(self.hashed_offered, key_hash)

    def score(self, view: View, server: Candidate) -> float:
        """The rule of `auto`, but with the given rates if those differ."""
        number = server.number
        slowness = 1.0 / self.rates[number] if self.rates_differ else view.slowness(number)
        return (view.hedged_queue_length(number) + OWN_JOB_WEIGHT) * slowness


def source_of(key: object) -> KeySource:
    if not (isinstance(key, str) and key.isprintable() and re.fullmatch(_KEY, key)):
        raise InputError(
            f'policy.key: {key!r} is not a key; give "header:NAME", "cookie:NAME", "query:NAME", '
            '"path" or "client"'
        )
    kind, _, name = key.partition(":")
    return KeySource(kind, (name.lower() if kind == "header" else name).encode())


def _factor_of(factor: object) -> float:
    if factor == "off":
        return math.inf
    try:
        return number_within("balance_factor", factor, 1.0, MAX_BALANCE_FACTOR)
    except InputError as error:
        raise InputError(f'{error}, such as 1.25 for 125%, or "off"') from None


HASH = Declaration(
    name="hash",
    rule="the key's own server, unless its load is over a bound",
    must_know="keys, any feedback",
    build=BoundedHash,
    parameters=("key", "balance_factor", "min_bound", "estimate"),
    estimate="learned",
)
POLICIES = [HASH]
