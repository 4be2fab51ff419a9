"""Reads the body of a request into a `Prompt`, in the order in which chat templates render it.

So a later turn of a chat extends the blocks of the turn before, as it does in the server's cache.
"""

from typing import Any, Final, NamedTuple

from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.protocol.openai.blocks import BLOCK_TOKENS, TOKEN_BYTES, BlockWriter
from lagwise_balancer.protocol.openai.sliced_json import ONE_STEP, SLICE, Steps, parse

CHAT: Final = "chat"
COMPLETIONS: Final = "completions"
RESPONSES: Final = "responses"
OTHER: Final = "other"  # only its model is read
MAX_NAME: Final = 1024  # characters of a model, a salt or an id; the rest is ignored
MAX_ROLE: Final = 64
_APIS: Final = {
    b"completions": COMPLETIONS,
    b"responses": RESPONSES,
    **dict.fromkeys(
        b"embeddings messages count_tokens rerank score classify pooling tokenize detokenize "
        b"speech generations".split(),
        OTHER,
    ),
}
_TEXT_KEYS: Final = ("text", "refusal")
_MEDIA_KEYS: Final = (
    *("image_url", "video_url", "audio_url", "input_audio", "image_embeds", "file"),
    *("url", "data", "file_data", "file_url", "file_id"),
)


class Reading(NamedTuple):
    model: str  # empty if it names none, as is the next
    previous_response: str
    prompt: Prompt | None


UNREAD: Final = Reading("", "", None)


def api_of(path: bytes) -> str | None:
    """Of a POST. It goes by the path's end, since servers are mounted under any prefix."""
    path = path.rstrip(b"/")
    return CHAT if path.endswith(b"/chat/completions") else _APIS.get(path.rpartition(b"/")[2])


def read_request(api: str, pieces: list[bytes], key: bytes) -> Steps[Reading]:
    """Never raises: the server is the judge of a request that cannot be read."""
    body = b"".join(pieces)
    if len(body) > ONE_STEP:
        yield
    try:
        request = yield from parse(body)
    except ValueError:
        return UNREAD
    if not isinstance(request, dict):
        return UNREAD
    model = _name(request.get("model"))
    previous = _name(request.get("previous_response_id")) if api == RESPONSES else ""
    if api == OTHER:
        return Reading(model, "", None)
    writer = BlockWriter(key, len(body) <= ONE_STEP)
    for name in (model, _name(request.get("cache_salt")), previous):
        writer.separate_by(name)
    try:
        if api == COMPLETIONS:
            yield from _write_completion(writer, request.get("prompt"))
        else:
            yield from _write_chat(writer, request, api)
    except (ValueError, RuntimeError):  # the latter if it is nested too deep to encode
        return Reading(model, previous, None)
    writer.end_chain()
    tokens, streams = max(1, writer.size // TOKEN_BYTES), request.get("stream") is True
    return Reading(model, previous, Prompt(tokens, writer.blocks, BLOCK_TOKENS, streams))


def _name(given: object) -> str:
    return given[:MAX_NAME] if isinstance(given, str) else ""


def _write_completion(writer: BlockWriter, given: Any) -> Steps[None]:
    """A batch has the blocks of its first prompt, and the tokens of all."""
    is_batch = isinstance(given, list) and given and isinstance(given[0], str | list)
    for place, prompt in enumerate(given if is_batch else [given]):
        if isinstance(prompt, str):
            yield from writer.add_text(prompt)
        elif isinstance(prompt, list):
            yield from writer.add_ids(prompt)
        else:
            raise ValueError("no prompt")
        if place == 0:
            writer.end_chain()


def _write_chat(writer: BlockWriter, request: dict[str, Any], api: str) -> Steps[None]:
    messages = request.get("messages" if api == CHAT else "input")
    if api == RESPONSES and isinstance(messages, str):
        messages = [{"role": "user", "content": messages}]
    if not isinstance(messages, list):
        raise ValueError("no messages")
    if api == RESPONSES and request.get("instructions"):
        messages.insert(0, {"role": "system", "content": request["instructions"]})
    first = messages[0] if messages else None
    system = int(isinstance(first, dict) and first.get("role") in ("system", "developer"))
    yield from _write_messages(writer, messages[:system])
    for name in ("tools", "functions", "documents"):
        if request.get(name):
            yield from writer.add_json(request[name])
    yield from _write_messages(writer, messages[system:])


def _write_messages(writer: BlockWriter, messages: list[Any]) -> Steps[None]:
    if writer.small and (plain := _plain_chat(messages)):
        writer.add(plain.encode())
        return
    for message in messages:
        if not isinstance(message, dict):
            raise ValueError("no message")
        role, content = message.get("role"), message.get("content")
        if not isinstance(role, str):
            yield from _write_item(writer, message)
        elif isinstance(content, str) and len(content) <= SLICE:
            writer.add(f"\n<{role[:MAX_ROLE]}>\n{content}".encode())
        else:
            writer.add(f"\n<{role[:MAX_ROLE]}>\n".encode())
            yield from _write_content(writer, content)
        if calls := message.get("tool_calls") or message.get("function_call"):
            yield from writer.add_json(calls)
        if writer.is_due():
            yield from writer.flush()


def _plain_chat(messages: list[Any]) -> str:
    """A quicker way to the same text, if each message is only a role and a string. Else empty."""
    try:
        pieces = [
            f"\n<{role}>\n{content}"
            for each in messages
            if len(each) == 2
            and type(role := each["role"]) is type(content := each["content"]) is str
            and len(role) <= MAX_ROLE
        ]
    except (KeyError, TypeError):
        return ""
    return "".join(pieces) if len(pieces) == len(messages) else ""


def _write_item(writer: BlockWriter, item: dict[str, Any]) -> Steps[None]:
    """An item of the Responses API that is no message, such as a call of a tool or its result."""
    writer.add(b"\n")
    if "output" in item:
        yield from _write_content(writer, item["output"])
    elif "result" in item and item.get("type") == "image_generation_call":
        yield from writer.add_media(_source(item["result"]))
    elif item.get("type") != "reasoning":  # templates leave out that of earlier turns
        yield from writer.add_json(item)


def _write_content(writer: BlockWriter, content: Any) -> Steps[None]:
    for part in content if isinstance(content, list) else [content]:
        if isinstance(text := _first_of(part, _TEXT_KEYS), str):
            yield from writer.add_text(text)
        elif source := _source(part):
            yield from writer.add_media(source)
        elif content is not None:
            yield from writer.add_json(part)
        if writer.is_due():
            yield from writer.flush()


def _source(part: Any) -> str:
    """The address or the inline data of an image, a sound or a file."""
    source = _first_of(_first_of(part, _MEDIA_KEYS), _MEDIA_KEYS)
    return source if isinstance(source, str) else ""


def _first_of(part: Any, keys: tuple[str, ...]) -> Any:
    if not isinstance(part, dict):
        return part
    for key in keys:
        if part.get(key) is not None:
            return part[key]
    return None
