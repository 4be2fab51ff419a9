"""Clients and backends for the tests of `hash` and of sticky cookies."""

from lagwise_balancer.dispatcher.journal.replay import replay
from tests.support.wire import request

UPGRADE = ("Connection: Upgrade", "Upgrade: websocket")


def served(client, *fields, line="GET /"):
    return client.ask(request(line, *fields)).body.decode()


def left_waiting(proxy, *fields):
    client = proxy.connect()
    client.send(request("GET /wait", *fields))
    return client


def replays(proxy, journal):
    proxy.stop()
    replayed = replay(journal)
    assert replayed.matches == replayed.decisions
    return replayed.decisions


def accept(wire):
    wire.request()
    wire.send(b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
    wire.rest()


def upgraded(proxy, *fields):
    client = proxy.connect()
    client.send(request("GET /", *fields, *UPGRADE))
    return client.until(b"\r\n\r\n").decode()
