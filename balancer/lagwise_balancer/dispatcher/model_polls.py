"""Asks the backends of a pool that reads prompts for their lists of models."""

import asyncio
import contextlib
import logging
import math
import ssl
from time import monotonic

import aiohttp

from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.channel import Channel
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.lease import Demand, Fields
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool
from lagwise_balancer.dispatcher.pool.model_table import ModelTable
from lagwise_balancer.protocol import tokens
from lagwise_balancer.protocol.openai.models import (
    MAX_LIST_BYTES,
    MODELS_PATH,
    ModelList,
    read_models,
    union,
)

INTERVAL = 10.0
MIN_INTERVAL = 0.5  # however many requests name unknown models
RETRY_INTERVAL = 1.0
TIMEOUT = 2.0
MAX_WAIT = 2.0  # of a request for fresh lists, and of the start for the first ones
MAX_LISTINGS = 4  # clients for which backends are being asked at the same time
MAX_KEYS = 4  # of clients, with which one backend is asked in one interval
_UNREACHABLE = -1
_NO_ANSWER = 0
_WANTS_KEY = (401, 403)

log = logging.getLogger("lagwise")


class _KeysTried:
    """Rations the polls of one backend with clients' keys, so that a wrong key blocks no other."""

    def __init__(self) -> None:
        self._since = -math.inf
        self._hashes: set[int] = set()

    def admits(self, credentials: Fields, interval: float) -> bool:
        now, key = monotonic(), hash(tuple(credentials))
        if now - self._since >= interval:
            self._since, self._hashes = now, set()
        if key in self._hashes or len(self._hashes) >= MAX_KEYS:
            return False
        self._hashes.add(key)
        return True


class ModelPolls(Channel):
    """It also switches the pool's reading of prompts on and off."""

    def __init__(self, leasing: LeasingPool, session: aiohttp.ClientSession) -> None:
        super().__init__(leasing, session)
        self._table = ModelTable(self.pool, self._refresh, self._list_for, self._borrow_key)
        self._listings = asyncio.Semaphore(MAX_LISTINGS)
        self._due: dict[Backend, asyncio.Event] = {}
        self._asked_at: dict[Backend, float] = {}  # when the latest poll that has ended began
        self._locked: set[Backend] = set()  # they give no list without a key
        self._polled = asyncio.Event()
        # For those that also refuse our own key, if we have one, and so are asked with a client's.
        self._borrowers: dict[Backend, _KeysTried] = {}
        self._borrowing: asyncio.Task[None] | None = None

    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        leasing, reads = self.leasing, self.pool.picker.reads_prompts
        self._tls = tls
        self._key = tokens.credentials(config.gauge_token)
        leasing.reads_prompts, leasing.models = reads, self._table if reads else None
        leasing.supervisor.on_recovery = self._on_recovery if reads else None
        # An answer that is not streamed is silent for as long as it takes to generate.
        leasing.supervisor.ejects_frozen = not reads or bool(config.states_frozen_after)
        for backend in self.pool.backends:
            if not reads:
                self.remove(backend)
            elif backend not in self.tasks:
                self._due[backend] = asyncio.Event()
                self.tasks.start(backend, self._keep_polling(backend))

    def remove(self, backend: Backend) -> None:
        super().remove(backend)
        self._due.pop(backend, None)
        self._asked_at.pop(backend, None)
        self._locked.discard(backend)
        self._borrowers.pop(backend, None)
        backend.models, backend.keeps_no_list = None, False

    async def close(self) -> None:
        if self._borrowing is not None:
            self._borrowing.cancel()
            await asyncio.wait([self._borrowing])
        await super().close()

    async def ready(self) -> None:
        await self._polled_since(0.0)

    def _on_recovery(self, backend: Backend) -> None:
        if backend in self._borrowers:
            self._await_key(backend)
        if backend in self._due:
            self._due[backend].set()

    def _await_key(self, backend: Backend) -> None:
        """It may have been restarted with another model, which only a client's key can show."""
        self._borrowers[backend] = _KeysTried()
        backend.models, backend.keeps_no_list = None, True

    async def _refresh(self, demand: Demand) -> None:
        if self._borrowing is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(MAX_WAIT):
                    # The poll that is under way may have another client's key.
                    while self._borrow_key(demand) and self._borrowing is not None:
                        await asyncio.wait([self._borrowing])
            if self._table.takers(demand):
                return
        for due in self._due.values():
            due.set()
        await self._polled_since(monotonic())

    async def _polled_since(self, then: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_WAIT):
                while any(
                    self._asked_at.get(each, -math.inf) < then and (each.health.up or not then)
                    for each in self._due
                ):
                    await self._polled.wait()

    async def _keep_polling(self, backend: Backend) -> None:
        due = self._due[backend]
        while True:
            due.clear()
            began = monotonic()
            lasts = await self._poll(backend)
            self._asked_at[backend] = began
            self._polled.set()
            self._polled.clear()
            self.pool.note_room()
            await asyncio.sleep(MIN_INTERVAL)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(INTERVAL if lasts else RETRY_INTERVAL):
                    await due.wait()

    async def _poll(self, backend: Backend) -> bool:
        """Returns whether the outcome is likely to last.

        It asks without the key first, to learn whether the list is open to every client.
        """
        status, models = await self._ask(backend, {})
        locked = status in _WANTS_KEY
        if locked and self._key:
            status, models = await self._ask(backend, self._key)
        may_pass = status in (_NO_ANSWER, 408, 429) or (status >= 500 and status != 501)
        if status == _UNREACHABLE or (may_pass and backend.models is not None):
            return False  # it is down, busy or loading, and its last list stands
        if locked:
            self._locked.add(backend)
        else:
            self._locked.discard(backend)
        if status in _WANTS_KEY:
            if backend not in self._borrowers:
                self._await_key(backend)
            return True
        self._borrowers.pop(backend, None)
        if models is None and not backend.keeps_no_list:
            log.warning(
                "%s: GET %s gives no list (%s), so it gets only models that no other backend lists",
                backend.url,
                MODELS_PATH,
                f"status {status}" if status else "no answer",
            )
        backend.models, backend.keeps_no_list = models, models is None
        return not may_pass

    def _borrow_key(self, demand: Demand) -> bool:
        """Only backends that may have the request's model, and so could get it, get its key."""
        if not (self._borrowers and demand.credentials):
            return False
        listing = self._table.listing(demand.model)
        if self._borrowing is None:
            due = []
            for backend, keys in self._borrowers.items():
                in_doubt = backend.models is None or not listing
                if (
                    backend.serving
                    and (in_doubt or backend in listing)
                    and keys.admits(demand.credentials, RETRY_INTERVAL if in_doubt else INTERVAL)
                ):
                    due.append(backend)
            if due:
                self._borrowing = asyncio.create_task(self._poll_with(demand.credentials, due))
        return self._borrowing is not None and not listing

    async def _poll_with(self, credentials: Fields, backends: list[Backend]) -> None:
        try:
            lists = await self._ask_with(credentials, backends)
        finally:
            self._borrowing = None
        for backend, models in zip(backends, lists, strict=True):
            if backend in self._borrowers and models is not None:
                # Another key may have other models.
                backend.models, backend.keeps_no_list = models._replace(any_name=True), False
        self.pool.note_room()

    async def _list_for(self, credentials: Fields) -> bytes | None:
        """A list that needs a key is fetched with the client's own. None if it may see no list."""
        usable = self.pool.rotation.usable
        lists = [each.models for each in usable if each not in self._locked]
        locked = [each for each in usable if each in self._locked]
        if credentials and locked:
            async with self._listings:
                lists += await self._ask_with(credentials, locked)
        known = [each for each in lists if each is not None]
        return union(known) if known else None

    async def _ask_with(
        self, credentials: Fields, backends: list[Backend]
    ) -> list[ModelList | None]:
        key = {name.decode(): value.decode() for name, value in credentials if value.isascii()}
        answers = await asyncio.gather(*(self._ask(each, key) for each in backends))
        return [models for _, models in answers]

    async def _ask(self, backend: Backend, key: dict[str, str]) -> tuple[int, ModelList | None]:
        """It follows no redirect, which could take the key elsewhere."""
        address, body = backend.address, bytearray()
        try:
            async with (
                asyncio.timeout(TIMEOUT),
                self.session.get(
                    address.http1_url + MODELS_PATH,
                    headers={"Host": address.authority, **key},
                    ssl=self._tls,
                    server_hostname=address.tls_name,
                    allow_redirects=False,
                ) as response,
            ):
                if response.status != 200:
                    return response.status, None
                async for piece in response.content.iter_any():
                    body += piece
                    if len(body) > MAX_LIST_BYTES:
                        break
        except aiohttp.ClientConnectorError:
            return _UNREACHABLE, None
        except (aiohttp.ClientError, OSError, ValueError):
            return _NO_ANSWER, None
        return 200, read_models(bytes(body))
