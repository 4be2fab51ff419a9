"""Hosts in network namespaces of their own, on a switch in another. Nothing leads out of them."""

import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.processes import wait_until
from tests.support.programs import background, lacking, program, run

_LIBC = ctypes.CDLL(None, use_errno=True)


class Network(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self._names = {}
        self._hosts = 0

    def __enter__(self):
        if sys.platform != "linux" or os.geteuid() != 0:
            lacking("root on Linux, for network namespaces")
        if subprocess.run([program("unshare"), "--net", "--mount", "true"]).returncode:
            lacking("the right to make namespaces")
        self.switch = self.namespace("switch")
        self.ip("link add lan up type bridge")
        self.set_names()
        return self

    def namespace(self, name):
        namespace = f"lagwise-{os.getpid()}-{name}"
        run("ip", "netns", "add", namespace)
        self.callback(run, "ip", "netns", "delete", namespace)
        return namespace

    def ip(self, command, namespace=None):
        run("ip", "-n", namespace or self.switch, *command.split())

    def host(self, delay_ms=0):
        self._hosts += 1
        return Host(self, self._hosts, delay_ms)

    def set_names(self, **hosts_by_name):
        self._names |= hosts_by_name
        lines = [f"{host.ip} {name}\n" for name, hosts in self._names.items() for host in hosts]
        (self.folder / "hosts.new").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (self.folder / "hosts.new").replace(self.folder / "hosts")


class Host:
    """Its processes see an /etc of their own, in which names come from the network's hosts file."""

    def __init__(self, network, number, delay_ms):
        self.ip = f"10.77.0.{number}"
        self.etc = network.folder / f"etc{number}"
        self._network, self._port = network, f"port{number}"
        self._namespace = network.namespace(number)
        network.ip(f"link add {self._port} up type veth peer name eth0 netns {self._namespace}")
        for command in (f"addr add {self.ip}/24 dev eth0", "link set eth0 up", "link set lo up"):
            network.ip(command, self._namespace)
        bridge = self._delay_line(number, delay_ms) if delay_ms else "lan"
        network.ip(f"link set {self._port} master {bridge}")

        self.etc.mkdir()
        (self.etc / "hosts").symlink_to(network.folder / "hosts")
        (self.etc / "nsswitch.conf").write_text("hosts: files\n")
        (self.etc / "host.conf").write_text("multi on\n")
        for name in ("passwd", "ld.so.cache"):
            shutil.copy(Path("/etc", name), self.etc)

    def place(self, source, path):
        """Copies a file or folder to a path under the host's /etc."""
        target = self.etc / Path(path).relative_to("/etc")
        target.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, target)

    def start(self, name, *args, **options):
        within = [
            "netns",
            "exec",
            self._namespace,
            "sh",
            "-c",
            'mount --bind "$0" /etc && exec "$@"',
        ]
        command = background("ip", *within, self.etc, program(name), *args, cwd=self.etc, **options)
        return self._network.enter_context(command)

    def set_link(self, state):
        self._network.ip(f"link set {self._port} {state}")

    @contextmanager
    def entered(self):
        """Sockets that this thread opens meanwhile are the host's."""
        with (
            Path("/proc/thread-self/ns/net").open() as home,
            Path("/run/netns", self._namespace).open() as there,
        ):
            assert _LIBC.setns(there.fileno(), 0) == 0
            try:
                yield
            finally:
                assert _LIBC.setns(home.fileno(), 0) == 0

    def _delay_line(self, number, delay_ms):
        """A wire that holds each frame back, both ways. Unlike netem it needs no kernel module."""
        network, plug = self._network, self._network.folder / f"vde{number}"
        near, far, bridge = f"near{number}", f"far{number}", f"br{number}"
        network.ip(f"link add {bridge} up type bridge")
        for tap, master in ((near, bridge), (far, "lan")):
            network.ip(f"tuntap add {tap} mode tap")
            network.ip(f"link set {tap} up master {master}")

        def keep(name, *args):
            command = ("netns", "exec", network.switch, program(name), *args)
            network.enter_context(background("ip", *command, stdin=subprocess.PIPE))

        keep("vde_switch", "--hub", "--tap", near, "--sock", plug)
        wait_until((plug / "ctl").exists)
        keep("wirefilter", "-v", f"{plug}:tap://{far}", "-d", delay_ms)
        return bridge
