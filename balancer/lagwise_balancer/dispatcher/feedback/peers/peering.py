"""A process's links to its peers. All its pools share them, so more pools need no more links."""

import asyncio
import logging
import secrets
import socket
import ssl

import aiohttp

from lagwise_balancer.common.network import Address, addresses_of
from lagwise_balancer.dispatcher.config import DispatcherConfig, Siblings
from lagwise_balancer.dispatcher.feedback.dialling import Dialler
from lagwise_balancer.dispatcher.feedback.peers.channel import PeerChannel
from lagwise_balancer.dispatcher.feedback.peers.link import Peer
from lagwise_balancer.dispatcher.feedback.peers.mesh import Mesh
from lagwise_balancer.dispatcher.feedback.peers.prompt_sharing import PromptSharing
from lagwise_balancer.dispatcher.feedback.peers.publisher import Publisher
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool
from lagwise_balancer.dispatcher.pool.tasks import cancel_all
from lagwise_balancer.protocol.peers import MAX_PEERS, LearnedSpeed, by_prefix, prefix_of
from lagwise_balancer.scenario.distributions import build_delay
from lagwise_balancer.scenario.routes import DEFAULT_POOL

log = logging.getLogger("lagwise")


class Peering:
    def __init__(self, session: aiohttp.ClientSession, siblings: Siblings | None) -> None:
        self.publisher = Publisher(secrets.token_hex(8), self)
        self._session = session
        self._dialler = Dialler(session)
        replica = siblings.group if siblings else self.publisher.replica  # as a --peer URL shows us
        self._channels: dict[str, PeerChannel] = {}  # by prefix
        self.prompts = PromptSharing(self._channels, self.publisher.prompts, siblings)
        inbox = self.prompts.inbox
        self.mesh = Mesh(replica, self._dialler, self._on_totals, self._on_speeds, inbox)
        self._watched = False
        self._changed: list[tuple[str, Backend]] = []
        self._found: dict[Address, list[Address]] = {}
        self._looking_up: asyncio.Task[None] | None = None

    def join(self, pool_name: str, leasing: LeasingPool) -> PeerChannel:
        prefix = "" if pool_name == DEFAULT_POOL else f"{pool_name}/"
        channel = PeerChannel(leasing, self._session, prefix, self.mesh.totals)
        self._channels[prefix] = channel
        self._watch(channel)
        return channel

    def leave(self, channel: PeerChannel) -> None:
        del self._channels[channel.prefix]
        pool = channel.pool
        pool.on_count_changed = pool.on_prompt_change = pool.on_response_made = None

    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        """After the pools have their settings. `config` is that of any one of them."""
        self._config, self._tls, self._shares = config, tls, config.system.has_peers
        self.prompts.configure(config.token)
        delay = None if config.peer_delay is None else build_delay(config.peer_delay)
        self.mesh.delay_line.configure(delay, config.speedup, config.seed)
        self._found = {name: self._found[name] for name in config.peers if name in self._found}
        self._listen()
        if self._looking_up is not None:
            self._looking_up.cancel()
        names = [address for address in config.peers if address.is_name]
        self._looking_up = asyncio.create_task(self._keep_looking_up(names)) if names else None

    def has_backend(self, name: str) -> bool:
        channel = self._channels.get(prefix_of(name))
        return channel is not None and name in channel.servers

    async def close(self) -> None:
        if self._looking_up is not None:
            await cancel_all(self._looking_up)
        await asyncio.gather(self.mesh.close(), self.publisher.close())
        await self._dialler.close()

    def watch(self, wanted: bool) -> None:
        self._watched = wanted
        for channel in self._channels.values():
            self._watch(channel)

    def take_changes(self) -> dict[str, int]:
        changed, self._changed = self._changed, []
        for _, backend in changed:
            backend.count_changed = False
        return {name: 0 if each.removed else each.in_flight for name, each in changed}

    def busy(self) -> dict[str, int]:
        return {name: n for each in self._channels.values() for name, n in each.busy().items()}

    def speeds(self) -> dict[str, LearnedSpeed]:
        return {name: s for each in self._channels.values() for name, s in each.speeds().items()}

    def _watch(self, channel: PeerChannel) -> None:
        def on_count_changed(backend: Backend) -> None:
            self._changed.append((channel.prefix + backend.name, backend))
            self.publisher.on_change()

        channel.pool.on_count_changed = on_count_changed if self._watched else None

    def _on_totals(self, peer: str, totals: dict[str, int], age: float | None) -> None:
        for prefix, own in by_prefix(totals).items():
            if prefix in self._channels:
                self._channels[prefix].on_totals(peer, own, age)

    def _on_speeds(self, peer: str, speeds: dict[str, LearnedSpeed]) -> None:
        for prefix, own in by_prefix(speeds).items():
            if prefix in self._channels:
                self._channels[prefix].on_speeds(peer, own)

    def _listen(self) -> None:
        config = self._config
        wanted = config.peers if self._shares else []
        # A name has no link until its first lookup has ended.
        addresses = {
            str(address): address
            for given in wanted
            for address in self._found.get(given, [] if given.is_name else [given])
        }
        if len(addresses) > MAX_PEERS:
            log.warning("peers: only the first %d of %d are used", MAX_PEERS, len(addresses))
        peers = [Peer(name, each, config.token) for name, each in addresses.items()][:MAX_PEERS]
        # Nobody asked for these, so they cost nothing unless the policy or the limits use them.
        used = any(channel.pool.uses_peers() for channel in self._channels.values())
        if (siblings := config.siblings) is not None and self._shares and used:
            peers += [
                Peer(name, each, siblings.key, True) for name, each in siblings.others.items()
            ]
        self.mesh.listen_to(peers, self._tls)

    async def _keep_looking_up(self, names: list[Address]) -> None:
        while True:
            await asyncio.gather(*map(self._look_up, names))
            await asyncio.sleep(self._config.lookup_interval)

    async def _look_up(self, name: Address) -> None:
        try:
            found = await asyncio.to_thread(addresses_of, name)
        except socket.gaierror:
            # The last addresses stay. If there are none, the name shows as a peer that is down.
            found = self._found.get(name, [name])
        if found != self._found.get(name):
            self._found[name] = found
            self._listen()
