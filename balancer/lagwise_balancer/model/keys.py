"""Keys, such as a user or a path, and the order in which each key prefers the servers.

The order is that of weighted rendezvous hashing (Schindelhauer and Schomaker, "Weighted Distributed
Hash Tables"). Replicas of different versions must agree on it, so none of this may ever change.
"""

import math
from collections.abc import Sequence
from hashlib import blake2b
from typing import Final, final

from mypy_extensions import i64

NO_KEY: Final = -1
MAX_HASH: Final = 0xFFFF_FFFF


@final
class KeySource:
    """The part of a request that is its key. See `RequestFacts.part`."""

    def __init__(self, kind: str, name: bytes) -> None:
        self.kind = kind
        self.name = name

    def text_of(self, number: i64) -> bytes:
        """What a request has in that part, if it is a job whose key has this number."""
        return b"/%d" % number if self.kind == "path" else b"%d" % number


# Where a job's key is sent if the policy reads none.
DEFAULT_KEY_SOURCE: Final = KeySource("header", b"lagwise-key")


def hash_of(key: bytes) -> i64:
    return int.from_bytes(blake2b(key, digest_size=4).digest(), "big")


@final
class HashedServer:
    def __init__(self, number: int, name: str, weight: float) -> None:
        self.number: i64 = number
        self.name = name
        self.weight = weight
        seed = blake2b(name.encode(), digest_size=8).digest()
        self._mask: i64 = int.from_bytes(seed[:4], "big")
        self._factor: i64 = int.from_bytes(seed[4:], "big") >> 1 | 1

    def distance(self, key_hash: i64) -> float:
        """Over the keys it is exponential with rate `weight`, and independent of other servers'.

        So a server is nearest to exactly its share of the keys.
        """
        return -math.log(self.uniform(key_hash)) / self.weight

    def uniform(self, key_hash: i64) -> float:
        """Every factor is below 2^31, so no product overflows in compiled code."""
        bits: i64 = ((key_hash ^ self._mask) * self._factor) & MAX_HASH
        bits = ((bits ^ (bits >> 16)) * 0x21F0AAAD) & MAX_HASH
        bits = ((bits ^ (bits >> 15)) * 0x735A2D97) & MAX_HASH
        bits ^= bits >> 15
        return (float(bits) + 0.5) / 4294967296.0


def hashed_servers(names: Sequence[str], weights: Sequence[float]) -> list[HashedServer]:
    """By name, so that not even a tie depends on the order in which the servers were listed."""
    servers = [HashedServer(number, name, weights[number]) for number, name in enumerate(names)]
    return sorted(servers, key=lambda server: server.name)


def nearest(servers: list[HashedServer], key_hash: i64) -> i64:
    best, least = servers[0], math.inf
    for server in servers:
        # Since -log(u) > 1 - u, few need the logarithm. The margin is far above any rounding.
        if (1.0 - server.uniform(key_hash)) * 0.999 < least * server.weight:
            distance = server.distance(key_hash)
            if distance < least:
                best, least = server, distance
    return best.number
