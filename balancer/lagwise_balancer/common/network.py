"""Addresses, listening on them, and the errors of sockets."""

import contextlib
import errno
import ipaddress
import os
import re
import resource
import socket
import ssl
import sys
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import urlsplit

from lagwise_balancer.common.errors import InputError, RunError

BACKLOG = 4096
TIMED_OUT = "timed out"
REFUSED = os.strerror(errno.ECONNREFUSED)
UNIX = "unix:"  # before a socket's path; alone, it names any client of a Unix socket
MAX_SOCKET_PATH = 107 if sys.platform == "linux" else 103  # bytes
_SOCKET_DOMAIN = ".unix.invalid"  # no resolver may answer for it (RFC 6761)
_OUT_OF_SOCKETS = (errno.EMFILE, errno.ENFILE, errno.EADDRNOTAVAIL, errno.ENOBUFS, errno.ENOMEM)


@dataclass(frozen=True)
class Address:
    host: str  # or the absolute path of a Unix socket, whose port is 0
    port: int
    secure: bool = False
    found_by: str | None = None  # the name that gave this address, and that TLS checks
    h2c: bool = False  # it speaks HTTP/2 without TLS

    @classmethod
    def parse(cls, text: str) -> Self:
        """From HOST:PORT. With no host it is loopback, and port 0 asks for a free one."""
        host, _, port = text.rpartition(":")
        if not port.isdecimal() or int(port) > 65535 or "/" in host:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, as in 127.0.0.1:8080")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @classmethod
    def of_socket(cls, path: str, h2c: bool = False) -> Self:
        if not (path.startswith("/") and path.isprintable()) or path.endswith("/"):
            raise InputError(
                f"{UNIX + path!r} is not a socket; give its whole path, as in unix:/run/app.sock"
            )
        path = "/" + path.lstrip("/")  # some programs write unix:///run/app.sock
        if len(os.fsencode(path)) > MAX_SOCKET_PATH:
            raise InputError(f"{UNIX}{path}: a socket's path has at most {MAX_SOCKET_PATH} bytes")
        return cls(path, 0, h2c=h2c)

    @classmethod
    def from_url(cls, url: str) -> Self:
        if url.startswith((UNIX, f"h2c+{UNIX}")):
            return cls.of_socket(url.partition(":")[2], h2c=url.startswith("h2c"))
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            extras = parts.path.strip("/") or parts.query or parts.fragment or parts.username
            if parts.scheme in ("http", "https", "h2c") and parts.hostname and not extras:
                host = parts.hostname.encode("idna").decode()  # refuses what no resolver takes
                secure = parts.scheme == "https"
                is_host = re.fullmatch(r"[\w.:%-]+", host) and not host.endswith(_SOCKET_DOMAIN)
                if is_host and parts.port != 0:
                    port = parts.port or (443 if secure else 80)
                    return cls(host, port, secure, h2c=parts.scheme == "h2c")
        raise InputError(f"{url!r} is not a server's URL; write http://HOST:PORT, with no path")

    def __str__(self) -> str:
        if self.is_unix:
            return UNIX + self.host
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def tls_name(self) -> str | None:
        """The name that a certificate must have, where that is not the host."""
        return self.found_by if self.secure else None

    @property
    def is_unix(self) -> bool:
        return self.host.startswith("/")

    @property
    def is_name(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return not self.is_unix
        return False

    @property
    def authority(self) -> str:
        """For a Host header: the name that the user wrote, even if this is one of its addresses."""
        if self.is_unix:
            return "localhost"
        named = replace(self, host=self.found_by or self.host)
        return str(named).removesuffix(":443" if self.secure else ":80")

    @property
    def url(self) -> str:
        if self.is_unix:
            return f"h2c+{self}" if self.h2c else str(self)
        return f"h2c://{self}" if self.h2c else self.http1_url

    @property
    def http1_url(self) -> str:
        """For a client that speaks only HTTP/1.1. A socket's path is spelled as a host name."""
        if self.is_unix:
            return f"http://{os.fsencode(self.host).hex('.', -30)}{_SOCKET_DOMAIN}"
        return f"{'https' if self.secure else 'http'}://{self}"


def socket_path_in(host: str) -> str | None:
    """The path that the host of an `Address.http1_url` stands for, if any."""
    if not host.endswith(_SOCKET_DOMAIN):
        return None
    return os.fsdecode(bytes.fromhex(host.removesuffix(_SOCKET_DOMAIN).replace(".", "")))


def addresses_of(name: Address) -> list[Address]:
    """IPv4 addresses if there are any, since a host with both kinds must not count twice."""
    found = socket.getaddrinfo(name.host, name.port, type=socket.SOCK_STREAM)
    entries = [entry for entry in found if entry[0] == socket.AF_INET] or found
    hosts = sorted({str(entry[4][0]) for entry in entries})
    return [replace(name, host=host, found_by=name.host) for host in hosts]


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def listen(address: Address, shared: bool = False) -> tuple[socket.socket, Address]:
    """A listening socket, and the address that it got."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(
            (address.host, address.port),
            family=family,
            backlog=BACKLOG,
            reuse_port=shared,
            dualstack_ipv6=address.host == "::",
        )
    except (OSError, OverflowError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise RunError(f"cannot listen on {address}: {cause}; choose another address") from None
    return listener, Address(address.host, listener.getsockname()[1])


def listen_together(address: Address, count: int) -> tuple[list[socket.socket], Address]:
    """Sockets on one port, among which Linux distributes the connections."""
    alone, address = listen(address)  # fails if another program has the port, even a shared one
    alone.close()
    return [listen(address, shared=True)[0] for _ in range(count)], address


def client_tls(authorities: str | None = None) -> ssl.SSLContext:
    """Verifies as curl does. From 3.13 Python would refuse the private CAs that `openssl` makes."""
    context = ssl.create_default_context(cafile=authorities)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def allow_many_sockets() -> None:
    """Each request in flight holds a socket, and the usual soft limit is only 256 or 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (hard, 10_240):  # macOS refuses its own hard limit
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
            return


def is_out_of_sockets(error: Exception) -> bool:
    """Whether a connect failed for lack of our own resources, which says nothing of the server."""
    return isinstance(error, OSError) and error.errno in _OUT_OF_SOCKETS


def describe_error(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return TIMED_OUT
    has_errno = isinstance(error, OSError) and not isinstance(error, ssl.SSLError | socket.gaierror)
    code = getattr(error, "errno", None) if has_errno else None
    if code and code > 0:
        return os.strerror(code)
    text = " ".join((str(error) or "closed").split())
    return re.sub(rf"\b[0-9a-f.]+{re.escape(_SOCKET_DOMAIN)}", "localhost", text)
