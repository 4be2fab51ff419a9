"""Multi-turn chats, seen only through their requests."""

from collections import Counter, defaultdict
from itertools import pairwise

import pytest
from scipy.stats import chisquare

from lagwise_balancer.common.errors import InputError
from tests.support.chats import chat_study, constant

# In blocks of 128 tokens: 2 of system prompt, 1 for a message and 2 for an answer.
FIXED = {
    "system_tokens": 256,
    "turns": constant(3),
    "message_tokens": constant(128),
    "answer_tokens": constant(256),
    "think_time": 2,
}


def jobs_of(count, seed=1, **chats):
    stream = chat_study(seed=seed, **chats).workload.stream(seed)
    return [stream.next() for _ in range(count)]


def by_chat(jobs):
    chats = defaultdict(list)
    for job in jobs:
        chats[job.input.blocks[2]].append(job)
    return list(chats.values())


def test_a_turn_repeats_the_chat_so_far_after_the_think_time():
    jobs = jobs_of(600, **FIXED)
    chats = by_chat(jobs)
    whole = [turns for turns in chats if 10 < turns[0].arrival < jobs[-1].arrival - 10]
    assert len(whole) > 50
    assert {tuple(job.size for job in turns) for turns in whole} == {(384, 768, 1152)}
    for earlier, later in (pair for turns in chats for pair in pairwise(turns)):
        assert later.input.blocks[:-3] == earlier.input.blocks
        assert later.arrival - earlier.arrival >= 2
    own = [block for turns in chats for block in turns[-1].input.blocks[2:]]
    assert len(own) == len(set(own))
    assert {job.output_tokens for job in jobs} == {256}


def test_chats_are_under_way_from_the_start():
    assert {job.size for job in jobs_of(30, **FIXED)} == {384, 768, 1152}


@pytest.mark.slow
def test_system_prompts_follow_zipfs_law():
    jobs = jobs_of(2000, **FIXED | {"turns": constant(1)}, system_prompts=4)
    counts = Counter(job.input.blocks[0] for job in jobs)
    expected = [len(jobs) / rank / (25 / 12) for rank in (1, 2, 3, 4)]
    assert chisquare([counts[block] for block in sorted(counts)], expected).pvalue > 1e-4


def test_a_chat_ends_before_it_outgrows_the_context():
    assert {job.size for job in jobs_of(100, **FIXED, context_tokens=1151)} == {384, 768}


@pytest.mark.slow
def test_a_seed_gives_the_same_requests():
    def requests(seed):
        return [(job.arrival, job.input.blocks) for job in jobs_of(20, seed, think_time=1)]

    assert requests(1) == requests(1) != requests(2)


def test_the_load_counts_whole_prompts():
    assert chat_study(**FIXED).system.load == pytest.approx(16 * 768 / (8 * 8000))


@pytest.mark.parametrize(("jobs", "warmup"), [(50, 50), (1000, 2 * 20 * 16), (50_000, 5000)])
def test_the_warm_up_lets_the_caches_fill(jobs, warmup):
    assert chat_study().span(jobs, None, 0).warmup == warmup


@pytest.mark.parametrize(
    ("chats", "message"),
    [
        ({"think_time": "inf"}, "think_time must be finite"),
        ({"think_time": 1e6}, "would be open at once"),
        ({"system_tokens": 40_000}, "leaves no room for a message"),
        ({"block_tokens": 0}, "block_tokens"),
    ],
)
def test_impossible_chats_are_refused(chats, message):
    with pytest.raises(InputError, match=message):
        chat_study(**chats)
