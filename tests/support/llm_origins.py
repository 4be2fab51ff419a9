"""Scripted servers of the OpenAI API, and requests for them."""

import json

from tests.support.wire import Origin, request, response

CHAT = "POST /v1/chat/completions"
STREAM_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
STREAM_HEAD += b"Transfer-Encoding: chunked\r\n\r\n"
STREAM_END = b"0\r\n\r\n"


def chat_body(text="hello", model="m", **more):
    messages = [{"role": "user", "content": text}]
    return json.dumps({"model": model, "messages": messages, **more}).encode()


def chat(text="hello", model="m", *fields, **more):
    return request(CHAT, *fields, body=chat_body(text, model, **more))


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def event(**data):
    return chunk(b"data: %b\n\n" % json.dumps(data).encode())


def listing(*names, **more):
    return response(body=json.dumps({"data": [{"id": name, **more} for name in names]}).encode())


class LlmOrigin(Origin):
    """`models` answers GET /v1/models as `answer` does all else. Only POSTs are kept in `seen`."""

    def __init__(self, models=None, answer=None, port=0):
        self.models = models or listing("m")
        self.latest = None  # the connection of the latest POST
        super().__init__(answer, port=port)

    def _answer_all(self, wire):
        while asked := wire.request():
            answer = self.models if asked.target == b"/v1/models" else response("404 Not Found")
            if asked.method == "POST":
                answer, self.latest = self.answer, wire
                self.seen.append(asked)
            answer = answer(asked) if callable(answer) else answer
            if answer is None:
                return
            wire.send(answer)
        wire.ended = True
