"""The batching station, against closed forms and a naive model of it."""

import math
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.model.batching import BatchingStation
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.system import BatchingFacts

BLOCK = 4


def job_of(arrival, tokens, blocks=(), output=1):
    return LlmJob(0, float(arrival), Prompt(tokens, list(blocks), BLOCK), output)


def run(station, jobs):
    """The time of each token of each job."""
    times = {id(job): [] for job in jobs}
    for job in [*jobs, None]:
        while station.due <= (job.arrival if job else 1e300):
            now = station.due
            for served in station.step():
                times[id(served)].append(now)
        if job:
            station.admit(job, job.arrival)
    assert station.count == 0
    return list(times.values())


def naive(requests, rate, facts):
    """One token at a time. The cache holds the prefixes themselves, each with its last use."""
    cache, uses, clock = {}, count(), 0.0
    jobs = [{**request, "left": None, "times": []} for request in requests]

    def look_up(job):
        prefixes = [job["text"][: n + 1] for n in range(len(job["text"]))]
        hits = next((n for n, prefix in enumerate(prefixes) if prefix not in cache), len(prefixes))
        job["cached"] = min(hits * BLOCK, job["tokens"] - 1)
        job["left"], use = job["tokens"] - job["cached"], next(uses)
        cache.update({prefix: (use, -len(prefix)) for prefix in prefixes})
        while len(cache) * BLOCK > facts.cache_tokens:
            del cache[min(cache, key=cache.get)]

    while unfinished := [job for job in jobs if len(job["times"]) < job["output"]]:
        clock = max(clock, unfinished[0]["at"])
        present = [job for job in unfinished if job["at"] <= clock]
        decoding, computed = sum(job["left"] == 0 for job in present), 0
        while computed < facts.chunk_tokens and (rest := [j for j in present if j["left"] != 0]):
            if rest[0]["left"] is None:
                look_up(rest[0])
            rest[0]["left"] -= 1
            computed += 1
        clock += max(computed / rate, facts.step_time + facts.step_time_per_job * decoding)
        for job in present:
            if job["left"] == 0:
                job["times"].append(clock)
    return jobs


# Every time is a binary fraction, so both models are exact, and arrivals often tie with steps.
REQUESTS = st.lists(
    st.tuples(st.integers(0, 12), st.text("ab", max_size=5), st.integers(0, 3), st.integers(1, 5)),
    min_size=1,
    max_size=14,
)
FACTS = st.builds(
    BatchingFacts,
    chunk_tokens=st.integers(1, 24),
    step_time=st.sampled_from([0.25, 1.0]),
    step_time_per_job=st.sampled_from([0.0, 0.125, 0.5]),
    cache_tokens=st.integers(0, 40),
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(REQUESTS, FACTS)
def test_every_token_comes_when_a_naive_model_says(drawn, facts):
    requests, jobs, ids, now = [], [], {}, 0.0
    for gap, text, rest, output in drawn:
        now, tokens = now + gap / 4, max(1, len(text) * BLOCK + rest)
        requests.append({"at": now, "text": text, "tokens": tokens, "output": output})
        blocks = [ids.setdefault(text[: n + 1], len(ids)) for n in range(len(text))]
        jobs.append(job_of(now, tokens, blocks, output))
    times = run(BatchingStation(8.0, facts, BLOCK), jobs)
    expected = naive(requests, 8.0, facts)
    assert times == [job["times"] for job in expected]
    assert [job.first_token_at for job in jobs] == [job["times"][0] for job in expected]
    assert [job.cached_tokens for job in jobs] == [job["cached"] for job in expected]


def station_of(**facts):
    return BatchingStation(8000.0, BatchingFacts(**facts), BLOCK)


def test_one_request_takes_its_prefill_and_then_a_step_for_each_token():
    (times,) = run(station_of(), [job_of(1, 5000, output=3)])
    assert times == pytest.approx([1.625, 1.625 + 0.00635, 1.625 + 2 * 0.00635])


def test_a_prefill_holds_up_the_jobs_that_decode():
    first, _ = run(station_of(), [job_of(0, 8, output=3), job_of(0.001, 4096)])
    assert first == pytest.approx([0.006, 0.006 + 0.256, 0.006 + 0.512])


def test_a_cached_prefix_is_not_computed_again():
    jobs = [job_of(0, 4000, range(1000)), job_of(1, 4800, range(1200))]
    assert run(station_of(), jobs) == [[pytest.approx(0.5)], [pytest.approx(1.1)]]
    assert [job.cached_tokens for job in jobs] == [0, 4000]


def test_the_least_recently_used_prompt_loses_its_end_first():
    old, used, new = [1, 2, 3], [4, 5, 6], [7, 8]
    prompts = [used, old, used, new, old]
    jobs = [job_of(at, BLOCK * len(blocks) + 1, blocks) for at, blocks in enumerate(prompts)]
    run(station_of(cache_tokens=6 * BLOCK), jobs)
    assert [job.cached_tokens // BLOCK for job in jobs] == [0, 0, 3, 0, 1]


def test_a_cancelled_job_gets_no_more_tokens_wherever_it_is():
    station = station_of()
    decoding, starting, partial, waiting = (job_of(0, n, output=9) for n in (2048, 8, 5000, 8))
    for job in (decoding, starting, partial, waiting):
        station.admit(job, 0.0)
    assert station.step() == [decoding]
    assert (station.running(), station.count) == (3, 4)
    for job in (decoding, starting, partial, partial):
        station.cancel(job)
    assert (station.running(), station.count) == (0, 1)
    assert [station.step(), station.step()] == [[], [waiting]]
    station.cancel(waiting)
    assert (station.step(), station.due) == ([], math.inf)
