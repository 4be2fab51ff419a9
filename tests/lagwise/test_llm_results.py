"""The figures of a language model, in every form that results take."""

import csv
import json
from statistics import fmean

import pytest

import lagwise
from tests.support.chats import constant
from tests.support.processes import lagwise as command
from tests.support.processes import refusal

KEYS = ("mean_first_token", "mean_between_tokens", "cache_hit_rate")
SHORT = {"workload.chats.answer_tokens": constant(4), "workload.chats.think_time": 1}
RUN = {"policy": ["rr", "llm"], "jobs": 120, "settings": SHORT}


def counted(folder, policy):
    with (folder / "records.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["policy"], r["warmup"]) == (policy, "0")]
    keys = ("size", "response", "first_token", "output_tokens", "cached_tokens")
    return {key: [float(row[key]) for row in rows] for key in keys}


@pytest.mark.parametrize("replications", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_figures_follow_from_the_records(tmp_path, replications):
    results = lagwise.simulate("llm", **RUN, replications=replications, records=True, out=tmp_path)
    for row in results:
        jobs = counted(tmp_path, row["policy"])
        first = sorted(jobs["first_token"])
        assert row["mean_first_token"] == pytest.approx(fmean(first))
        assert 0.99 * first[-2 - replications] <= row["p99_first_token"] <= 1.01 * first[-1]
        gap = (fmean(jobs["response"]) - fmean(first)) / 3
        assert row["mean_between_tokens"] == pytest.approx(gap)
        if replications == 1:  # otherwise it is a mean of ratios
            hits = sum(jobs["cached_tokens"]) / sum(jobs["size"])
            assert row["cache_hit_rate"] == pytest.approx(hits)
        assert all(row[f"{key}_ci95"] > 0 for key in KEYS)
    (difference,) = results.differences
    means = {row["policy"]: row["mean_first_token"] for row in results}
    expected = means[difference["policy"]] - means[difference["other_policy"]]
    assert difference["mean_first_token"] == pytest.approx(expected)


@pytest.mark.slow
def test_the_scenario_inside_results_runs_again():
    stored = json.loads(lagwise.simulate("llm", **RUN).to_json())
    assert lagwise.simulate(stored["scenario"], policy=RUN["policy"], jobs=120) == stored["results"]


def test_ordinary_servers_have_none_of_them():
    (row,) = lagwise.simulate("demo", policy="rr", jobs=100)
    assert [row[key] for key in KEYS] == [None] * 3


def test_theory_says_that_it_has_no_row():
    results = lagwise.theory("llm")
    assert (results, results.notes) == ([], ["Theory has no formula for batching servers."])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["advise", "optimize", "fluid"])
def test_commands_that_rest_on_theory_refuse(name, tmp_path):
    assert "batching servers" in refusal(name, "llm", cwd=tmp_path)


@pytest.mark.slow
def test_the_bundled_scenario_shows_the_gain_of_routing_by_prefix():
    printed = command("simulate", "llm", "--jobs=1500", "--policy=own-count,llm").stdout
    assert "cache hits" in printed
    differences = printed.partition("same jobs: mean time to first token")[2]
    assert "llm − own-count" in differences
    assert differences.split()[-1] == "lower"


@pytest.mark.slow
def test_a_sweep_tabulates_and_plots_them(tmp_path):
    vary = {"servers.batching.cache_tokens": [0, 500_000]}
    rows = lagwise.sweep("llm", vary, **RUN, processes=1, out=tmp_path)
    assert [row["cache_hit_rate"] > 0 for row in rows] == [False, False, True, True]
    with (tmp_path / "results.csv").open() as file:
        written = list(csv.DictReader(file))
    for key in KEYS:
        assert [float(row[key]) for row in written] == [row[key] for row in rows]
        assert (tmp_path / f"{key}.svg").exists()
    assert "Mean time to first token" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_comparison_plots_them_and_lists_them_job_by_job(tmp_path):
    settings = SHORT | {"servers.count": 2, "dispatcher.count": 1, "workload.rate": 4}
    lengths = {"jobs": 12, "warmup": 0, "sim_jobs": 50}
    results = lagwise.compare("llm", policy="llm", **lengths, settings=settings, out=tmp_path)
    with (tmp_path / "jobs.csv").open() as file:
        jobs = list(csv.DictReader(file))
    assert [row["source"] for row in results] == ["simulation", "paired", "live"]
    for row in results[1:]:
        first = fmean(float(job[f"{row['source']}_first_token"]) for job in jobs)
        assert row["mean_first_token"] == pytest.approx(first)
    page = (tmp_path / "report.html").read_text()
    for title in ("Cache hit rate", "Mean time between tokens", "Tails of the time to first token"):
        assert f'<img alt="{title}"' in page
    assert "not from GPUs" in page


@pytest.mark.slow
@pytest.mark.parametrize(("warmup", "warned"), [(31, True), (32, False)])
def test_a_warm_up_of_under_two_think_times_gets_a_warning(warmup, warned):
    run = RUN | {"warmup": warmup}  # 16 requests a second, and a think time of 1 s
    swept = lagwise.sweep("llm", {"dispatcher.count": [1]}, **run, processes=1)
    for results in (lagwise.simulate("llm", **run), swept):
        assert any("Give --warmup 32" in each for each in results.warnings) == warned


@pytest.mark.slow
def test_the_list_of_policies_shows_that_llm_has_no_parameters():
    assert command("policies", "--policy=llm").stdout.split("prompts")[1].split()[0] == "none"
