"""The answer to `GET /v1/models`, and the error for a model that it lacks."""

import json
from collections.abc import Iterable
from typing import Any, Final, NamedTuple

from pydantic_core import from_json

MODELS_PATH: Final = "/v1/models"
MAX_LIST_BYTES: Final = 1024 * 1024
MAX_MODELS: Final = 2048
_ANSWER_TO_ANY_NAME: Final = ("llamacpp", "sglang")  # as they call themselves in `owned_by`
# It does not repeat the name, which is the client's text.
NOT_FOUND: Final = json.dumps(
    {
        "error": {
            "message": f"No server has this model. GET {MODELS_PATH} lists those that exist.",
            "type": "invalid_request_error",
            "param": "model",
            "code": "model_not_found",
        }
    }
).encode()


class ModelList(NamedTuple):
    entries: dict[str, bytes]  # as JSON, by id
    names: frozenset[str]  # with the aliases
    any_name: bool  # the server also answers to names that it does not list


def read_models(body: bytes) -> ModelList | None:
    """None if it is no list of models, or too long a one."""
    try:
        page = from_json(body, allow_inf_nan=False) if len(body) <= MAX_LIST_BYTES else None
    except ValueError:
        return None
    data = page.get("data") if isinstance(page, dict) else None
    if not isinstance(data, list) or len(data) > MAX_MODELS:
        return None
    if not all(isinstance(each, dict) and isinstance(each.get("id"), str) for each in data):
        return None
    return ModelList(
        {each["id"]: json.dumps(each).encode() for each in data},
        frozenset(name for each in data for name in _names(each)),
        any(each.get("owned_by") in _ANSWER_TO_ANY_NAME for each in data),
    )


def union(lists: Iterable[ModelList]) -> bytes:
    entries: dict[str, bytes] = {}
    for each in lists:
        entries.update(each.entries)
    return b'{"object": "list", "data": [%b]}' % b", ".join(entries[n] for n in sorted(entries))


def _names(entry: dict[str, Any]) -> list[str]:
    aliases = entry.get("aliases")
    given = [each for each in aliases if isinstance(each, str)] if isinstance(aliases, list) else []
    return [entry["id"], entry["id"].removesuffix(":latest"), *given]  # Ollama's default tag
