import json
import re
import shutil

import pytest
import yaml

from lagwise.study import DEMO
from tests.support.processes import FREE_PORTS, ROOT, fetch, metric, page, wait_until
from tests.support.programs import background, free_port, program, run
from tests.support.prometheus import query

PROMETHEUS = ROOT / "deploy/prometheus"
GRAFANA = ROOT / "deploy/grafana"
DASHBOARD = json.loads((GRAFANA / "dashboards/lagwise.json").read_text())


def test_the_configs_are_valid_and_every_alert_is_tested():
    run("promtool", "check", "config", PROMETHEUS / "prometheus.yml", PROMETHEUS / "compose.yml")
    run("promtool", "test", "rules", PROMETHEUS / "alerts_test.yml")
    alerts = re.findall(r"alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text())
    assert alerts == re.findall(r"alertname: (\w+)", (PROMETHEUS / "alerts_test.yml").read_text())


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    (provider,) = yaml.safe_load((GRAFANA / "provisioning/dashboards/lagwise.yml").read_text())[
        "providers"
    ]
    assert (
        f"./grafana/dashboards:{provider['options']['path']}:ro" in services["grafana"]["volumes"]
    )
    sources = yaml.safe_load((GRAFANA / "provisioning/datasources/prometheus.yml").read_text())
    assert sources["datasources"][0]["url"].split("//")[1].partition(":")[0] in services


@pytest.mark.slow
def test_every_dashboard_query_returns_data_from_a_loaded_stack(start, running, tmp_path):
    program("prometheus")
    peers = ("--set=dispatcher.count=2", "--set=dispatcher.peer_delay=0", "--set=queue.limit=1")
    up = start("up", DEMO, "--policy", "auto", *peers, *FREE_PORTS)
    running(background("lagwise", "load", DEMO, "--target", up.proxy, "--jobs", 15_000))
    config = (PROMETHEUS / "prometheus.yml").read_text()
    admin, address = up.admin.removeprefix("http://"), f"127.0.0.1:{free_port()}"
    (tmp_path / "prometheus.yml").write_text(config.replace("127.0.0.1:8081", admin))
    shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)
    options = ("--config.file=prometheus.yml", "--storage.tsdb.path=data")
    running(background("prometheus", *options, f"--web.listen-address={address}", cwd=tmp_path))

    wait_until(lambda: query(f"http://{address}", "sum(up)") == [5], 60)
    expressions = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
    expressions += sorted(set(re.findall(r"lagwise_\w+", (PROMETHEUS / "alerts.yml").read_text())))
    for expression in expressions:
        print(asked := expression.replace("$__rate_interval", "20s"))
        wait_until(lambda: query(f"http://{address}", asked))
    for url in (up.admin, up.workers[0]):
        assert run("sh", "-c", "promtool check metrics 2>&1", input=page(f"{url}/metrics")) == ""


@pytest.mark.slow
def test_metrics_hold_what_was_done_and_are_all_documented(start):
    up = start("up", DEMO, "--policy", "rr", "--set", "servers.count=1", *FREE_PORTS)
    (worker,) = up.workers
    for _ in range(3):
        assert "size" in json.loads(fetch(f"{up.proxy}/metrics", headers={"Lagwise-Size": "2"})[2])
    assert fetch(worker, headers={"Lagwise-Size": "x"})[0] == 400
    assert metric(worker, "lagwise_worker_jobs_total") == 3
    assert metric(worker, "lagwise_worker_errors_total") == 1
    assert metric(worker, "lagwise_worker_busy_seconds_total") == pytest.approx(3 * 2 / 50)
    buckets = [
        metric(worker, "lagwise_worker_response_seconds_bucket", le=e) for e in ("0.03", "0.05")
    ]
    assert buckets == [0, 3]
    assert metric(up.admin, "lagwise_response_seconds_bucket", le="0.03") == 0
    assert metric(up.admin, "lagwise_backend_busy_seconds_total") == pytest.approx(
        metric(up.admin, "lagwise_response_seconds_sum")
    )

    def theory():
        return metric(up.admin, "lagwise_theoretical_mean_response_seconds", kind="exact")

    assert wait_until(theory) == pytest.approx(1 / (50 - 37.5))  # M/M/1
    text, manual = (
        page(f"{up.admin}/metrics") + page(f"{worker}/metrics"),
        ROOT / "docs/reference/metrics.md",
    )
    exported = set(re.findall(r"# TYPE (lagwise_\w+)", text))
    exported.add("lagwise_process_restarts_total")  # only with several processes: test_restarts.py
    # test_prompt_figures.py checks those of language models.
    assert exported == set(re.findall(r"^\| `(lagwise_(?!llm_)\w+)`", manual.read_text(), re.M))


@pytest.mark.slow
def test_buckets_and_theory_follow_the_speedup_and_a_change_of_policy(start):
    up = start("up", DEMO, "--policy", "rr", "--speedup", 0.01, *FREE_PORTS)  # a job takes 2 s
    edges = re.findall(r'lagwise_response_seconds_bucket{le="(.*)"', page(f"{up.admin}/metrics"))
    assert (edges[0], edges[-2]) == ("0.2", "500.0")
    for policy, service_times in (("rr", 2.6476), ("rnd", 4)):
        fetch(f"{up.admin}/policy", "PUT", {"name": policy})
        mean = wait_until(lambda: metric(up.admin, "lagwise_theoretical_mean_response_seconds"))
        assert mean == pytest.approx(2 * service_times, rel=1e-4)
