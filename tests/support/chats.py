"""Small scenarios with batching servers."""

import json

from lagwise.study import BUNDLED, open_study


def chat_study(policy="llm", seed=1, **chats):
    settings = {f"workload.chats.{key}": value for key, value in chats.items()}
    return open_study(BUNDLED["llm"], settings, policy, seed)


def constant(number):
    return {"dist": "constant", "value": number}


def request(milliseconds, tokens, blocks=(), output=1):
    fields = ("timestamp", "input_length", "output_length", "hash_ids")
    return dict(zip(fields, (milliseconds, tokens, output, list(blocks)), strict=True))


def traced(folder, requests, servers=1, **tables):
    """A scenario that plays these requests."""
    path = folder / "prompts.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in requests))
    return {
        "servers": [{"discipline": "batching", "count": servers}],
        "feedback": {"source": "response"},
        "workload": {"trace": {"path": str(path)}},
        **tables,
    }
