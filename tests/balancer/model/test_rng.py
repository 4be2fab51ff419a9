from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.model.rng import DRAWS_BEFORE_TWISTER, Rng
from lagwise_balancer.model.twister import CYCLE, Twister


@settings(max_examples=10)
@given(st.integers(), st.integers(0, 2))
def test_the_twister_continues_the_sequence_of_pythons_generator(seed, cycles):
    source = Random(seed)
    for _ in range(cycles * CYCLE):
        source.random()
    twister, draws = Twister(source), range(3 * CYCLE)
    assert [twister.uniform() for _ in draws] == [source.random() for _ in draws]


def test_the_twister_refuses_a_generator_within_a_cycle():
    source = Random(1)
    source.random()
    with pytest.raises(ValueError, match="middle"):
        Twister(source)


def test_a_stream_gives_pythons_numbers_however_much_it_is_used():
    rng, source, draws = Rng(7, "sizes"), Random("7/sizes"), range(2 * DRAWS_BEFORE_TWISTER)
    assert [rng.uniform() for _ in draws] == [source.random() for _ in draws]
