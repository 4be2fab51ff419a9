"""A study's workers and dispatcher, as child processes."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from balancer.access import credentials
from balancer.errors import InputError, RunError
from balancer.headers import BACKLOG_PATH, SIZE_HEADER, VALUE_HEADER
from balancer.network import Address
from balancer.policies.registry import PolicyChoice
from balancer.scenario.distributions import NO_DELAY
from balancer.scenario.serving import YEAR
from lagwise.dispatching import dispatcher_config
from lagwise.processes.parent import Child
from lagwise.study import Study
from workers.host import Hosted, WorkerConfig
from workers.server import Settings, Work

MOST_SERVERS = {"timed": 256, "cpu": 32}
# What an experiment needs of the proxy, unless its scenario says otherwise.
EXPERIMENT = {"size_header": SIZE_HEADER, "value_header": VALUE_HEADER, "response_timeout": YEAR}


@dataclass
class Stack:
    proxy: Address
    admin: Address
    urls: list[str]
    children: list[Child]  # the dispatcher last
    token: str | None

    def drain(self) -> None:
        for child in reversed(self.children):
            child.drain()

    def check(self) -> None:
        for child in self.children:
            child.check()

    def preload(self, sizes: dict[int, list[float]]) -> None:
        for server, backlog in sizes.items():
            address = Address.from_url(self.urls[server])
            try:
                with closing(HTTPConnection(address.host, address.port, timeout=10)) as worker:
                    body = json.dumps({"sizes": backlog})
                    worker.request("POST", BACKLOG_PATH, body, credentials(self.token))
                    if (status := worker.getresponse().status) != 200:
                        raise OSError(f"status {status}")
            except OSError as error:
                raise RunError(f"{address.url} did not take its initial jobs: {error}") from None


def check_size(study: Study, work: Work) -> None:
    count = sum(server.url is None for server in study.scenario.pool)
    if count > MOST_SERVERS[work]:
        raise InputError(
            f"{study.origin}: servers: a live run with {work} work starts at most "
            f"{MOST_SERVERS[work]}, not {count}; use fewer, or `lagwise simulate`"
        )


@contextmanager
def running_stack(
    study: Study,
    policy: PolicyChoice,
    listen: Address,
    admin: Address,
    speedup: float,
    work: Work,
    journal: Path | None,
    token: str | None = None,
) -> Iterator[Stack]:
    check_size(study, work)
    scenario = study.scenario
    # A reference policy gets the freshest news there is: acks that nobody holds back.
    delay = NO_DELAY if study.router(policy).estimate == "perfect" else scenario.feedback.delay
    hosted = [
        Hosted(
            address=Address("127.0.0.1", 0),
            settings=Settings(rate=server.rate, discipline=server.discipline, ack_delay=delay),
            name=str(number),
        )
        for number, server in enumerate(scenario.pool)
        if server.url is None
    ]
    # Waiting takes no CPU, so timed servers share a process. Burning ones need one each.
    groups = [[server] for server in hosted] if work == "cpu" or not hosted else [hosted]

    with ExitStack() as running:
        children = []
        for group in groups:
            config = WorkerConfig(
                servers=group, work=work, speedup=speedup, seed=study.seed, token=token
            )
            children.append(running.enter_context(closing(Child("worker", config))))
        started = iter([address.url for child in children for address in child.addresses()])
        urls = [server.url or next(started) for server in scenario.pool]
        backends = [Address.from_url(url) for url in urls]
        settings = dispatcher_config(
            study, policy, backends, listen, admin, speedup, journal, token
        )
        stated = settings.proxy.model_dump(include=scenario.proxy.model_fields_set & {*EXPERIMENT})
        settings.proxy = settings.proxy.model_copy(update=EXPERIMENT | stated)
        dispatcher = running.enter_context(closing(Child("dispatcher", settings)))
        proxy, admin = dispatcher.addresses()
        yield Stack(proxy, admin, urls, [*children, dispatcher], token)
