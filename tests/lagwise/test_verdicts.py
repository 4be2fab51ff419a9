"""What `advise` concludes from logs whose truth is known from an independent simulation."""

import json
import tomllib
from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise.advice import runs
from lagwise.advice.inputs import LogOptions, read_input
from lagwise.advice.jobs import Jobs
from lagwise.advice.ranking import advise
from lagwise.advice.speeds import speeds_from_work
from lagwise.advice.work import share_of_work
from lagwise.progress import Progress
from lagwise_balancer.common.errors import InputError
from lagwise_loadgen.logs.formats import NGINX_FORMAT
from tests.support import logs
from tests.support.logged_pool import START, LoggedPool, write_log

UNEQUAL = LoggedPool((2, 1, 1, 1))
ROOMY = LoggedPool(busy=20, slots=200, work=2)


@pytest.fixture
def read(tmp_path):
    """Takes the requests of each file."""

    def read(*files, whole_seconds=False, **options):
        paths = [
            write_log(tmp_path / f"{n}", sorted(e), whole_seconds) for n, e in enumerate(files)
        ]
        return read_input(paths, LogOptions(**options), tmp_path)

    return read


def advice_on(found, jobs=None):
    return advise(found, {}, jobs, 1, Progress(quiet=True))


def rates_of(found):
    return [each["rate"] for each in found.document["servers"]]


def test_it_says_what_it_read(read):
    requests = [*UNEQUAL.serve(1)]
    advice = advice_on(read(requests))
    found = json.loads(json.dumps(advice.as_document()))["read"]
    span = requests[-1].end - min(each.end - each.seconds for each in requests)
    assert (found["requests"], found["replicas"], found["files"][0]["kept"]) == (2000, 1, 2000)
    assert (found["span"], found["rate"]) == pytest.approx((span, 2000 / span), rel=1e-4)
    assert found["load"] == pytest.approx(UNEQUAL.busy, abs=0.04)
    assert [each["speed"] for each in found["servers"]] == pytest.approx([2, 1, 1, 1], rel=0.2)
    assert sum(found["traffic"]["rates"]) * found["traffic"]["step"] == pytest.approx(2000)
    assert f"load is {found['load']:.2f}" in found["lines"][-1]
    assert advice.winner == "auto"


def test_it_says_what_it_read_from_a_scenarios_trace(tmp_path):
    (tmp_path / "t.csv").write_text("time,size\n" + "".join(f"{n},1\n" for n in range(101)))
    (tmp_path / "s.toml").write_text('servers = [{ rate = 2 }]\nworkload.trace.path = "t.csv"')
    found = advice_on(read_input([tmp_path / "s.toml"], LogOptions(), tmp_path)).as_document()
    assert (found["read"], found["trace"]["span"]) == (None, 100)


def test_the_busiest_pool_is_taken_and_the_others_listed(tmp_path):
    images = logs.simulate(2, (1, 1), 600, 0.075, 0.02, "images", 1)
    path = logs.write_log(tmp_path / "log", images + logs.simulate(), "haproxy")
    found = read_input([path], LogOptions(), tmp_path).read
    assert (found.pool, found.pools, len(found.servers)) == (
        "shop",
        {"shop": 2000, "images": 600},
        4,
    )
    assert "'images' (600)" in str(found.lines)
    found = read_input([path], LogOptions(pool="images"), tmp_path).read
    assert (found.requests, len(found.servers)) == (600, 2)
    with pytest.raises(InputError, match=r"not in the log.*images"):
        read_input([path], LogOptions(pool="imagse"), tmp_path)


@pytest.mark.parametrize(
    ("other", "count"),
    [
        (LoggedPool((1, 1), 0.06, work=0.02, name="10.0.1.{}:8080"), 600),
        (LoggedPool((1, 1), 0.3, work=0.02, name="10.0.0.{}:9000"), 3000),
    ],
)
def test_two_services_without_names_get_no_winner(read, other, count):
    requests = [*LoggedPool().serve(1), *other.serve(2, count)]
    advice = advice_on(read(requests))
    assert (advice.winner, advice.results, advice.read.load) == (None, [], None)
    assert "several services" in advice.verdict
    joined = read(requests, pool="all")
    assert (joined.verdict, len(rates_of(joined))) == (None, 6)


def test_a_fast_server_that_gets_only_the_overflow_is_not_another_service(read):
    found = read(LoggedPool((1, 1, 1, 3), 0.15, ties_to_first=True).serve(4))
    assert rates_of(found) == pytest.approx([1, 1, 1, 3], rel=0.3)


def test_slow_spells_of_all_servers_are_not_queueing(read):
    def slowed(each):
        start = each.end - each.seconds
        seconds = each.seconds * np.exp(np.sin((start - START) / 5) / 2)
        return each._replace(end=start + seconds, seconds=seconds)

    found = read(map(slowed, replace(ROOMY, busy=5, work=0.2).serve(4, 4000)))
    assert (found.read.load, "give --slots" in found.verdict) == (None, True)


def test_rotated_files_are_one_log_in_any_order(read):
    requests = [*UNEQUAL.serve(1)]
    found = read(requests[1500:], requests[:700], requests[700:1500])
    assert found.document == read(requests).document
    assert found.document["dispatcher"] == {"count": 1}


def test_rotated_files_of_two_replicas(read):
    requests = [*UNEQUAL.serve(1)]
    one, other = requests[::2], requests[1::2]
    assert read(one[300:], other[:800], one[:300], other[800:]).read.replicas == 2
    assert read(one, other[:100], other[100:500], other[500:]).read.replicas == 2
    with pytest.raises(InputError, match="the same requests"):
        read(one, other, one)


def test_files_that_overlap_are_refused_and_an_empty_one_is_left_out(read):
    requests = sorted(UNEQUAL.serve(1))
    with pytest.raises(InputError, match="in whole or in part"):
        read(requests[500:], requests[:1500])
    assert read([], requests).document == read(requests).document


def test_a_missing_file_does_not_lower_the_load(read):
    found = read(UNEQUAL.serve(1), UNEQUAL.serve(2, start=START + 86_400))
    assert found.read.load == pytest.approx(UNEQUAL.busy, abs=0.04)


@pytest.mark.parametrize("size", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_a_rolling_deploy_does_not_add_capacity(read, size):
    requests = [*LoggedPool((1,) * size, 0.75, name="{}").serve(1, 1500 * size)]
    first, span = requests[0].end, requests[-1].end - requests[0].end

    def renamed(each):
        new = each.end > first + span * (0.3 + 0.2 * int(each.server) / size)
        return each._replace(server=f"10.0.{int(new)}.{each.server}:80")

    found = read(map(renamed, requests))
    assert (len(found.read.servers), rates_of(found)) == (2 * size, [1] * size)
    assert all(each.name.startswith("10.0.1.") for each in found.read.simulated_servers)
    assert found.read.load == pytest.approx(0.75, abs=0.04)


def test_servers_that_are_added_for_a_peak_are_not_counted_all_day(read):
    small, large = LoggedPool((1, 1), 0.6), LoggedPool((1,) * 6, 0.6)
    before = [*small.serve(1, 3000)]
    peak = [*large.serve(2, 2000, before[-1].end)]
    found = read([*before, *peak, *small.serve(3, 1000, peak[-1].end)])
    assert len(rates_of(found)) == 2
    assert found.read.load == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("whole_seconds", [False, True])
def test_servers_that_never_queue_have_no_load_and_no_winner(read, whole_seconds):
    advice = advice_on(read(ROOMY.serve(1), whole_seconds=whole_seconds))
    assert (advice.winner, advice.read.load, len(advice.results)) == (None, None, 1)
    assert "The load is" not in str(advice.assumptions)
    assert tomllib.loads(advice.config)["policy"] == {"name": "own-count"}
    given = read(ROOMY.serve(1), whole_seconds=whole_seconds, slots=40)
    assert given.read.load == pytest.approx(20 / 40, abs=0.04)


@pytest.mark.parametrize("load", [0.3, pytest.param(0.85, marks=pytest.mark.slow)])
def test_ties_to_the_first_server_do_not_make_it_fast_in_whole_seconds(read, load):
    pool = LoggedPool(busy=load, ties_to_first=True)
    advice = advice_on(read(pool.serve(1, 3000), whole_seconds=True))
    assert (advice.winner, {each.speed for each in advice.read.servers}) == (None, {None})
    assert "cannot decide" in advice.verdict
    assert NGINX_FORMAT in advice.verdict


@pytest.mark.slow
def test_whole_seconds_still_show_a_fast_server(read):
    requests = [*UNEQUAL.serve(1, 4000)]
    advice = advice_on(read(requests, whole_seconds=True))
    assert (advice.winner, "rough" in advice.verdict) == ("auto", True)
    (baseline,) = [each for each in advice.results if each.change is None]
    assert baseline.mean_response == pytest.approx(fmean(e.seconds for e in requests), rel=0.15)


def test_requests_of_a_millisecond_are_too_short_for_stamps_in_milliseconds(read):
    found = read(LoggedPool(work=0.001, ties_to_first=True).serve(1))
    assert (found.read.load, "too short" in found.verdict) == (None, True)


def test_noise_is_not_taken_for_speed_however_many_servers():
    rng = np.random.default_rng(1)
    rows = [*np.arange(10_000).reshape(200, 50).T]
    found = [speeds_from_work([*rng.lognormal(0, 1, (50, 200))], rows) for _ in range(40)]
    assert sum(not each.equal for each in found) <= 2


@pytest.mark.slow
def test_a_gain_that_needs_the_noise_in_the_speeds_names_no_winner(read):
    found = read(replace(ROOMY, rates=(2, 1, 1, 1), busy=2).serve(1))
    assert advice_on(found).winner
    found.cautious_servers = [each | {"rate": 1.25} for each in found.cautious_servers]
    advice = advice_on(found)
    assert (advice.winner, "did not hold up" in advice.verdict) == (None, True)


def test_a_server_that_is_used_mostly_in_slow_spells_is_not_slow():
    rng, slow = np.random.default_rng(1), np.arange(8000) // 1000 % 2
    works, last = rng.exponential(1 + 2 * slow), rng.random(8000) < 0.1 + 0.4 * slow
    rows = [np.flatnonzero(~last), np.flatnonzero(last)]
    assert works[last].mean() > 1.4 * works[~last].mean()
    assert speeds_from_work([works[each] for each in rows], rows).equal
    assert not speeds_from_work([works[~last], 1.3 * works[last]], rows).equal


def test_the_share_of_work_in_one_queue():
    assert share_of_work(3, 1) == pytest.approx(1 / (1 + 3))  # M/M/1
    assert share_of_work(4 / 3, 2) == pytest.approx(3 / 4)  # M/M/2 at load 1/2


def test_a_sample_covers_the_whole_log(tmp_path):
    """The rate doubles halfway, and so does the size."""
    sizes = np.repeat([1.0, 2.0], 100_000)
    note = Jobs(np.cumsum(1 / sizes), sizes).write_sample(tmp_path / "jobs", 10_000)
    times, sampled = np.loadtxt(tmp_path / "jobs", delimiter=",", skiprows=1).T
    assert (len(times), sampled.mean(), times[-1]) == pytest.approx((10_000, 1.5, 7500), rel=1e-3)
    assert "10,000 of the 200,000" in note


@pytest.mark.parametrize("fields", [("server",), ("=x",), ("server=a", "server=b")])
def test_bad_fields_are_refused(read, fields):
    with pytest.raises(InputError, match="--field"):
        read([], fields=fields)


@pytest.mark.slow
@pytest.mark.parametrize("dies", [False, True])
def test_a_second_process_changes_no_figure(read, monkeypatch, dies):
    found = read(UNEQUAL.serve(1, 3000))
    alone = advice_on(found)
    monkeypatch.setattr(runs, "MIN_JOBS_FOR_CHILD", 1)
    monkeypatch.setattr(runs, "usable_cores", lambda: 2)
    if dies:
        monkeypatch.setattr("sys.executable", "false")
    assert advice_on(found) == alone


@pytest.mark.slow
def test_every_format_gives_the_same_verdict(tmp_path):
    requests, verdicts = logs.simulate(), {}
    for name in logs.FORMATS:
        path = logs.write_log(tmp_path / "log", requests, name)
        advice = advice_on(read_input([path], LogOptions(), tmp_path))
        assert (name, advice.winner) == (name, "auto")
        verdicts[name] = advice.verdict
    assert len({verdicts[name] for name in verdicts.keys() - logs.WHOLE_SECONDS}) == 1
    assert all("rough" in verdicts[name] for name in logs.WHOLE_SECONDS)


@pytest.mark.slow
@pytest.mark.parametrize("whole_seconds", [False, True])
@pytest.mark.parametrize("pool", [LoggedPool(busy=0.2, ties_to_first=True), ROOMY])
def test_a_pool_with_nothing_to_gain_rarely_gets_a_winner(read, pool, whole_seconds):
    found = (read(pool.serve(seed), whole_seconds=whole_seconds) for seed in range(101, 121))
    assert sum(advice_on(each).winner is not None for each in found) <= 1


@pytest.mark.slow
def test_the_real_gain_of_a_queue_on_busy_equal_servers_is_found(read):
    pool = LoggedPool(busy=0.8)
    own, central = (
        fmean(each.seconds for each in replace(pool, central_queue=central).serve(1, 10_000))
        for central in (False, True)
    )
    advice = advice_on(read(pool.serve(1, 10_000)))
    (limited,) = [each for each in advice.results if each.policy == "own-count" and each.queue]
    assert advice.winner
    assert limited.change == pytest.approx(central / own - 1, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    gaps=st.lists(st.sampled_from([0, 0.001, 0.1, 1, 1e5]), min_size=1, max_size=3),
    durations=st.lists(st.sampled_from([0, 0.001, 0.1, 30, 1e6]), min_size=1, max_size=3),
    servers=st.integers(1, 30),
    in_turn=st.booleans(),
    whole_seconds=st.booleans(),
)
def test_any_requests_give_advice_or_a_refusal(
    tmp_path_factory, seed, gaps, durations, servers, in_turn, whole_seconds
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("odd")
    ends, numbers = START + np.cumsum(rng.choice(gaps, 400)), rng.integers(servers, size=400)
    names = [f"10.0.0.{n}:80" for n in (sorted(numbers) if in_turn else numbers)]
    rows = zip(ends, rng.choice(durations, 400), names, strict=True)
    path = write_log(folder / "log", rows, whole_seconds)
    try:
        advice = advice_on(read_input([path], LogOptions(), folder))
    except InputError as error:
        said = str(error)
    else:
        said = json.dumps(advice.as_document(), allow_nan=False)
    assert "jobs.csv" not in said  # the user knows nothing of that file
