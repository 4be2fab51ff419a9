"""Watches an answer pass by, for its first token, its `usage` and its id.

It looks for keys and parses nothing. Generated text cannot pass for a key, since its quotes are
escaped. After the first token, a piece costs one append to a buffer of bounded size.
"""

import re
from typing import Final, final

TAIL: Final = 16 * 1024  # the end of an answer, in which `usage` is looked for
_OVERLAP: Final = 256  # what is looked for may lie across two pieces
_MAX_SEARCHED: Final = 4 * 1024 * 1024
# A role with empty content is no token: some servers send it before they read the prompt.
_CHUNK_TOKEN: Final = re.compile(
    rb'"(?:(?:content|text|reasoning|reasoning_content|refusal|finish_reason)" ?: ?"[^"]'
    rb'|tool_calls" ?: ?\[ ?\{|function_call" ?: ?\{)'
)
# `response.created` repeats parts of the request, so here only the event's type can tell.
_EVENT_TOKEN: Final = re.compile(
    rb'"type" ?: ?"response\.(?:[a-z_.]{1,64}\.delta|completed|incomplete)"'
)
_RESPONSE_ID: Final = re.compile(rb'"id" ?: ?"(resp_[\w-]{1,128})"')
_COUNT: Final = re.compile(rb"\s*:\s*(\d{1,9})[\s,}]")


@final
class AnswerReader:
    def __init__(self, streams: bool, responses_api: bool) -> None:
        self.awaits_token = streams
        self.response_id = ""
        self._awaits_id = responses_api
        self._token = _EVENT_TOKEN if responses_api else _CHUNK_TOKEN
        self._prompt_key = b'"input_tokens"' if responses_api else b'"prompt_tokens"'
        self._searched = 0
        self._tail = bytearray()

    def feed(self, data: bytes) -> bool:
        """Returns whether this piece has the first token."""
        tail, found = self._tail, False
        tail += data
        if (self.awaits_token or self._awaits_id) and self._searched < _MAX_SEARCHED:
            self._searched += len(data) + _OVERLAP
            start = max(0, len(tail) - len(data) - _OVERLAP)
            if self._awaits_id and (named := _RESPONSE_ID.search(tail, start)):
                self.response_id, self._awaits_id = named[1].decode(), False
            if self.awaits_token and self._token.search(tail, start):
                self.awaits_token, found = False, True
        if len(tail) > 2 * TAIL:
            del tail[:-TAIL]
        return found

    def usage(self) -> tuple[int, int]:
        """The prompt's tokens, and the cached ones among them. -1 stands for unknown."""
        prompt, cached = self._last(self._prompt_key), self._last(b'"cached_tokens"')
        if cached < 0:  # llama.cpp adds `timings`, even to a stream that asks for no usage
            cached, computed = self._last(b'"cache_n"'), self._last(b'"prompt_n"')
            if prompt < 0 <= min(cached, computed):
                prompt = cached + computed
        return prompt, cached if cached <= prompt else -1

    def _last(self, key: bytes) -> int:
        at = self._tail.rfind(key)
        count = None if at < 0 else _COUNT.match(self._tail, at + len(key))
        return -1 if count is None else int(count[1])
