"""Joins the pools that route by prompt to their peers, and gives them the key of their hashes."""

import logging
import time
from collections.abc import Mapping
from functools import partial

from lagwise_balancer.dispatcher.config import Siblings
from lagwise_balancer.dispatcher.feedback.peers.channel import PeerChannel
from lagwise_balancer.dispatcher.feedback.peers.prompt_inbox import PromptInbox
from lagwise_balancer.dispatcher.feedback.peers.prompt_key import PromptKey
from lagwise_balancer.dispatcher.feedback.peers.prompt_outbox import PromptOutbox
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.model.prompts import Prompt, peer_prompt, peer_queue
from lagwise_balancer.protocol.peer_prompts import (
    Kind,
    Placed,
    PromptNews,
    decode_blocks,
    encode_blocks,
)
from lagwise_balancer.protocol.peers import prefix_of

log = logging.getLogger("lagwise")


class PromptSharing:
    def __init__(
        self, channels: Mapping[str, PeerChannel], outbox: PromptOutbox, siblings: Siblings | None
    ) -> None:
        """`channels` are by prefix, and change as pools come and go."""
        self.inbox = PromptInbox(self._accepts, self._on_queued, self._on_placed)
        self._channels = channels
        self._outbox = outbox
        self._key = PromptKey(siblings.key if siblings else None)
        self._has_warned = False
        outbox.queued = self._queued

    def configure(self, token: str | None) -> None:
        """After every change of a pool."""
        self._key.use_token(token)
        self._spread_key()
        for prefix, channel in self._channels.items():
            pool, tell = channel.pool, partial(self._on_own_change, prefix)
            pool.on_prompt_change = tell if pool.picker.reads_prompts else None
            pool.on_response_made = partial(self._on_own_response, prefix)
        self._on_queued(self.inbox.totals)  # for a new backend or policy

    def _spread_key(self) -> None:
        key, pools = self._key, [channel.pool for channel in self._channels.values()]
        for pool in pools:
            pool.prompt_key = key.secret
        used = any(pool.picker.reads_prompts for pool in pools)
        key_id = key.id if used else None
        self._has_warned &= key_id == self._outbox.key_id
        self._outbox.use_key(key_id, key.offer)

    def _on_own_change(self, prefix: str, backend: Backend, sent: Prompt | None) -> None:
        if sent is not None and sent.blocks:
            self._outbox.add("prompts", (prefix + backend.name, encode_blocks(sent.blocks)))
        else:
            self._outbox.on_change()

    def _on_own_response(self, prefix: str, backend: Backend, id_hash: str) -> None:
        self._outbox.add("responses", (prefix + backend.name, id_hash))

    def _queued(self) -> dict[str, int]:
        queued = {}
        for channel in self._channels.values():
            picker, now = channel.pool.picker, channel.pool.now()
            if picker.reads_prompts:
                for name, server in channel.servers.items():
                    queued[name] = picker.queued_tokens(server, now)
        return queued

    def _accepts(self, peer: str, news: PromptNews) -> bool:
        if self._outbox.key_id is None:
            return False
        if news.key is not None and self._key.consider(news.key):
            self._spread_key()
        if news.key_id == self._outbox.key_id:
            return True
        if news.prompts and not self._has_warned:
            self._has_warned = True
            log.warning(
                "peer %s: its prompts are ignored while it hashes them under another key; "
                "give all replicas the same token",
                peer,
            )
        return False

    def _on_queued(self, totals: dict[str, int]) -> None:
        at = time.monotonic()
        for name, tokens in totals.items():
            if found := self._find(name):
                pool, server = found
                pool.on_prompt_report(peer_queue(server, tokens), at)

    def _on_placed(self, kind: Kind, placed: Placed) -> None:
        name, hashes = placed
        if found := self._find(name):
            pool, server = found
            if kind == "responses":
                pool.peers_responses.add(hashes, pool.backends[server])
            else:
                pool.on_prompt_report(peer_prompt(server, decode_blocks(hashes)), time.monotonic())

    def _find(self, name: str) -> tuple[BackendPool, int] | None:
        """The pool and the number of a backend, if its policy wants to hear of it."""
        channel = self._channels.get(prefix_of(name))
        if channel is None or name not in channel.servers:
            return None
        return (channel.pool, channel.servers[name]) if channel.pool.learns_of_prompts() else None
