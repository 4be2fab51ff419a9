"""Reads the bodies of OpenAI requests as a server does: it refuses what it cannot serve."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lagwise_workers.llm import tokenizer

DEFAULT_OUTPUT_TOKENS = 16
MAX_CONTEXT_TOKENS = 2**21  # of the prompt and the output together
_OUTPUT_LIMITS = ("max_completion_tokens", "max_output_tokens", "max_tokens")

Body = dict[str, Any]
PromptReader = Callable[[Body], bytes]


class ApiError(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        param: str | None = None,
        code: str | None = None,
        fields: dict[str, str] | None = None,
    ) -> None:
        self.fields = fields or {}  # of the response's header
        kind = "invalid_request_error" if status < 500 else "server_error"
        self.status = status
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


@dataclass(frozen=True, slots=True)
class Generation:
    """What a request asks for."""

    model: str
    prompt: bytes
    output_tokens: int
    streams: bool
    streams_usage: bool


def parse_body(data: bytes) -> Body:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(data), dict):
            return body
    raise ApiError(400, "the body must be a JSON object")


def read_model(body: Body, models: Sequence[str]) -> str:
    """As in vLLM, a request may leave the model out."""
    model: str = _optional(body, "model", str, "text") or models[0]
    if model not in models:
        raise ApiError(
            404, f"The model `{model[:200]}` does not exist.", "model", "model_not_found"
        )
    return model


def read_generation(body: Body, models: Sequence[str], read_prompt: PromptReader) -> Generation:
    model, prompt, output_tokens = read_model(body, models), read_prompt(body), _output_tokens(body)
    if not prompt:
        raise ApiError(400, "the prompt is empty")
    if (tokens := tokenizer.count(prompt) + output_tokens) > MAX_CONTEXT_TOKENS:
        raise ApiError(
            400,
            f"the prompt and the output may have {MAX_CONTEXT_TOKENS} tokens, not {tokens}",
            code="context_length_exceeded",
        )
    if _optional(body, "n", int, "a whole number") not in (None, 1):
        raise ApiError(400, "n must be 1: this server makes one choice", "n")
    streams = _optional(body, "stream", bool, "true or false")
    options = _optional(body, "stream_options", dict, "an object") or {}
    usage = _optional(options, "include_usage", bool, "true or false")
    return Generation(model, prompt, output_tokens, bool(streams), bool(usage))


def chat_prompt(body: Body) -> bytes:
    return tokenizer.encode("".join([*_tools(body), *_messages(body, "messages")]))


def completion_prompt(body: Body) -> bytes:
    prompt = body.get("prompt")
    if isinstance(prompt, list) and len(prompt) == 1 and isinstance(prompt[0], str | list):
        prompt = prompt[0]
    if isinstance(prompt, str):
        return tokenizer.encode(prompt)
    if isinstance(prompt, list) and all(
        type(each) is int and 0 <= each <= tokenizer.MAX_TOKEN_ID for each in prompt
    ):
        return tokenizer.from_ids(prompt)
    raise ApiError(400, "prompt must be one text, or one list of 32-bit token ids", "prompt")


def response_prompt(body: Body) -> bytes:
    if body.get("previous_response_id") is not None:
        raise ApiError(400, "this server stores no responses", "previous_response_id")
    instructions = _optional(body, "instructions", str, "text") or ""
    texts = [body["input"]] if isinstance(body.get("input"), str) else _messages(body, "input")
    return tokenizer.encode("".join([*_tools(body), instructions, *texts]))


def _output_tokens(body: Body) -> int:
    for key in _OUTPUT_LIMITS:
        limit: int | None = _optional(body, key, int, "a whole number")
        if limit is not None:
            if limit < 1:
                raise ApiError(400, f"{key} must be at least 1", key)
            return limit
    return DEFAULT_OUTPUT_TOKENS


def _tools(body: Body) -> Iterator[str]:
    return map(_as_text, _optional(body, "tools", list, "a list") or [])


def _messages(body: Body, key: str) -> Iterator[str]:
    messages = body.get(key)
    if not isinstance(messages, list) or not all(isinstance(each, dict) for each in messages):
        raise ApiError(400, f"{key} must be a list of messages", key)
    for message in messages:
        content = message.get("content")
        if "role" not in message:  # an item of the Responses API, such as a function's output
            yield _as_text(message)
        elif isinstance(content, str):
            yield content
        elif isinstance(content, list):
            yield from map(_part, content)
        elif content is not None:
            raise ApiError(400, "a message's content must be text or a list of parts", key)
        yield from map(_as_text, _optional(message, "tool_calls", list, "a list") or [])


def _part(part: object) -> str:
    text = part.get("text") if isinstance(part, dict) else None
    return text if isinstance(text, str) else _as_text(part)


def _as_text(value: object) -> str:
    """The same text however a router has ordered and spaced the JSON."""
    try:
        return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    except RecursionError:
        raise ApiError(400, "the body is nested too deep") from None


def _optional(body: Body, key: str, kind: type, wanted: str) -> Any:
    value = body.get(key)
    if value is not None and type(value) is not kind:
        raise ApiError(400, f"{key} must be {wanted}", key)
    return value
