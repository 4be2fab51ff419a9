"""A backend as the request path sees it."""

from typing import TYPE_CHECKING

from balancer.network import Address

if TYPE_CHECKING:
    from balancer.dispatcher.proxy.upstream import Upstream


class Backend:
    def __init__(self, server: int, url: str) -> None:
        self.server = server  # its number for the policy
        self.address = Address.from_url(url)
        self.url = self.address.url
        self.host_line = f"Host: {self.address}\r\n".encode()
        self.idle: list[Upstream] = []  # newest last. There is no cap, so no hidden queue
        self.in_flight = 0
        self.ticket = 0  # of the latest job
        self.linked = False  # whether its acks are coming in
        self.ack_delay: float | None = None  # real seconds, of the latest ack
        self.responses: dict[int, int] = {}  # by status
