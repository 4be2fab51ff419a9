"""Who a client is, and what a backend is told of that."""

from ipaddress import IPv6Address, ip_address
from typing import Any

from lagwise_balancer.common.network import UNIX
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions


class ClientIdentity:
    def __init__(
        self,
        host: str,
        secure: bool,
        options: ProxyOptions,
        https_port: int = 0,
        anonymous: bool = False,
    ) -> None:
        self.host = host
        self.secure = secure
        self.options = options  # those under which `trusted` was judged
        self.https_port = https_port  # where its listener redirects to; 0 if it does not
        # A PROXY header named no client. So `host` is the proxy, but anyone may be speaking.
        self.anonymous = anonymous
        self.trusted = not anonymous and is_trusted(host, options)
        self._scheme = b"https" if secure else b"http"
        self._address = b"" if host == UNIX else host.encode()  # backends expect an IP address

    def under(self, options: ProxyOptions) -> "ClientIdentity":
        return ClientIdentity(self.host, self.secure, options, self.https_port, self.anonymous)

    def came_by_https(self, headers: Headers) -> bool:
        """To us, or to a trusted proxy in front of us."""
        scheme = headers.withheld.get(b"x-forwarded-proto", b"") if self.trusted else b""
        return self.secure or scheme.partition(b",")[0].strip().lower() == b"https"

    def add_forwarding_headers(self, headers: Headers, host: bytes | None) -> None:
        """Add the forwarding headers. A trusted proxy's are kept, and anyone else's replaced."""
        text = headers.text
        if text is not None and host is not None and len(self._address) and not self.trusted:
            # The usual case, with one copy of the client's fields in place of three.
            headers.text = (
                b"%bX-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\nX-Forwarded-Host: %b\r\n"
                % (text, self._address, self._scheme, host)
            )
            return
        if self.trusted:
            withheld, own = headers.withheld, self._address
            chain = withheld.get(b"x-forwarded-for", b"")
            chain = chain + b", " + own if chain and own else chain or own
            if chain:
                headers.put(b"X-Forwarded-For", chain)
            headers.put(b"X-Forwarded-Proto", withheld.get(b"x-forwarded-proto", self._scheme))
            host = withheld.get(b"x-forwarded-host", host)
            for name in (b"X-Forwarded-Port", b"X-Real-IP", b"Forwarded"):
                headers.relay(name)
        else:
            if len(self._address):
                headers.put(b"X-Forwarded-For", self._address)
            headers.put(b"X-Forwarded-Proto", self._scheme)
        if host is not None:
            headers.put(b"X-Forwarded-Host", host)


def peer_host(name: Any) -> str:
    """From a socket's peer name, which is a tuple only for TCP."""
    if isinstance(name, tuple):
        return str(name[0])
    return "unknown" if name is None else UNIX


def is_trusted(host: str, options: ProxyOptions) -> bool:
    if host == UNIX:
        return options.trusts_unix_clients
    if not options.trusted_proxies:
        return False
    try:
        address = ip_address(host)
    except ValueError:
        return False
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return any(address in network for network in options.trusted_proxies)
