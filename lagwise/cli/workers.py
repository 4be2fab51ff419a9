"""Turns the options of `lagwise worker` into a service."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from lagwise.processes.foreground import Service
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.network import Address
from lagwise_balancer.model.system import BATCHING
from lagwise_balancer.scenario.fields import explain
from lagwise_balancer.scenario.llm import BatchingTable
from lagwise_balancer.scenario.servers import AnyDiscipline
from lagwise_workers.host import ServerConfig, WorkerConfig, host
from lagwise_workers.llm.host import LlmWorkerConfig, host_llm
from lagwise_workers.llm.server import LlmSettings
from lagwise_workers.server import ServerSettings, WorkMode

Options = Mapping[str, Any]  # by the names of settings; None if the option was not given
Servers = list[tuple[Address, float | None]]  # each with its rate
_Settings = TypeVar("_Settings", bound=BaseModel)


class _Kind(BaseModel):
    discipline: AnyDiscipline


def is_batching(discipline: str) -> bool:
    return _settings(_Kind, {"discipline": discipline}).discipline == BATCHING


def servers_of(listen: list[str], count: int, rates: list[float] | None) -> Servers:
    addresses = [Address.parse(text) for text in listen]
    if rates and len(rates) not in (1, len(addresses)):
        raise InputError(f"--rate: give it once, or once for each of the {len(addresses)} --listen")
    return [
        (
            Address(address.host, address.port and address.port + step),
            rates[index % len(rates)] if rates else None,
        )
        for index, address in enumerate(addresses)
        for step in range(count)
    ]


def queueing_service(
    servers: Servers, given: Options, work: WorkMode, seed: int, token: str | None
) -> Service:
    if (given["slots"] or 1) > 1 and work == "cpu":
        raise InputError(
            "--slots: with --work cpu a server can use only one core; use --work timed"
        )
    configs = [
        ServerConfig(
            address=address,
            settings=_settings(ServerSettings, {**given, "rate": 50.0 if rate is None else rate}),
        )
        for address, rate in servers
    ]
    return host(WorkerConfig(servers=configs, work=work, seed=seed, token=token))


def llm_service(servers: Servers, given: Options, seed: int, token: str | None) -> Service:
    batching = _settings(BatchingTable, {key: given[key] for key in BatchingTable.model_fields})
    others = {key: value for key, value in given.items() if key not in BatchingTable.model_fields}
    configs = [
        (address, _settings(LlmSettings, {**others, "batching": batching, "rate": rate}))
        for address, rate in servers
    ]
    return host_llm(LlmWorkerConfig(servers=configs, seed=seed, token=token))


def refuse(given: Options, reason: str) -> None:
    for key, value in given.items():
        if value is not None:
            raise InputError(f"{_flag(key)}: {reason}")


def _settings(kind: type[_Settings], given: Options) -> _Settings:
    try:
        return kind(**{key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        key, _, problem = explain(error).partition(":")
        raise InputError(f"{_flag(key)}:{problem}") from None


def _flag(key: str) -> str:
    return "--model" if key.startswith("models") else f"--{key.replace('_', '-')}"
