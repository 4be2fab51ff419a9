"""Each line's meaning is taken from the documentation of the program that writes it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from lagwise_balancer.common.errors import InputError
from lagwise_loadgen.logs.access_log import NO_SERVER
from lagwise_loadgen.logs.formats import NGINX_FORMAT
from lagwise_loadgen.logs.reader import format_of, read_log_lines
from tests.support.logs import FORMATS, START, WHOLE_SECONDS, WITH_POOLS, simulate

REQUESTS = simulate(count=40)
COMBINED = '1.2.3.4 - - [02/Mar/2026:10:00:00 +0100] "GET /?rt=9.000 HTTP/1.1" 200 612 "-" "a b" '
HAPROXY = (
    "1.2.3.4:5 [02/Mar/2026:09:00:00.000] in~ web/{} {} {} 9 - - {} 1/1/1/1/0 0/0 "
    '{{a}} {{}} "GET / HTTP/1.1"'
)


def read(*lines, log_format=None, required=("server", "duration"), **fields):
    texts = [each if isinstance(each, str) else json.dumps(each) for each in lines]
    return read_log_lines(texts, "log", log_format, fields, required=required)


def rows(log):
    """Start after START, seconds, time held, server and pool."""
    return [
        (round(start - START, 4), round(seconds, 4), round(held, 4), log.servers[s], log.pools[p])
        for start, seconds, held, s, p in zip(
            log.start, log.seconds, log.held, log.server, log.pool, strict=True
        )
    ]


def failures(log):
    own = log.failures
    return sorted(
        (round(start - START, 4), None if server == NO_SERVER else log.servers[server], retried)
        for start, server, retried in zip(own.start, own.server, own.retried, strict=True)
    )


def lines_of(name, requests=REQUESTS):
    return [*map(FORMATS[name], requests)]


def assert_holds(log, requests, name="nginx"):
    starts = np.array([r.start for r in requests])
    if name in WHOLE_SECONDS:
        stamps = np.array([r.end for r in requests]) if log.stamp_is_end else starts
        starts -= stamps % 1
    np.testing.assert_allclose(log.start, starts, rtol=0, atol=1e-5)
    np.testing.assert_allclose(log.seconds, [r.seconds for r in requests], atol=1e-9)
    assert [log.servers[n] for n in log.server] == [r.server for r in requests]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_columns(name):
    served = REQUESTS + simulate(seed=2, count=10, pool="images", subnet=1)
    failed = [replace(r, status=503, seconds=0.001) for r in REQUESTS[:7]]
    lines = ["# started", "", "worker 3 is ready", *lines_of(name, failed + served)]
    log = read(*lines)
    assert_holds(log, served, name)
    assert [log.pools[n] for n in log.pool] == [r.pool * (name in WITH_POOLS) for r in served]
    assert not log.held.any()
    assert [log.servers[n] for n in log.failures.server] == [r.server for r in failed]
    assert log.stamp_resolution == (1 if name in WHOLE_SECONDS else 0.001)
    assert log.duration_resolution == 0.001
    assert (log.reading.lines, log.reading.kept) == (59, 50)
    assert log.reading.dropped == {"failed": 7, "could not be read": 2}
    assert not log.reading.warnings
    assert format_of(lines) == log.reading.format


PREFIXES = {
    "syslog": lambda line: f"<134>Mar  2 09:00:07 lb-1 proxy[812]: {line}",
    "rsyslog": lambda line: f"2026-03-02T09:10:00.123456+00:00 lb-1 proxy[812]: {line}",
    "cri": lambda line: f"2026-03-02T09:10:00.123456789Z stdout F {line}",
    "compose": lambda line: f"proxy-1  | {line}",
    "docker": lambda line: json.dumps({"log": line + "\n", "stream": "stdout", "time": "2026"}),
}


@pytest.mark.parametrize("prefix", PREFIXES)
def test_prefixes_of_syslog_and_containers_change_nothing(prefix):
    for name in FORMATS:
        log = read(*map(PREFIXES[prefix], lines_of(name, REQUESTS[:4])))
        assert_holds(log, REQUESTS[:4], name)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (COMBINED + 'rt=0.300 ua="[::1]:80" urt="0.250"', (-0.25, 0.25, 0, "[::1]:80", "")),
        (COMBINED + "unix:/run/a.sock 0.001 0.250", (-0.25, 0.25, 0, "unix:/run/a.sock", "")),
        (
            COMBINED + "9 0.300 [web] [new] 1.1.1.1:8 6 0.250 200 ab",
            (-0.25, 0.25, 0, "1.1.1.1:8", "new"),
        ),
        (COMBINED + "9 0.300 [web] 1.1.1.1:8 6 0.250 200 ab", (-0.25, 0.25, 0, "1.1.1.1:8", "web")),
        (f"{START}.250\t1.1.1.1:8\t0.250\t200", (0, 0.25, 0, "1.1.1.1:8", "")),
        (
            {"MSEC": f"{START}.250", "upstream": "a:1", "request_time": 0.25},
            (0, 0.25, 0, "a:1", ""),
        ),
        (
            {"start": START, "backend": "web", "server": "s1", "took": "250ms"},
            (0, 0.25, 0, "s1", "web"),
        ),
        (HAPROXY.format("s1", "100/100/50/400/750", 200, "----"), (0.25, 0.5, 0.15, "s1", "web")),
        (HAPROXY.format("s1", "0/0/0/400/+400", 200, "--NI"), (0, 0.4, 0, "s1", "web")),
        (
            {
                "time": START,
                "seconds": 0.75,
                "held": 0.25,
                "backend": "a:1",
                "tries": 1,
                "status": 200,
            },
            (0.25, 0.5, 0.25, "a:1", ""),
        ),
        (
            '2026-03-02T09:00:00.000000Z lb 1.2.3.4:5 1.1.1.1:8 0.25 0.5 0.1 200 200 0 9 "GET /"',
            (0.25, 0.5, 0.25, "1.1.1.1:8", ""),
        ),
        (
            f'{{"msec":"{START}.250","ua":"a \\x22b\\x22","upstream_addr":"a:1","rt":"0.250"}}',
            (0, 0.25, 0, "a:1", ""),
        ),
    ],
)
def test_single_lines(line, expected):
    log = read(line, "some other line")
    assert rows(log) == [expected]
    assert log.reading.dropped == {"could not be read": 1}


TRIES = {
    "a": "1.1.1.1:8, 1.1.1.2:8 : 1.1.1.3:8",
    "t": "0.100, 0.200 : 0.250",
    "s": "502, 504 : 200",
}


@pytest.mark.parametrize(
    "line",
    [
        f"{START}.000 {TRIES['a']} {TRIES['t']} 200",
        COMBINED + f"9 0.551 [] [] {TRIES['a']} 0, 0 : 6 {TRIES['t']} {TRIES['s']} ab",
        COMBINED + f"0.551 {TRIES['a']} {TRIES['t']}",
        {"msec": START, "upstream_addr": TRIES["a"], "urt": TRIES["t"], "us": TRIES["s"]},
        {
            "msec": START,
            "upstream": ["1.1.1.1:8", "1.1.1.2:8", "1.1.1.3:8"],
            "urt": [0.1, 0.2, 0.25],
        },
    ],
)
def test_the_last_server_gets_only_its_own_time_and_earlier_tries_are_failures(line):
    log = read(line)
    assert rows(log) == [(-0.25, 0.25, 0.3, "1.1.1.3:8", "")]
    assert failures(log) == [(-0.55, "1.1.1.1:8", True), (-0.45, "1.1.1.2:8", True)]


def test_a_time_that_covers_several_tries_is_no_servers_own():
    nginx = {"msec": START, "upstream_addr": "a:1", "request_time": 0.5, "status": 200}
    ours = {"time": START, "seconds": 0.5, "backend": "a:1", "tries": 1, "status": 200}
    for good, retried in (nginx, {"upstream_addr": "b:1, a:1"}), (ours, {"tries": 2}):
        log = read(good, good | retried)
        assert log.reading.dropped == {"were retried without a time for each try": 1}
        assert (~log.failures.retried).sum() == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("nginx", " 200", " 101", "were tunnels"),
        ("nginx", "{server} {seconds:.3f}", "- -", "reached no server"),
        ("nginx", " {seconds:.3f} ", " - ", "lack a duration"),
        ("nginx", "17724", "174", "could not be read"),
        ("nginx-combined", "{server} {seconds:.3f}", "- -", "reached no server"),
        ("nginx", "{server}", "a\x1b[2J:1", "could not be read"),
        ("haproxy", "----", "SD--", "failed"),
        ("haproxy", "{server}", "<CACHE>", "reached no server"),
        ("haproxy", " 200 ", " -1 ", "failed"),
        ("envoy", "200 -", "200 UC", "failed"),
        ("envoy", "200 -", "0 DC", "failed"),
        ("alb", "{server} 0.000 {seconds:.3f} 0.000 200 200", "- -1 -1 -1 503 -", "failed"),
        ("lagwise", '"tries"', '"grpc_status": 14, "tries"', "failed"),
        ("lagwise", '"http://{server}"', "null", "reached no server"),
    ],
)
def test_what_is_left_out_and_why(name, old, new, reason):
    *good, last = lines_of(name, REQUESTS[:5])
    log = read(*good, last.replace(old.format(**vars(REQUESTS[4])), new))
    assert log.reading.dropped == {reason: 1}
    assert len(log.failures) == (reason != "could not be read")


def entries(**columns):
    """JSON lines. Each keyword is a function of the request, or None to leave a field out."""
    usual = {
        "msec": lambda r: r.end,
        "upstream_addr": lambda r: r.server,
        "urt": lambda r: r.seconds,
    }
    return [{k: f(r) for k, f in (usual | columns).items() if f} for r in REQUESTS]


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("upstream_status", "200", "503"),
        ("responseCode", 204, 500),
        ("sc", 200, 429),
        ("antwort", 200, 502),
        ("status", "200 OK", "502 Bad Gateway"),
        ("outcome", "success", "error"),
        ("success", True, False),
        ("grpc_status", 0, 14),
    ],
)
def test_a_failure_is_found_whatever_its_field_is_called(key, good, bad):
    status = {key: lambda r: bad if r in REQUESTS[:9] else good}
    others = {"error_code": lambda _: 0, "cache_status": lambda _: "MISS", "bytes": lambda _: 404}
    assert_holds(read(*entries(**others, **status)), REQUESTS[9:])


@pytest.mark.parametrize("fine", [0, None])
def test_an_error_code_marks_only_the_failures(fine):
    log = read(*entries(error_code=lambda r: 503 if r is REQUESTS[0] else fine))
    assert (len(log), log.reading.dropped) == (len(REQUESTS) - 1, {"failed": 1})


@pytest.mark.parametrize("fine", [0, None])
def test_a_log_without_a_status_says_so(fine):
    log = read(*entries(error_code=lambda r: fine))
    assert len(log) == len(REQUESTS)
    assert "--field status=" in log.reading.warnings[0]


def test_ingress_nginx_with_the_finer_stamps_that_it_is_asked_for():
    lines = [f"{FORMATS['ingress-nginx'](r)} {r.end:.3f}" for r in REQUESTS]
    assert_holds(read(*lines), REQUESTS)
    assert read(*lines).pools == ("shop",)


def test_time_outside_the_last_try_is_time_held():
    traefik, caddy = (json.loads(lines_of(name)[0]) for name in ("traefik", "caddy"))
    for line in (
        traefik | {"StartUTC": "2026-03-02T09:00:00Z", "Duration": 75e7, "OriginDuration": 5e8},
        caddy | {"ts": START + 0.75, "duration": 0.75, "upstream_duration_ms": 500},
    ):
        assert rows(read(line))[0][:3] == (0.25, 0.5, 0.25)


@pytest.mark.parametrize(("unit", "factor"), [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)])
def test_unix_times_in_any_unit(unit, factor):
    log = read(*entries(msec=None, timestamp=lambda r: r.end * factor))
    assert_holds(log, REQUESTS)
    assert f"end from timestamp (Unix time in {unit})" in log.reading.to_lines()[0]


def test_a_unit_that_cannot_be_known_is_asked_for():
    for name in ("duration", "request_time"):
        lines = entries(urt=None, **{name: lambda r: r.ms})
        with pytest.raises(InputError, match=f"unit of {name}.*--field duration_unit="):
            read(*lines)
        assert_holds(read(*lines, duration_unit="ms"), REQUESTS)
    with pytest.raises(InputError, match="duration_unit"):
        read(*entries(urt=None, latency=lambda r: r.ms + 0.5))
    plausible = read(*entries(urt=None, latency=lambda r: r.seconds))
    assert "duration_unit" in str(plausible.reading.warnings)
    assert "duration_unit" in str(read(*entries(urt=lambda r: r.ms + 0.5)).reading.warnings)

    offsets = entries(msec=None, time=lambda r: round((r.end - START) * 1000))
    with pytest.raises(InputError, match="--field time_unit="):
        read(*offsets)
    assert read(*offsets, time_unit="ms").start[0] == pytest.approx(REQUESTS[0].start - START, 1e-4)


def test_fields_name_the_rest():
    lines = [{"t": {"in": r.start}, "who": r.server, "how.long": r.ms, "g": "x"} for r in REQUESTS]
    with pytest.raises(InputError, match=r"no field gives a time.*t\.in, who.*--field time=NAME"):
        read(*lines)
    names = {"start": "t.in", "server": "who", "duration": "how.long", "duration_unit": "ms"}
    log = read(*lines, **names, pool="g")
    assert_holds(log, REQUESTS)
    assert (log.pools, log.stamp_is_end) == (("x",), False)
    for wrong, message in [
        ({"server": "whom"}, "did you mean 'who'"),
        ({"sever": "who"}, "did you mean 'server'"),
        ({"duration_unit": "days"}, "names no unit"),
        ({"end": "t.in"}, "only one of"),
    ]:
        with pytest.raises(InputError, match=message):
            read(*lines, **names | wrong)


@pytest.mark.parametrize("agent", ["curl/8.5.0", "Mozilla/5.0 (X11; Linux x86_64)"])
def test_a_user_agent_is_not_the_server(agent):
    with pytest.raises(InputError, match=r"no field gives a server.*\$upstream_addr"):
        read(*entries(upstream_addr=None, ua=lambda _: agent))


def test_other_addresses_are_not_the_server():
    lines = lines_of("nginx")
    for others in "{line} shop{odd}.example:8443", "192.0.2.7:{n} {line}", "{line} 10.9.9.9:443":
        log = read(*(others.format(line=e, n=n, odd=n % 2) for n, e in enumerate(lines)))
        assert_holds(log, REQUESTS)
        assert "The server is taken to be" in log.reading.warnings[0]
    both = [f"{line} 10.9.9.{n % 2}:443" for n, line in enumerate(lines)]
    with pytest.raises(InputError, match=r"address1 \(10\.0.* or address2 \(10\.9"):
        read(*both)
    assert_holds(read(*both, server="address1"), REQUESTS)
    assert_holds(read(*both, log_format=f"{NGINX_FORMAT} $http_host"), REQUESTS)


def test_free_text_without_quotes_may_vary_in_length():
    lines = [f"{'word ' * (n % 3)}{line} more" for n, line in enumerate(lines_of("nginx"))]
    assert_holds(read(*lines), REQUESTS)


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        ("$status|$upstream_response_time|$upstream_addr|$msec", "200|{t}|{a}|{m}"),
        ("$msec,$upstream_addr,$upstream_response_time,$status", "{m},{a},{t},200"),
        ('"$msec" "$upstream_addr" "$upstream_response_time"', '"{m}" "{a}" "{t}"'),
        ('"$msec $upstream_addr $upstream_response_time"', "{m} {a} {t}"),
        (r"$msec\t$upstream_addr\t${upstream_response_time}s", "{m}\t{a}\t{t}s"),
        (
            "log_format main '$host$uri $request $http_user_agent '  # why\n"
            "    \"$msec $upstream_addr \" '$request_time $upstream_response_time';",
            "a/b GET /b HTTP/1.1 Mozilla/5.0 (X11; Linux) {m} {a} 9.000 {t}",
        ),
        (
            """log_format j escape=json '{"ua":"$http_user_agent","t":$msec,'
            '"to":"$upstream_addr","d":$upstream_response_time}';""",
            r'{{"ua":"a\",\"t\":1 \\","t":{m},"to":"{a}","d":{t}}}',
        ),
    ],
)
def test_the_users_own_layout(log_format, line):
    text = line.format(m=f"{START}.000", a=TRIES["a"], t=TRIES["t"])
    assert rows(read(text, log_format=log_format)) == [(-0.25, 0.25, 0.3, "1.1.1.3:8", "")]


def test_a_layout_that_does_not_fit_is_refused():
    for log_format, message in [
        ("   ", "leaves each \\$ alone"),
        ("$msec $upstream_addr", "fits none of the first lines"),
        ("$msec $host $request_time $status", "no field gives a server"),
    ]:
        with pytest.raises(InputError, match=message):
            read(*lines_of("nginx"), log_format=log_format)


def test_refusals_name_what_is_missing_and_how_to_log_it():
    with pytest.raises(InputError, match="gives a server or a duration") as refusal:
        read(COMBINED)
    assert NGINX_FORMAT in str(refusal.value)
    with pytest.raises(InputError, match=r"Caddy.*log_append upstream"):
        read(*(line.replace('"upstream"', '"x"') for line in lines_of("caddy")))
    for indent in None, 2:
        with pytest.raises(InputError, match="one object on each line"):
            read(*json.dumps(entries(), indent=indent).splitlines())
    with pytest.raises(InputError, match="it is empty"):
        read("")
    with pytest.raises(InputError, match="1 failed"):
        read(f"{START}.000 a:1 0.001 503")


def test_arrivals_alone_need_no_server_or_duration():
    log = read(COMBINED, COMBINED.replace(" 200 ", " 404 "), "junk", required=())
    assert (rows(log), failures(log)) == ([(0, 0, 0, "", "")], [(0, "", False)])
    assert not log.has_durations


def test_a_format_that_changes_within_the_file():
    requests = simulate(count=1000)
    log = read(*[COMBINED] * 1000, *lines_of("nginx", requests), *lines_of("envoy"))
    assert_holds(log, requests + REQUESTS)
    assert log.reading.format == "nginx (timed), then Envoy"
    assert "49% of the lines could not be read" in log.reading.warnings[0]


def test_a_last_line_that_was_cut_short_is_no_request():
    line = lines_of("nginx")[0]
    assert read(*[line] * 1000, line[:-4]).reading.dropped == {"could not be read": 1}


def test_tables_are_no_logs():
    for table in (
        ["time,server,duration", "2026-03-02T09:00:00Z,10.0.0.1:80,0.100"],
        ['{"timestamp": 1772442000, "output_length": 12}'],
        ['{"log": {"entries": []}}'],
        [],
    ):
        assert format_of(table) is None
    assert format_of([COMBINED])
