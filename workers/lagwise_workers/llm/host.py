"""Hosts any number of modelled servers in this process, each on its own port."""

from contextlib import AbstractAsyncContextManager

from pydantic import BaseModel, Field

from lagwise_balancer.common.clock import Clock
from lagwise_balancer.common.monitoring import LoopLag
from lagwise_balancer.common.network import Address
from lagwise_balancer.common.running import Running
from lagwise_balancer.model.rng import Rng
from lagwise_workers.host import serve_apps
from lagwise_workers.llm.app import LlmApp
from lagwise_workers.llm.server import LlmServer, LlmSettings


class LlmWorkerConfig(BaseModel):
    servers: list[tuple[Address, LlmSettings]]
    seed: int = 0
    token: str | None = Field(default=None, repr=False)


def host_llm(config: LlmWorkerConfig) -> AbstractAsyncContextManager[Running]:
    clock = Clock()

    def make_app(number: int, address: Address, lag: LoopLag) -> LlmApp:
        _, settings = config.servers[number]
        name = settings.name or str(address)
        server = LlmServer(settings, clock, Rng(config.seed, f"delays of {name}"))
        return LlmApp(server, name, lag, config.token)

    addresses = [address for address, _ in config.servers]
    return serve_apps(addresses, config.token, make_app, cancels=True)
