"""One place in a group of dispatcher processes: a listening socket, and the process behind it.

The leader keeps the socket open. So while a process is being replaced, the connections that the
kernel gives to its socket wait there, and the next process accepts them.
"""

import asyncio
import selectors
import socket
import sys
import time
from contextlib import AbstractContextManager

from lagwise.processes.parent import ChildProcess
from lagwise_balancer.common.errors import RunError
from lagwise_balancer.common.listening import bound
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.admin.carried import CarriedCounters
from lagwise_balancer.dispatcher.config import DispatcherConfig, GroupMember

MAX_RESTARTS = 5  # in a row, of processes that did not become stable
STABLE_AFTER = 60.0
BACKLOG_TIMEOUT = 1.0
# Elsewhere, SO_REUSEPORT lets sockets share a port but gives all connections to one of them.
REUSEPORT_BALANCES = sys.platform == "linux"


def member_sockets(
    config: DispatcherConfig,
) -> AbstractContextManager[tuple[list[list[socket.socket]], list[Address]]]:
    return bound(config.listen, config.proxy.has_certificate, config.processes, REUSEPORT_BALANCES)


class Member:
    def __init__(self, identity: GroupMember, listeners: list[socket.socket]) -> None:
        self.identity = identity
        self.admin: Address | None = None  # None until the present process listens
        self.counters = CarriedCounters()
        self.restarts = 0
        self._listeners = listeners
        self._child: ChildProcess | None = None
        self._ready_at = 0.0
        self._unstable_restarts = 0

    def is_running(self) -> bool:
        return self._child is not None and self._child.is_running()

    def exit_reason(self) -> str:
        return "did not start" if self._child is None else self._child.exit_reason()

    async def start(self, config: DispatcherConfig) -> None:
        own = config.of_member(self.identity)
        files = *self.identity.sockets, self.identity.output, self.identity.siblings.socket
        self._child = ChildProcess("dispatcher", own, files)
        self.admin = (await asyncio.to_thread(self._child.addresses))[1]
        self._ready_at = time.monotonic()

    def prepare_restart(self) -> None:
        """Raises RunError if the process is in a crash loop."""
        if self.admin is not None and time.monotonic() - self._ready_at >= STABLE_AFTER:
            self._unstable_restarts = 0
        if self._unstable_restarts == MAX_RESTARTS:
            self.close()  # the kernel then gives new connections to the others
            raise RunError(
                f"dispatcher process {self.identity.number + 1} {self.exit_reason()} "
                f"after {MAX_RESTARTS} restarts in a row"
            )
        self._unstable_restarts += 1
        self.restarts += 1
        self.identity.restarted = True
        self.admin = None
        self.counters.carry_over()
        self.stop()

    async def accept_backlog(self) -> None:
        """Waits until the process has accepted the connections that were waiting for it."""
        deadline = time.monotonic() + BACKLOG_TIMEOUT
        with selectors.DefaultSelector() as waiting:
            for listener in self._listeners:
                if listener.fileno() >= 0:  # a crash loop closes them
                    waiting.register(listener, selectors.EVENT_READ)
            while waiting.select(0) and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.02)

    def reopen_log(self) -> None:
        if self._child is not None:
            self._child.reopen_log()

    def start_draining(self) -> None:
        self._close_listeners()  # or the ports would stay open after the process stops accepting
        if self._child is not None:
            self._child.start_draining()

    def stop(self) -> None:
        if self._child is not None:
            self._child.close()

    def close(self) -> None:
        self._close_listeners()
        self.stop()

    def _close_listeners(self) -> None:
        for listener in self._listeners:
            listener.close()
