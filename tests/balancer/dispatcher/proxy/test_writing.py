"""Writes that wait for the end of the event loop's turn."""

import asyncio
import socket
from types import SimpleNamespace

from lagwise_balancer.dispatcher.proxy.writing import BUSY_FROM, MAX_BATCH, WriteBatch, Writer
from tests.support.processes import wait_until
from tests.support.wire import request, response


def test_writes_wait_only_under_load_and_keep_their_order():
    async def play():
        batch, written = WriteBatch(), []
        writers = [Writer(batch) for _ in range(MAX_BATCH + 1)]
        for writer in writers:
            writer.attach(SimpleNamespace(write=written.append))
        writers[0].write_soon(b"idle")
        batch.busy = True
        writers[0].write_soon(b"first")
        assert written == [b"idle"]
        writers[0].write(b"second")
        writers[1].write_soon(b"lost")
        writers[1].discard()
        await asyncio.sleep(0)
        assert written == [b"idle", b"first", b"second"]
        for writer in writers:
            writer.write_soon(b"one of many")
        assert len(written) == 3 + MAX_BATCH
        await asyncio.sleep(0)
        assert len(written) == 3 + MAX_BATCH + 1

    asyncio.run(play())


def test_a_busy_proxy_answers_all_before_it_closes(origin, serve):
    def script(wire):
        while asked := wire.request():
            if asked.target == b"/never":
                waiting.append(wire)
            else:
                wire.send(response(body=asked.target))

    waiting = []
    proxy = serve(origin(script=script), queue__limit="off")
    for _ in range(BUSY_FROM):
        proxy.connect().send(request("GET /never"))
    wait_until(lambda: len(waiting) == BUSY_FROM)
    closing, half_closing, malformed = (proxy.connect() for _ in range(3))
    two = request("GET /1") + request("GET /2")
    closing.send(two + request("GET /3", "Connection: close"))
    half_closing.send(two)
    half_closing.socket.shutdown(socket.SHUT_WR)
    malformed.send(two + b"?\r\n")
    assert [closing.response().body for _ in range(3)] == [b"/1", b"/2", b"/3"]
    assert [half_closing.response().body for _ in range(2)] == [b"/1", b"/2"]
    assert [malformed.response().status for _ in range(3)] == [200, 200, 400]
    assert closing.rest() == half_closing.rest() == malformed.rest() == b""
