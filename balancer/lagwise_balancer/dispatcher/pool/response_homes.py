"""Which backend made each of the latest responses of the Responses API."""

from typing import Final, final

from lagwise_balancer.dispatcher.pool.backend import Backend

MAX_RESPONSES: Final = 20_000  # in each of two generations


@final
class ResponseHomes:
    def __init__(self) -> None:
        self._newer: dict[str, Backend] = {}
        self._older: dict[str, Backend] = {}

    def add(self, name: str, backend: Backend) -> None:
        if len(self._newer) >= MAX_RESPONSES:
            self._older, self._newer = self._newer, {}
        self._newer[name] = backend

    def find(self, name: str) -> Backend | None:
        return self._newer.get(name) or self._older.get(name)
