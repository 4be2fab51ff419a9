"""The Mersenne Twister, MT19937. It goes on exactly where a `random.Random` has stopped.

Matsumoto and Nishimura, "Mersenne Twister: A 623-Dimensionally Equidistributed Uniform
Pseudo-Random Number Generator". Compiled, it is faster than a call of Python's own, which makes a
float object of every number.
"""

from random import Random
from typing import Final, final

from mypy_extensions import i64

CYCLE: Final = 312  # the numbers that one pass over the 624 words of the state gives
MIDDLE: Final = 198  # word n is renewed from word n + 397, which is so many pairs further on


@final
class WordPair:
    """The two words of 32 bits from which one number is made. Links cost less than indexes."""

    def __init__(self, high: i64, low: i64) -> None:
        self.high = high
        self.low = low
        self.following: WordPair = self
        self.middle: WordPair = self


@final
class Twister:
    def __init__(self, source: Random) -> None:
        """`source` must have given a whole multiple of `CYCLE` numbers."""
        words: tuple[int, ...] = source.getstate()[1]
        if words[2 * CYCLE] != 2 * CYCLE:
            raise ValueError("the generator is in the middle of its state")
        pairs = [WordPair(words[2 * n], words[2 * n + 1]) for n in range(CYCLE)]
        for place, pair in enumerate(pairs):
            pair.following = pairs[(place + 1) % CYCLE]
            pair.middle = pairs[(place + MIDDLE) % CYCLE]
        self._pair = pairs[0]

    def uniform(self) -> float:
        pair = self._pair
        high = _twist(pair.high, pair.low, pair.middle.low)
        low = _twist(pair.low, pair.following.high, pair.middle.following.high)
        pair.high, pair.low = high, low
        self._pair = pair.following
        return float((_temper(high) >> 5 << 26) | (_temper(low) >> 6)) / 9007199254740992.0


def _twist(word: i64, following: i64, middle: i64) -> i64:
    joined = (word & 0x80000000) | (following & 0x7FFFFFFF)
    return (middle ^ (joined >> 1) ^ (-(joined & 1) & 0x9908B0DF)) & 0xFFFFFFFF


def _temper(word: i64) -> i64:
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    return (word ^ (word >> 18)) & 0xFFFFFFFF
