"""The commands that run until they are stopped."""

import json
import signal
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from balancer.errors import InputError
from balancer.network import Address
from lagwise.cli import options

PROXY = "127.0.0.1:8080"
ADMIN = "127.0.0.1:8081"


def _announce(as_json: bool, **urls: str | list[str]) -> None:
    """The first output, which scripts can wait for."""
    options.say_if_interpreted()
    if as_json:
        print(json.dumps({"format": 1, **urls}))
    else:
        for name, url in urls.items():
            print(f"{name}: {url if isinstance(url, str) else ' '.join(url)}")
    sys.stdout.flush()


def serve(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="A scenario whose servers have urls.")
    ] = None,
    listen: options.Listen = PROXY,
    admin: options.Admin = ADMIN,
    backend: Annotated[
        list[str] | None, Option(metavar="URL", help="A server to send to. Repeat for each.")
    ] = None,
    policy: options.Policy = None,
    journal: options.Journal = None,
    seed: options.Seed = 1,
    settings: options.Settings = None,
    speedup: options.Speedup = 1.0,
    as_json: options.Json = False,
) -> None:
    """Run the dispatcher: a reverse proxy that routes by a policy."""
    from balancer.dispatcher.service import DispatcherConfig, dispatch
    from balancer.scenario.reader import parse_settings, read_document
    from lagwise.processes.foreground import run_until_stopped
    from lagwise.study import make_study

    if file is None and not backend:
        raise InputError("no backends; give --backend URL, or a scenario whose servers have urls")
    document: dict[str, Any] = read_document(file) if file else {"feedback": {"source": "response"}}
    if backend:
        document.setdefault("servers", [{"rate": 1} for _ in backend])
    origin, folder = (str(file), file.parent) if file else ("--backend", Path())
    study = make_study(document, origin, folder, parse_settings(settings or []), policy, seed)

    pool, feedback = study.scenario.pool, study.scenario.feedback
    urls = backend or [server.url for server in pool if server.url]
    if len(urls) != len(pool):
        raise InputError(
            f"{origin}: servers: {len(pool)} servers but {len(urls)} URLs; give each a url or a "
            "--backend, or use `lagwise up` to start workers"
        )
    system = study.system
    if feedback.source == "ack" and not {"delay", "measure"} & feedback.model_fields_set:
        system = replace(system, measure_delay=True)
    config = DispatcherConfig(
        listen=Address.parse(listen),
        admin=Address.parse(admin),
        urls=urls,
        system=system,
        policy=study.only_policy(),
        uses_acks=feedback.source == "ack",
        job_headers=feedback.source == "ack" or "workload" in study.scenario.model_fields_set,
        seed=seed,
        speedup=speedup,
        journal=journal,
    )
    run_until_stopped(
        dispatch(config), lambda got: _announce(as_json, proxy=got[0].url, admin=got[1].url)
    )


def worker(
    listen: Annotated[
        list[str] | None,
        Option(metavar="HOST:PORT", help="Repeat for more servers. [default: 127.0.0.1:9000]"),
    ] = None,
    count: Annotated[
        int,
        Option(min=1, max=1000, metavar="N", help="Servers for each --listen, on the next ports."),
    ] = 1,
    rate: Annotated[
        list[float] | None,
        Option(metavar="R", help="Work per second: once, or once for each --listen. [default: 50]"),
    ] = None,
    discipline: Annotated[str, Option(metavar="D", help="fcfs, ps or lcfs.")] = "fcfs",
    ack_delay: Annotated[
        str, Option(metavar="T", help="Seconds, 40ms, inf, or a distribution as in a scenario.")
    ] = "0",
    work: options.Work = options.WorkKind.TIMED,
    seed: options.Seed = 1,
    speedup: options.Speedup = 1.0,
    as_json: options.Json = False,
) -> None:
    """Run servers that take a job's size divided by their rate to answer it."""
    from pydantic import ValidationError

    from balancer.scenario.fields import explain
    from balancer.scenario.reader import parse_value
    from lagwise.processes.foreground import run_until_stopped
    from workers.host import Hosted, WorkerConfig, host
    from workers.server import Settings

    addresses = [Address.parse(text) for text in listen or ["127.0.0.1:9000"]]
    rates = rate or [50.0]
    if len(rates) not in (1, len(addresses)):
        raise InputError(f"--rate: give it once, or once for each of the {len(addresses)} --listen")
    servers = []
    for place, address in enumerate(addresses):
        given = {"rate": rates[place % len(rates)], "discipline": discipline}
        try:
            settings = Settings.model_validate({**given, "ack_delay": parse_value(ack_delay)})
        except ValidationError as error:
            raise InputError(f"--{explain(error).replace('ack_delay', 'ack-delay')}") from None
        servers += [
            Hosted(
                address=Address(address.host, address.port and address.port + step),
                settings=settings,
            )
            for step in range(count)
        ]
    config = WorkerConfig(servers=servers, work=work.value, speedup=speedup, seed=seed)
    run_until_stopped(
        host(config), lambda got: _announce(as_json, workers=[address.url for address in got])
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
    as_json: options.Json = False,
) -> None:
    """Run a scenario's workers and its dispatcher, until Ctrl-C."""
    from balancer.scenario.reader import parse_settings
    from lagwise.processes.stack import running_stack
    from lagwise.study import open_study

    study = open_study(file, parse_settings(settings or []), policy, seed)
    addresses = Address.parse(listen), Address.parse(admin)
    for signal_number in (signal.SIGINT, signal.SIGTERM):  # both are the normal way to end
        signal.signal(signal_number, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        running_stack(
            study, study.only_policy(), *addresses, speedup, work.value, journal
        ) as stack,
    ):
        stack.preload(study.workload.initial_sizes(seed))
        _announce(as_json, proxy=stack.proxy.url, admin=stack.admin.url, workers=stack.urls)
        while True:
            time.sleep(0.2)
            stack.check()
