"""The answers of the three OpenAI endpoints, whole or as server-sent events."""

import json
import secrets
import time
from typing import Any

from lagwise_balancer.protocol.headers import SOJOURN_FIELD
from lagwise_workers.llm import tokenizer
from lagwise_workers.llm.requests import Generation
from lagwise_workers.llm.server import Completion

TOKEN_TEXT = " tok"  # every output token; the tokenizer reads it as one
_DONE = b"data: [DONE]\n\n"

Fields = dict[str, Any]


class Reply:
    """A stream is `opening`, then `delta` for each group of tokens, then `closing`."""

    ID_PREFIX = ""

    def __init__(self, asked: Generation) -> None:
        self.id = self.ID_PREFIX + secrets.token_hex(12)
        self.created = int(time.time())
        self.model = asked.model
        self.prompt_tokens = tokenizer.count(asked.prompt)
        self.output_tokens = asked.output_tokens
        self.streams_usage = asked.streams_usage

    def whole(self, done: Completion) -> Fields:
        raise NotImplementedError

    def opening(self) -> bytes:
        return b""

    def delta(self, tokens: int) -> bytes:
        raise NotImplementedError

    def closing(self, done: Completion) -> bytes:
        raise NotImplementedError


class CompletionReply(Reply):
    ID_PREFIX, WHOLE, CHUNK = "cmpl-", "text_completion", "text_completion"

    def __init__(self, asked: Generation) -> None:
        super().__init__(asked)
        # Encoding JSON for each group of tokens would cost more than the model does.
        self._before, _, self._after = self._chunk(self._text("@")).rpartition(b"@")

    def whole(self, done: Completion) -> Fields:
        choice = self._choice(self._whole_text(TOKEN_TEXT * self.output_tokens), "length")
        return self._object(self.WHOLE, [choice]) | {"usage": self._usage(done)}

    def delta(self, tokens: int) -> bytes:
        return self._before + TOKEN_TEXT.encode() * tokens + self._after

    def closing(self, done: Completion) -> bytes:
        last = self._chunk(self._text(""), "length")
        if self.streams_usage:
            last += event(self._object(self.CHUNK, []) | {"usage": self._usage(done)})
        return last + _DONE

    def _text(self, text: str) -> Fields:
        return {"text": text}

    def _whole_text(self, text: str) -> Fields:
        return {"text": text}

    def _chunk(self, content: Fields, finish_reason: str | None = None) -> bytes:
        return event(self._object(self.CHUNK, [self._choice(content, finish_reason)]))

    def _choice(self, content: Fields, finish_reason: str | None) -> Fields:
        return {"index": 0, **content, "logprobs": None, "finish_reason": finish_reason}

    def _object(self, kind: str, choices: list[Fields]) -> Fields:
        return {
            "id": self.id,
            "object": kind,
            "created": self.created,
            "model": self.model,
            "choices": choices,
        }

    def _usage(self, done: Completion) -> Fields:
        return {
            "prompt_tokens": self.prompt_tokens,
            "completion_tokens": self.output_tokens,
            "total_tokens": self.prompt_tokens + self.output_tokens,
            SOJOURN_FIELD: done.sojourn,
            "prompt_tokens_details": {"cached_tokens": done.cached_tokens},
        }


class ChatReply(CompletionReply):
    ID_PREFIX, WHOLE, CHUNK = "chatcmpl-", "chat.completion", "chat.completion.chunk"

    def opening(self) -> bytes:
        return self._chunk({"delta": {"role": "assistant", "content": ""}})

    def _text(self, text: str) -> Fields:
        return {"delta": {"content": text}}

    def _whole_text(self, text: str) -> Fields:
        return {"message": {"role": "assistant", "content": text}}


class ResponseReply(Reply):
    ID_PREFIX = "resp_"

    def __init__(self, asked: Generation) -> None:
        super().__init__(asked)
        self._events = 0
        self._item_id = self.id.replace(self.ID_PREFIX, "msg_")
        self._place = {"item_id": self._item_id, "output_index": 0, "content_index": 0}

    def whole(self, done: Completion) -> Fields:
        usage = {
            "input_tokens": self.prompt_tokens,
            "input_tokens_details": {
                "cached_tokens": done.cached_tokens,
                "cache_write_tokens": 0,  # the tokens that are billed as such
            },
            "output_tokens": self.output_tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": self.prompt_tokens + self.output_tokens,
            SOJOURN_FIELD: done.sojourn,
        }
        item = self._item("completed", [self._part(self.output_tokens)])
        return self._response("completed", [item]) | {"usage": usage}

    def opening(self) -> bytes:
        started = self._response("in_progress", [])
        return (
            self._event("created", response=started)
            + self._event("in_progress", response=started)
            + self._event("output_item.added", output_index=0, item=self._item("in_progress", []))
            + self._event("content_part.added", **self._place, part=self._part(0))
        )

    def delta(self, tokens: int) -> bytes:
        text = TOKEN_TEXT * tokens
        return self._event("output_text.delta", **self._place, delta=text, logprobs=[])

    def closing(self, done: Completion) -> bytes:
        response = self.whole(done)
        item = response["output"][0]
        part = item["content"][0]
        return (
            self._event("output_text.done", **self._place, text=part["text"], logprobs=[])
            + self._event("content_part.done", **self._place, part=part)
            + self._event("output_item.done", output_index=0, item=item)
            + self._event("completed", response=response)
        )

    def _event(self, name: str, **fields: object) -> bytes:
        kind, number = f"response.{name}", self._events
        self._events += 1
        data = event({"type": kind, "sequence_number": number, **fields})
        return f"event: {kind}\n".encode() + data

    def _response(self, status: str, output: list[Fields]) -> Fields:
        return {
            "id": self.id,
            "object": "response",
            "created_at": self.created,
            "model": self.model,
            "status": status,
            "output": output,
            "parallel_tool_calls": True,
            "tool_choice": "auto",
            "tools": [],
        }

    def _item(self, status: str, content: list[Fields]) -> Fields:
        return {
            "id": self._item_id,
            "type": "message",
            "role": "assistant",
            "status": status,
            "content": content,
        }

    def _part(self, tokens: int) -> Fields:
        return {"type": "output_text", "text": TOKEN_TEXT * tokens, "annotations": []}


def event(fields: Fields) -> bytes:
    return b"data: %b\n\n" % json.dumps(fields, separators=(",", ":")).encode()
