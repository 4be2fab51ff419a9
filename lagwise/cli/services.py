"""The commands that run until they are stopped."""

import json
import secrets
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lagwise.cli import options
from lagwise_balancer.common.errors import InputError, Terminated
from lagwise_balancer.common.network import Address

if TYPE_CHECKING:
    from lagwise_loadgen.traces.summary import TraceSummary

PROXY = "127.0.0.1:8080"
ADMIN = "127.0.0.1:8081"


def _announce(
    as_json: bool, trace: "TraceSummary | None" = None, /, **urls: str | list[str]
) -> None:
    """Prints the addresses. This is the first output, so scripts can wait for it."""
    options.note_if_interpreted()
    if as_json:
        print(json.dumps({"format": 1, **urls, **({"trace": trace.to_json()} if trace else {})}))
    else:
        for name, url in urls.items():
            print(f"{name}: {url if isinstance(url, str) else ' '.join(url)}")
    sys.stdout.flush()


def serve(
    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="A scenario file in which each server has a url."),
    ] = None,
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="ADDRESS",
            help="Address on which to accept requests: HOST:PORT, http://HOST:PORT, "
            "https://HOST:PORT or unix:PATH. Repeat the option for more. After a comma come "
            f"proxy-protocol, redirect-to-https or mode=660. [default: {PROXY}]",
        ),
    ] = None,
    admin: options.Admin = ADMIN,
    backend: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="A backend server to forward requests to. Repeat the option for each one.",
        ),
    ] = None,
    discover: Annotated[
        bool,
        Option(
            "--discover",
            help="Look up each backend's host name in DNS, and use every address as a backend.",
        ),
    ] = False,
    peer: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="The admin address of another replica, whose requests in flight are then counted "
            "too. Repeat the option, or give a DNS name that has the addresses of them all.",
        ),
    ] = None,
    policy: options.Policy = None,
    processes: Annotated[
        int,
        Option(
            min=1,
            max=64,
            metavar="N",
            help="Number of dispatcher processes that share the port. Each can use one core.",
        ),
    ] = 1,
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None,
        Option(metavar="FILE", help="The certificate's private key, if it is in a separate file."),
    ] = None,
    access_log: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Append one line of JSON for each request to this file. Use - for standard "
            "output.",
        ),
    ] = None,
    token_file: options.TokenFile = None,
    journal: options.Journal = None,
    seed: Annotated[
        int | None,
        Option(metavar="N", help="Seed for the policy's random choices. [default: a random seed]"),
    ] = None,
    settings: options.Settings = None,
    speedup: options.Speedup = 1.0,
    as_json: options.Json = False,
) -> None:
    """Run the load balancer as a reverse proxy in front of your servers.

    SIGHUP reloads FILE, and SIGUSR1 reopens the access log. SIGTERM starts a graceful shutdown:
    requests in flight finish before the process exits.
    """
    from lagwise.dispatching import ServeOptions, read_config
    from lagwise.processes.foreground import run_until_stopped
    from lagwise.processes.group import dispatchers
    from lagwise_balancer.common.listening import ListenAddress
    from lagwise_balancer.scenario.reader import parse_settings

    changes = parse_settings(settings or [])
    for key, path in (("tls_cert", tls_cert), ("tls_key", tls_key), ("access_log", access_log)):
        if path is not None:
            changes[f"proxy.{key}"] = "-" if str(path) == "-" else str(path.absolute())
    if discover:
        changes["servers.discover"] = True
    if peer:
        changes["dispatcher.peers"] = [Address.from_url(url).url for url in peer]
    given = ServeOptions(
        file=file,
        settings=changes,
        backends=backend or [],
        policy=policy,
        listen=[ListenAddress.parse(text) for text in listen or [PROXY]],
        admin=Address.parse(admin),
        # Replicas with one seed would all make the same random choices. A reload keeps it.
        seed=secrets.randbits(32) if seed is None else seed,
        speedup=speedup,
        processes=processes,
        journal=journal,
        token_file=token_file,
    )

    def announce(bound: list[Address]) -> None:
        first, admin_url, *others = (address.url for address in bound)
        more = {"listeners": [first, *others]} if others else {}
        _announce(as_json, proxy=first, admin=admin_url, **more)

    run_until_stopped(dispatchers(read_config(given), lambda: read_config(given)), announce)


def worker(
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="HOST:PORT",
            help="Address of a server. Repeat the option for more servers. [default: "
            "127.0.0.1:9000]",
        ),
    ] = None,
    count: Annotated[
        int,
        Option(
            min=1,
            max=1000,
            metavar="N",
            help="Number of servers for each --listen, on consecutive ports.",
        ),
    ] = 1,
    rate: Annotated[
        list[float] | None,
        Option(
            metavar="R",
            help="Service rate, in units of work per second. Give it once, or once for each "
            "--listen. For batching, it is in prompt tokens per second. [default: 50, or 8000 "
            "for batching]",
        ),
    ] = None,
    discipline: Annotated[
        str,
        Option(
            metavar="D",
            help="Queueing discipline: fcfs (first come, first served), ps (processor sharing), "
            "lcfs (last come, first served), srpt (shortest remaining processing time) or "
            "batching (a language model).",
        ),
    ] = "fcfs",
    slots: Annotated[
        int | None,
        Option(
            metavar="C",
            help="Number of jobs served concurrently, each at the full rate. [default: 1]",
        ),
    ] = None,
    ack_delay: Annotated[
        str,
        Option(
            metavar="T",
            help="Delay of each acknowledgement (ack): a number of seconds, a duration such as "
            "40ms, inf for no acks, or a distribution as in a scenario.",
        ),
    ] = "0",
    work: options.Work = options.WorkKind.TIMED,
    max_jobs: Annotated[
        int,
        Option(
            metavar="N",
            help="Maximum number of jobs at one server. Further requests get status 503.",
        ),
    ] = 20_000,
    max_job_seconds: Annotated[
        float | None,
        Option(
            metavar="T",
            help="Reject any job whose service time is longer than this. [default: 600]",
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="For batching: a model that the servers list. Repeat the option for more. "
            "[default: lagwise]",
        ),
    ] = None,
    cache_tokens: Annotated[
        int | None,
        Option(metavar="N", help="For batching: size of the prefix cache. [default: 524288]"),
    ] = None,
    block_tokens: Annotated[
        int | None,
        Option(metavar="N", help="For batching: tokens in a block of the cache. [default: 128]"),
    ] = None,
    chunk_tokens: Annotated[
        int | None,
        Option(metavar="N", help="For batching: most prompt tokens in a step. [default: 2048]"),
    ] = None,
    step_time: Annotated[
        str | None,
        Option(metavar="T", help="For batching: shortest time of a step. [default: 6ms]"),
    ] = None,
    step_time_per_job: Annotated[
        str | None,
        Option(
            metavar="T",
            help="For batching: time that each decoding job adds to a step. [default: 0.35ms]",
        ),
    ] = None,
    stream_interval: Annotated[
        int | None,
        Option(
            metavar="N",
            help="For batching: tokens in each event of a stream. More use less CPU. The first "
            "and last tokens are never delayed. [default: 1]",
        ),
    ] = None,
    token_file: options.TokenFile = None,
    seed: options.Seed = 1,
    speedup: options.Speedup = 1.0,
    as_json: options.Json = False,
) -> None:
    """Run test servers that queue requests and answer each after its service time.

    A job's service time is its size divided by the server's rate. With --discipline batching,
    each is a modelled server of a large language model (LLM), and speaks the OpenAI API.
    """
    from lagwise.cli import workers
    from lagwise.processes.foreground import run_until_stopped
    from lagwise_balancer.model.system import BATCHING
    from lagwise_balancer.protocol.tokens import read_token
    from lagwise_balancer.scenario.reader import parse_value

    servers = workers.servers_of(listen or ["127.0.0.1:9000"], count, rate)
    common = {"ack_delay": parse_value(ack_delay), "speedup": speedup, "max_jobs": max_jobs}
    queueing = {"slots": slots, "max_job_seconds": max_job_seconds}
    llm = {
        "models": model or None,
        "cache_tokens": cache_tokens,
        "block_tokens": block_tokens,
        "chunk_tokens": chunk_tokens,
        "step_time": step_time and parse_value(step_time),
        "step_time_per_job": step_time_per_job and parse_value(step_time_per_job),
        "stream_interval": stream_interval,
    }
    token = read_token(token_file)
    if workers.is_batching(discipline):
        cpu = work if work is options.WorkKind.CPU else None
        workers.refuse(queueing | {"work": cpu}, "a batching server does not take it; remove it")
        service = workers.llm_service(servers, common | llm, seed, token)
    else:
        workers.refuse(llm, f"is for --discipline {BATCHING}; give that too")
        given = common | queueing | {"discipline": discipline}
        service = workers.queueing_service(servers, given, work.value, seed, token)
    run_until_stopped(
        service, lambda bound: _announce(as_json, workers=[address.url for address in bound])
    )


def up(
    file: options.File,
    listen: options.Listen = PROXY,
    admin: options.Admin = ADMIN,
    policy: options.Policy = None,
    journal: options.Journal = None,
    seed: options.Seed = 1,
    settings: options.Settings = None,
    speedup: options.Speedup = 1.0,
    work: options.Work = options.WorkKind.TIMED,
    token_file: options.TokenFile = None,
    as_json: options.Json = False,
) -> None:
    """Run a scenario's workers and its dispatcher until Ctrl-C.

    SIGTERM starts a graceful shutdown: requests in flight finish before the processes exit.
    SIGUSR1 reopens the access log.
    """
    from lagwise.processes.signals import deliver
    from lagwise.processes.stack import running_stack
    from lagwise.study import open_study
    from lagwise_balancer.protocol.tokens import read_token
    from lagwise_balancer.scenario.reader import parse_settings

    study = open_study(file, parse_settings(settings or []), policy, seed)
    if study.scenario.routes:
        raise InputError(f"{study.origin}: routes: `up` runs one pool; use `lagwise serve`")
    study.show_trace(sys.stderr)  # standard output starts with the addresses
    addresses = Address.parse(listen), Address.parse(admin)
    token = read_token(token_file)
    # A shell starts background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        running_stack(
            study, study.only_policy(), *addresses, speedup, work.value, journal, token
        ) as stack,
    ):
        signal.signal(signal.SIGUSR1, lambda *_: stack.reopen_log())
        deliver([signal.SIGUSR1])
        stack.begin(study)
        try:
            _announce(
                as_json,
                study.workload.summary,
                proxy=stack.proxies[0].url,
                admin=stack.admin.url,
                workers=stack.urls,
            )
            while True:
                time.sleep(0.2)
                stack.check()
        except Terminated:
            stack.drain()
