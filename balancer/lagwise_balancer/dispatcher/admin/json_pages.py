"""Answers in JSON whose lists are too long to be written without a pause."""

import json
from collections.abc import Iterator

from aiohttp import web

from lagwise_balancer.common.slicing import in_slices


async def json_page(content: dict[str, object] | Iterator[object]) -> web.Response:
    """As `web.json_response`. An iterator, alone or as a value, stands for a list."""
    if isinstance(content, dict):
        members = [f"{json.dumps(key)}: {await _text_of(each)}" for key, each in content.items()]
        return web.json_response(text=f"{{{', '.join(members)}}}")
    return web.json_response(text=await _text_of(content))


async def _text_of(value: object) -> str:
    if isinstance(value, Iterator):
        return f"[{', '.join([json.dumps(each) async for each in in_slices(value)])}]"
    return json.dumps(value)
