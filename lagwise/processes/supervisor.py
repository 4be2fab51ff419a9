"""Keeps the members of a group running, and all with the same settings.

Changes and restarts take turns. So every member sees the changes in one order, and a new process
misses none.
"""

import asyncio
import logging
import os
import secrets
import socket
from typing import NamedTuple

import aiohttp

from lagwise.processes.member import Member
from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.dispatcher.admin.api import MEMBER_HEADER, MEMBER_PATH
from lagwise_balancer.dispatcher.config import DispatcherConfig, GroupMember, Siblings
from lagwise_balancer.protocol.tokens import credentials, require_token

WATCH_INTERVAL = 0.1
READ_TIMEOUT, CHANGE_TIMEOUT = 3.0, 300.0  # seconds; a change may have tables to compute
PROBE_AFTER = 0.5  # of waiting for a page
log = logging.getLogger("lagwise")


class MemberResponse(NamedTuple):
    status: int
    content_type: str
    body: bytes


NO_RESPONSE = MemberResponse(503, "text/plain", b"a dispatcher process does not answer\n")


class Supervisor:
    def __init__(
        self,
        config: DispatcherConfig,
        sockets: list[list[socket.socket]],
        siblings: list[Siblings],
        session: aiohttp.ClientSession,
    ) -> None:
        self.config = config  # with the changes made through the admin API
        self.failure: asyncio.Future[RunError] = asyncio.get_running_loop().create_future()
        self.stopping = False
        self._session = session
        self._key = secrets.token_hex(16)
        self._output = os.dup(1)
        self.members = [
            Member(
                GroupMember(
                    number=number,
                    key=self._key,
                    sockets=[listening.fileno() for listening in each],
                    output=self._output,
                    siblings=siblings[number],
                ),
                each,
            )
            for number, each in enumerate(sockets)
        ]
        self._turn = asyncio.Lock()
        self._watching: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await asyncio.gather(*(member.start(self.config) for member in self.members))
        self._watching = asyncio.create_task(self._watch())

    def close(self) -> None:
        self._stop_watching()
        for member in self.members:
            member.close()
        os.close(self._output)

    async def drain(self) -> None:
        self.stopping = True
        async with self._turn:
            await self._restart_dead()  # connections may be waiting for them
            # A dying process seems to run until its last thread has ended, but accepts nothing.
            await asyncio.gather(*(member.accept_backlog() for member in self.members))
            await self._restart_dead()
            self._stop_watching()
            for member in self.members:
                member.start_draining()
        while any(member.is_running() for member in self.members):  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    def reopen_log(self) -> None:
        for member in self.members:
            member.reopen_log()

    async def reload(self, config: DispatcherConfig) -> None:
        """If a member rejects the configuration, those before it return to the old one."""
        require_token(config.admin, config.token, "the admin port")
        async with self._turn:
            await self._restart_dead()
            accepted: list[Member] = []
            for member in self.members:
                if response := await self._configure(member, config):
                    if response.status != 200:
                        await self._restore(accepted)
                        raise InputError(response.body.decode().strip())
                    accepted.append(member)
            if not accepted:
                raise InputError("no dispatcher process is running")
            self.config = config
            await self._record_changes()

    async def change(self, method: str, path: str, body: bytes) -> dict[Member, MemberResponse]:
        async with self._turn:
            await self._restart_dead()
            responses = await self._forward_to_all(method, path, body)
            return responses if await self._record_changes() else {}

    async def read(self, path: str) -> dict[Member, MemberResponse]:
        return await self._forward_to_all("GET", path, b"")

    async def _configure(self, member: Member, config: DispatcherConfig) -> MemberResponse | None:
        body = config.of_member(member.identity).model_dump_json().encode()
        return await self._forward(member, "PUT", MEMBER_PATH, body)

    async def _restore(self, members: list[Member]) -> None:
        for member in members:
            response = await self._configure(member, self.config)
            if response is not None and response.status != 200:
                number, cause = member.identity.number + 1, response.body.decode().strip()
                log.error("dispatcher process %d keeps the new settings: %s", number, cause)

    async def _forward_to_all(
        self, method: str, path: str, body: bytes
    ) -> dict[Member, MemberResponse]:
        """Leaves out each member whose process was replaced meanwhile."""
        asked = {member: member.admin for member in self.members}
        responses = await asyncio.gather(*(self._forward(m, method, path, body) for m in asked))
        return {
            member: response
            for member, response in zip(asked, responses, strict=True)
            if response is not None and member.admin is asked[member]
        }

    async def _forward(
        self, member: Member, method: str, path: str, body: bytes
    ) -> MemberResponse | None:
        """Returns None if the member's process is dead or still starting.

        A large pool's page can take any time, so it is awaited while the process answers probes.
        """
        asking = asyncio.create_task(self._ask(member, method, path, body, CHANGE_TIMEOUT))
        try:
            while method == "GET" and not (await asyncio.wait([asking], timeout=PROBE_AFTER))[0]:
                probe = await self._ask(member, "GET", "/healthz", b"", READ_TIMEOUT - PROBE_AFTER)
                if probe in (None, NO_RESPONSE) and not asking.done():
                    return probe
            return await asking
        finally:
            asking.cancel()

    async def _ask(
        self, member: Member, method: str, path: str, body: bytes, seconds: float
    ) -> MemberResponse | None:
        if (admin := member.admin) is None or not member.is_running():
            return None
        headers = {MEMBER_HEADER: self._key, **credentials(self.config.token)}
        limit = aiohttp.ClientTimeout(seconds)
        try:
            async with self._session.request(
                method, admin.url + path, data=body, headers=headers, timeout=limit
            ) as response:
                content_type = response.headers.get("Content-Type", "text/plain")
                return MemberResponse(response.status, content_type, await response.read())
        except (aiohttp.ClientError, OSError):
            await asyncio.sleep(WATCH_INTERVAL)  # a dying process closes its sockets first
            return NO_RESPONSE if member.is_running() and member.admin is admin else None

    async def _record_changes(self) -> bool:
        """Copies what the admin API can change from a member, for the processes started later."""
        for member in self.members:
            response = await self._forward(member, "GET", MEMBER_PATH, b"")
            if response is not None and response.status == 200:
                theirs = DispatcherConfig.model_validate_json(response.body)
                self.config = self.config.with_changes_of(theirs)
                return True
        return False

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(WATCH_INTERVAL)
            async with self._turn:
                await self._restart_dead()

    def _stop_watching(self) -> None:
        if self._watching is not None:
            self._watching.cancel()
            self._watching = None

    async def _restart_dead(self) -> None:
        dead = [member for member in self.members if not member.is_running()]
        if not dead or self.failure.done() or self._watching is None:
            return
        try:
            for member in dead:
                number = member.identity.number + 1
                log.error("dispatcher process %d %s", number, member.exit_reason())
                member.prepare_restart()
        except RunError as error:
            log.error("%s, so the others shut down gracefully", error)
            self.failure.set_result(error)
            return
        await self._record_changes()  # DNS may have changed the pool since the last time
        await asyncio.gather(*map(self._restart, dead))

    async def _restart(self, member: Member) -> None:
        number = member.identity.number + 1
        try:
            await member.start(self.config)
        except (InputError, RunError, OSError) as error:
            log.error("dispatcher process %d: not restarted: %s", number, error)
            member.stop()
        else:
            await member.accept_backlog()
            log.info("dispatcher process %d: restarted", number)
