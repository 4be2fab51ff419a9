"""Listens to one peer. We dial it, so nobody can push a report at us."""

import asyncio
import logging
import ssl
import time
from dataclasses import dataclass, field
from typing import Protocol

import aiohttp
from pydantic import ValidationError

from lagwise_balancer.common.network import Address, describe_error
from lagwise_balancer.dispatcher.feedback.dialling import (
    DIAL_TIMEOUT,
    REDIAL_AFTER,
    Dialler,
    TransitMeter,
    UnreliableLink,
)
from lagwise_balancer.dispatcher.feedback.peers.prompt_inbox import PeerPrompts
from lagwise_balancer.protocol.peer_prompts import CATCH_UP_HEADER
from lagwise_balancer.protocol.peers import (
    MAX_MESSAGE_BYTES,
    MESSAGES_PER_SECOND,
    PEER_PATH,
    SILENCE_TIMEOUT,
    PeerMessage,
)
from lagwise_balancer.scenario.fields import explain

# A peer that keeps to its own limit sends far fewer.
MAX_MESSAGES_IN_A_SECOND = 4 * MESSAGES_PER_SECOND
WATCH_INTERVAL = 0.5
RECHECK_DUPLICATE_AFTER = 5.0
REFUSED_HINT = "; give the URL of its admin port, and give all replicas the same token"
log = logging.getLogger("lagwise")


@dataclass(frozen=True)
class Peer:
    name: str  # in logs and metrics
    address: Address
    token: str | None = field(repr=False)
    is_sibling: bool = False  # its parent logs what becomes of it


class Audience(Protocol):
    def role_of(self, replica: str) -> str:
        """Of a link that has reached this replica: "up", "self" or "duplicate"."""

    def on_message(self, link: "PeerLink", message: PeerMessage, transit: float) -> None: ...

    def on_lost(self, link: "PeerLink") -> None: ...


class PeerLink:
    """`state` is "down", or what `Audience.role_of` said. Only a link that is up delivers."""

    def __init__(
        self, peer: Peer, audience: Audience, dialler: Dialler, tls: ssl.SSLContext
    ) -> None:
        self.peer = peer
        self.tls = tls
        self.state = "down"
        self.replica: str | None = None
        self.heard_at: float | None = None
        self.delay: float | None = None  # the age of the latest message when it arrived
        self.messages = 0
        self.bad_messages = 0
        self.prompts = PeerPrompts()
        self._audience = audience
        self._dialler = dialler
        self._sequence = -1
        self._last_fault = ""

    async def keep_open(self) -> None:
        while self.state != "self":
            dialled_at = time.monotonic()
            try:
                await self._listen()
            except (aiohttp.ClientError, OSError, UnreliableLink) as error:
                refused = isinstance(error, aiohttp.WSServerHandshakeError)
                self._go_down(describe_error(error) + REFUSED_HINT * refused, logging.WARNING)
            pause = RECHECK_DUPLICATE_AFTER if self.state == "duplicate" else REDIAL_AFTER
            await asyncio.sleep(dialled_at + pause - time.monotonic())

    async def _listen(self) -> None:
        # Only once: prompts that we have had already would push newer ones out of our picture.
        headers = {} if self.messages else {CATCH_UP_HEADER: "1"}
        async with asyncio.timeout(DIAL_TIMEOUT):
            socket = await self._dialler.dial(
                self.peer.address, PEER_PATH, headers, self.peer.token, self.tls, MAX_MESSAGE_BYTES
            )
        self._sequence, self.replica, meter = -1, None, TransitMeter()
        reading = asyncio.create_task(self._read(socket, meter))
        pinging = asyncio.create_task(meter.keep_pinging(socket))
        try:
            await self._watch(reading)
        finally:
            reading.cancel()
            pinging.cancel()
            await socket.close()

    async def _watch(self, reading: asyncio.Task[None]) -> None:
        """A timer for each message would cost more than the message.

        Silence is counted in rounds, so that a stall of ours is not blamed on the peer.
        """
        silent_rounds = 0
        while silent_rounds * WATCH_INTERVAL < SILENCE_TIMEOUT:
            good, bad, began = self.messages, self.bad_messages, time.monotonic()
            if (await asyncio.wait([reading], timeout=WATCH_INTERVAL))[0]:
                return reading.result()
            silent_rounds = 0 if self.messages > good else silent_rounds + 1
            received = self.messages - good + self.bad_messages - bad
            if received > MAX_MESSAGES_IN_A_SECOND * (time.monotonic() - began):
                raise UnreliableLink("it sends too many messages")
        raise UnreliableLink(f"it has sent nothing usable for {SILENCE_TIMEOUT:g} s")

    async def _read(self, socket: aiohttp.ClientWebSocketResponse, meter: TransitMeter) -> None:
        async for frame in socket:
            if frame.type is aiohttp.WSMsgType.PONG:
                meter.on_pong()
            elif frame.type is aiohttp.WSMsgType.ERROR:
                self.bad_messages += 1
                raise UnreliableLink(describe_error(frame.data))
            elif frame.type is aiohttp.WSMsgType.PING:
                await socket.pong(frame.data)
            elif (message := self._checked(frame.data)) is not None:
                if self.replica is None and not self._greet(str(message.replica)):
                    return
                self.messages += 1
                self.heard_at, self.delay = time.monotonic(), message.age + meter.transit
                self._audience.on_message(self, message, meter.transit)
        if socket.close_code != aiohttp.WSCloseCode.GOING_AWAY:
            raise UnreliableLink("the link was closed")
        self._go_down("it has shut down", logging.INFO)

    def _checked(self, text: str | bytes) -> PeerMessage | None:
        try:
            message = PeerMessage.model_validate_json(text)
        except ValidationError as error:
            place = error.errors()[0]["loc"][:2]
            is_secret = place[:1] == ("llm",)  # the value could be a key, or hashes
            fault = f"{'.'.join(map(str, place))}: is not valid" if is_secret else explain(error)
        else:
            if message.sequence <= self._sequence:
                fault = "it is out of order"
            elif self.replica is None and message.replica is None:
                fault = "the first must be a snapshot"
            else:
                self._sequence = message.sequence
                return message
        self.bad_messages += 1
        if self.bad_messages.bit_count() == 1:  # ever more rarely
            log.warning("peer %s: a message was dropped: %.200r", self.peer.name, fault)
        return None

    def _greet(self, replica: str) -> bool:
        self.state = self._audience.role_of(replica)
        if self.state == "up":
            self.replica = replica
            if self._last_fault and not self.peer.is_sibling:
                log.info("peer %s: is up", self.peer.name)
        self._last_fault = ""
        return self.state == "up"

    def _go_down(self, fault: str, level: int) -> None:
        if self.state == "up":
            self._audience.on_lost(self)
        if not (self._last_fault or self.peer.is_sibling):
            log.log(level, "peer %s: no reports: %s", self.peer.name, fault)
        self.state, self.replica, self._last_fault = "down", None, fault
