"""Scripted servers of a language model whose gauges and prefills a test controls, and chats."""

import json
import random
import threading

from tests.support.wire import TIMEOUT, Origin, request, response

MODELS = json.dumps({"data": [{"id": "m"}]}).encode()
USAGE = {"prompt_tokens": 1000, "prompt_tokens_details": {"cached_tokens": 30}}
STREAM = b'data: {"choices":[{"delta":{"content":"Hi"}}]}\n\ndata: %b\n\ndata: [DONE]\n\n' % (
    json.dumps({"choices": [], "usage": USAGE}).encode()
)


class GaugedServer(Origin):
    """It has no /metrics while `page` is None, and answers chats while `prefills` is set."""

    def __init__(self, page=None):
        self.page = page
        self.prefills = threading.Event()
        self.prefills.set()
        super().__init__(self._answer)

    def polls(self):
        return sum(each.target == b"/metrics" for each in self.seen)

    def close(self):
        self.prefills.set()
        super().close()

    def _answer(self, asked):
        if asked.target == b"/v1/models":
            return response(body=MODELS)
        if asked.method == "GET":
            page = self.page
            return response("404 Not Found") if page is None else response(body=page.encode())
        self.prefills.wait(TIMEOUT)
        named = f"Served-By: {self.name}"
        if asked.target == b"/v1/responses":
            made = {"id": f"resp_{self.port}_{len(self.seen)}"}
            return response("200 OK", named, body=json.dumps(made).encode())
        return response("200 OK", "Content-Type: text/event-stream", named, body=STREAM)


def words(seed, blocks):
    """Text that fills so many blocks of 512 bytes."""
    return random.Random(seed).randbytes(256 * blocks).hex()


def chat_body(*turns, model="m", **more):
    messages = [{"role": "user", "content": text} for text in turns]
    return json.dumps({"model": model, "messages": messages, "stream": True, **more}).encode()


def chat(*turns, prefix="", **more):
    line, body = f"POST {prefix}/v1/chat/completions", chat_body(*turns, **more)
    return request(line, "Content-Type: application/json", body=body)
