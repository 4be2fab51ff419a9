"""The key of the block hashes, on which replicas agree with no setting of its own."""

import hmac
import secrets
import time

from lagwise_balancer.protocol.peer_prompts import KeyOffer


def _derive(secret: bytes, purpose: bytes) -> bytes:
    return hmac.digest(secret, b"lagwise " + purpose, "sha256")


class PromptKey:
    """With a token, it is derived from that, and is never sent.

    Without one it is random, and each replica takes over the oldest that it is offered. So a
    replica that restarts gets back the key under which its peers know the servers' caches.
    """

    def __init__(self, siblings_key: str | None) -> None:
        seed = siblings_key.encode() if siblings_key else secrets.token_bytes(32)
        self._oldest = KeyOffer(secret=_derive(seed, b"prompt key").hex(), made_at=time.time())
        self._from_token: bytes | None = None

    @property
    def secret(self) -> bytes:
        return self._from_token or bytes.fromhex(self._oldest.secret)

    @property
    def id(self) -> str:
        """Tells keys apart, and does not reveal them."""
        return _derive(self.secret, b"key id")[:8].hex()

    @property
    def offer(self) -> KeyOffer | None:
        return None if self._from_token else self._oldest

    def use_token(self, token: str | None) -> None:
        self._from_token = _derive(token.encode(), b"prompt key") if token else None

    def consider(self, offer: KeyOffer) -> bool:
        """Returns whether it was taken."""
        ours = self.offer
        if ours is None or (ours.made_at, ours.secret) <= (offer.made_at, offer.secret):
            return False
        self._oldest = offer
        return True
