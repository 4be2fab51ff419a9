"""Polls of servers that behave as Triton, llama.cpp, SGLang and Starlette do."""

import contextlib
import logging

import pytest
from fastapi import FastAPI
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, Gauge, generate_latest, make_asgi_app

from lagwise.dispatching import ServeOptions, dispatcher_config, read_pools
from lagwise.experiments.simulation import new_results
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.dispatcher.feedback import polls
from lagwise_balancer.protocol.gauges import from_prometheus
from tests.support.apps import under_uvicorn
from tests.support.processes import wait_until
from tests.support.wire import response

SECRET = "sk-0123456789"
LLAMACPP = b"llamacpp:requests_processing 4\nllamacpp:requests_deferred 3\n"
LABELLED = b"""q{pool="a",kind="x"} 1
q{ pool = "b" , } 2
q 4
q_total{pool="a"} 8
{"q.length","pool.name"="a"} 16
{pool="q.length", "q.length"} 32
{"other",of="q"} 64
old_style{pool_name="a"} 128
"""


@pytest.fixture
def poll(serve):
    def start(*backends, feedback, **settings):
        return serve(
            *backends, feedback={"source": "poll", "interval": 0.05, **feedback}, **settings
        )

    return start


def reads(proxy, *lengths):
    return wait_until(lambda: proxy.backends("reported_queue_length") == [*lengths])


def triton_page(jobs):
    line = b'nv_inference_pending_request_count{model="%b",version="1"} %d\n'
    return response(body=line % (b"a", jobs) + line % (b"b", 1))


def config_for(**feedback):
    settings = {"feedback": {"source": "poll", **feedback}}
    options = ServeOptions(None, settings, ["http://127.0.0.1:1"], "rr")
    ((study, backends),) = read_pools(options)[1].values()
    ports = backends[0], backends[0]
    return study, dispatcher_config(study, study.policies[0], backends, *ports, 1, None, None)


def test_triton_is_polled_on_another_port(origin, poll):
    backend, metrics = origin(), origin(triton_page(5))
    reads(poll(backend, feedback={"preset": "triton", "port": metrics.port}), 6)
    assert (backend.seen, metrics.seen[0].get("host")) == ([], metrics.name)
    assert config_for(preset="triton")[1].gauge_port == 8002


@pytest.mark.parametrize("together", [1, 2])
def test_only_a_large_pools_polls_are_spread(origin, poll, monkeypatch, together):
    monkeypatch.setattr(polls, "MAX_POLLED_TOGETHER", together)
    monkeypatch.setattr(polls, "CHECK_SPACING", 300.0)
    backends = [origin(triton_page(5)) for _ in range(2)]
    pool = {"preset": "triton", "interval": 600}
    servers = [{"rate": 1, "poll_port": each.port} for each in backends]
    proxy = poll(*backends, feedback=pool, servers=servers)
    wait_until(lambda: proxy.backends("reported_queue_length")[:together] == [6] * together)
    assert [len(each.seen) for each in backends] == [1, together - 1]


def test_servers_on_one_host_each_need_a_port(origin, poll, caplog):
    backends, pages = [origin(), origin()], [origin(triton_page(2)), origin(triton_page(7))]
    feedback = {"preset": "triton", "port": pages[0].port}
    poll(*backends, feedback=feedback)
    wait_until(lambda: "its own poll_port" in caplog.text)
    assert pages[0].seen == []
    servers = [{"rate": 1}, {"rate": 1, "poll_port": pages[1].port}]
    reads(poll(*backends, feedback=feedback, servers=servers), 3, 8)


@pytest.mark.parametrize(
    "report",
    [
        "TEXT named_metrics.kv_cache_utilization=0.750000, named_metrics.max_token_capacity=2048",
        'JSON {"named_metrics":{"kv_cache_utilization":0.75,"max_token_capacity":2048}}',
    ],
)
def test_tritons_orca_report_is_a_utilisation(origin, serve, report):
    backend = origin(response("200 OK", f"endpoint-load-metrics: {report}"))
    proxy = serve(backend, feedback__source="orca")
    proxy.ask()
    reads(proxy, 3)


def test_llamacpp_gets_its_key_and_nothing_else_does(origin, poll, tmp_path, caplog):
    def answer(asked):
        known = asked.get("authorization") == f"Bearer {SECRET}"
        return response(body=LLAMACPP) if known else response("401 Unauthorized")

    caplog.set_level(logging.DEBUG)
    backend = origin(answer)
    poll(backend, feedback={"preset": "llamacpp"})
    wait_until(lambda: "feedback.token_file" in caplog.text)
    (tmp_path / "key").write_text(f"{SECRET}\n")
    feedback = {"preset": "llamacpp", "token_file": str(tmp_path / "key")}
    proxy = poll(backend, feedback=feedback, journal=tmp_path / "journal")
    reads(proxy, 7)
    assert proxy.ask().status == 401
    status = proxy.api("GET", "/status")
    proxy.stop()
    study, config = config_for(**feedback)
    journal = (tmp_path / "journal").read_bytes()
    assert SECRET not in repr([caplog.text, status, journal, config, vars(new_results(study))])


def test_polls_never_carry_the_admin_token(origin, poll):
    backend = origin()
    poll(backend, feedback={}, token="t")
    assert wait_until(lambda: backend.seen)[0].get("authorization") is None


@pytest.mark.parametrize(
    ("ranks", "jobs"),
    [
        ({'tp_rank="0"': 3}, 6),
        ({'tp_rank="0"': 3, 'tp_rank="1"': 3, 'tp_rank="0",pp_rank="1"': 2}, 6),
        ({'priority=""': 5, 'priority="0"': 2, 'priority="10"': 3}, 10),
        ({f'dp_rank="{rank // 2}",tp_rank="{rank}"': 1 + rank // 2 for rank in range(4)}, 6),
    ],
)
def test_sglang_counts_each_request_once(origin, poll, ranks, jobs):
    page = "".join(
        f'sglang:{name}{{model_name="m",{labels}}} {count}.0\n'
        for name in ("num_running_reqs", "num_queue_reqs")
        for labels, count in ranks.items()
    )
    reads(poll(origin(response(body=page.encode())), feedback={"preset": "sglang"}), jobs)


@pytest.mark.parametrize(
    ("gauges", "jobs"),
    [
        (["q"], 7),
        (['q{pool="a"}'], 1),
        (['q{pool=""}'], 4),
        (['q{pool!="a"}'], 6),
        (['q{pool=~"a|b", kind!~"x+"}'], 2),
        (["q", 'q{pool="a"}'], 7),
        (["max by (kind) (q)"], 5),
        (["max by () (q)"], 4),
        (["q.length"], 48),
        (['{"q.length", "pool.name"="a"}'], 16),
        (['old.style{"pool.name"="a"}'], 128),
    ],
)
def test_selectors(origin, poll, gauges, jobs):
    reads(poll(origin(response(body=LABELLED)), feedback={"gauges": gauges}), jobs)


@pytest.mark.parametrize("escaping", ["allow-utf-8", "underscores"])
def test_names_as_prometheus_own_client_writes_them(escaping):
    registry = CollectorRegistry()
    gauge = Gauge('länge "x"', "", ["pool.name"], registry=registry)
    gauge.labels('a}",\\n\n').set(3)
    gauge.labels("b").set(4)
    selector = r'{"länge \"x\"", "pool.name"="a}\",\\n\n"}'
    assert from_prometheus(generate_latest(registry, escaping), [selector]) == 3


def test_a_filter_that_matches_nothing_is_a_fault():
    with pytest.raises(ValueError, match="its page has no q"):
        from_prometheus(LABELLED, ['q{pool="c"}'])


@given(st.text('q{}",=~!\\ 1.\n'))
def test_any_page_is_a_number_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        assert from_prometheus(b"q" + text.encode(), ["q"]) >= 0


@pytest.mark.parametrize(
    ("feedback", "message"),
    [
        *(({"gauges": g}, "not a gauge") for g in ("", "q{a=b}", 'q{a="b"', "a b", "sum(q)")),
        ({"gauges": 'q{a=~"("}'}, "regular expression"),
        ({"source": "orca", "gauges": 'q{a="b"}'}, "no labels"),
        ({"source": "ack", "port": 1}, "is for polls"),
        ({"port": 0}, "at least 1"),
        ({"token_file": "no-such-file"}, "no-such-file"),
    ],
)
def test_bad_settings_are_refused(feedback, message):
    with pytest.raises(InputError, match=message):
        config_for(**feedback)


@pytest.mark.parametrize("discover", [False, True])
def test_a_mounted_page_is_found_behind_its_redirect(running, poll, discover):
    app, registry = FastAPI(), CollectorRegistry()
    Gauge("q", "", registry=registry).set(9)
    app.mount("/metrics", make_asgi_app(registry))
    url = running(under_uvicorn(app)).replace("127.0.0.1", "localhost")
    servers = [{"rate": 1, "url": url, "discover": discover}]
    reads(poll(url, feedback={"gauges": "q"}, servers=servers), 9)


def test_a_discovered_backend_is_polled_by_its_name(origin, poll):
    backend = origin()
    url = f"http://localhost:{backend.port}"
    poll(url, feedback={}, servers=[{"rate": 1, "url": url, "discover": True}])
    assert wait_until(lambda: backend.seen)[0].get("host") == f"localhost:{backend.port}"


@pytest.mark.parametrize(
    ("location", "fault"),
    [
        ("http://127.0.0.1:{other}/", "another host"),
        ("//127.0.0.1:{other}/", "another host"),
        ("http://localhost:{own}/", "another host"),
        ("https://127.0.0.1:{own}/", "another host"),
        ("http://[/", "another host"),
        ("/metrics", "more than 3 times"),
    ],
)
def test_other_redirects_are_faults(origin, poll, tmp_path, caplog, location, fault):
    other, backend = origin(), origin()
    location = location.format(other=other.port, own=backend.port)
    backend.answer = response("307 Moved", f"Location: {location}?key={SECRET}")
    (tmp_path / "key").write_text(SECRET)
    poll(backend, feedback={"token_file": str(tmp_path / "key")})
    wait_until(lambda: fault in caplog.text)
    assert other.seen == []
    assert SECRET not in caplog.text
