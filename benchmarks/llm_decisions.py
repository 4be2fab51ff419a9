"""The time that `llm` takes for a long prompt, and its memory over a million distinct prompts.

The time covers parsing the body, hashing it, choosing, and updating a full picture of the cache.
The memory is that of two real replicas that are peers, of which one gets all the requests.
"""

import argparse
import json
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

from benchmarks import harness
from lagwise.study import open_study
from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.model import prompts
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.policies.registry import build_picker
from lagwise_balancer.protocol.openai.requests import CHAT, read_request

BODY_BYTES = 100_000
POOLS = (8, 64)
DECISIONS = 2000
MAX_MILLISECONDS = 1.0
MAX_GROWTH = 1.05  # of the memory, from the first fifth of the prompts to the end
WORDS = ("the", "of", "a", "request", "server", "cache", "prompt", "tokens", "naïve", '"it"\n')
# Each prompt has four blocks, and begins with a number that no other has.
WRK_SCRIPT = """
local count, filler = 0, string.rep("word ", 420)
function init(args) run = args[1] end
function request()
  count = count + 1
  local text = run .. " " .. count .. " " .. filler
  local body = '{"model": "m", "messages": [{"role": "user", "content": "' .. text .. '"}]}'
  return wrk.format("POST", "/v1/chat/completions", {["Content-Type"] = "application/json"}, body)
end
"""


def chat(messages: int) -> bytes:
    rng, roles = random.Random(1), ("user", "assistant")
    texts = (" ".join(rng.choices(WORDS, k=BODY_BYTES // messages // 6)) for _ in range(messages))
    turns = [{"role": roles[place % 2], "content": text} for place, text in enumerate(texts)]
    return json.dumps({"model": "m", "stream": True, "messages": turns}).encode()


def decision_milliseconds(body: bytes, servers: int) -> list[float]:
    study = open_study(Path("llm"), {"servers.count": servers}, "llm", 1)
    picker, times = build_picker(study.policies[0], study.system, 1), []
    for number in range(3 * DECISIONS):  # the first two thirds fill the pictures
        distinct = body.replace(b'"content": "', b'"content": "%d ' % number, 1)
        start = time.perf_counter()
        steps = read_request(CHAT, [distinct], b"key")
        try:
            while True:
                next(steps)
        except StopIteration as end:
            job = LlmJob(number, 0.0, end.value.prompt, 1)
        server = picker.choose(float(number), job)
        ticket = picker.send(server, float(number))
        times.append(1e3 * (time.perf_counter() - start))
        picker.on_prompt_report(prompts.ended(server, ticket, -1, -1), float(number))
    return times[-DECISIONS:]


def is_quick() -> bool:
    medians = []
    for messages in (1, 100):
        body = chat(messages)
        print(f"{len(body) // 1000} kB, messages: {messages}")
        for servers in POOLS:
            times = decision_milliseconds(body, servers)
            medians.append(statistics.median(times))
            tail = statistics.quantiles(times, n=100)[-1]
            print(f"  {servers} servers: median {medians[-1]:.2f} ms, p99 {tail:.2f} ms")
    return max(medians) <= MAX_MILLISECONDS


def metric(admin: int, name: str) -> float:
    with urlopen(f"http://127.0.0.1:{admin}/metrics") as answer:
        samples = re.findall(rf"^lagwise_llm_{name}\S* (\S+)", answer.read().decode(), re.M)
    return sum(map(float, samples))


def is_flat(total: int) -> bool:
    ports, admins = harness.free_ports(POOLS[0]), harness.free_ports(2)
    options = ["--policy=llm", *(f"--peer=http://127.0.0.1:{each}" for each in admins)]
    with ExitStack() as running:
        script = Path(running.enter_context(tempfile.TemporaryDirectory()), "prompts.lua")
        script.write_text(WRK_SCRIPT)
        running.enter_context(harness.backends(ports))
        replicas = [
            running.enter_context(harness.lagwise(ports, *options, cores=cores, admin=admin))
            for admin, cores in zip(admins, (harness.PROXY_CORE, harness.OTHER_CORES), strict=True)
        ]
        sizes, read = [], 0
        for fifth in range(1, 6):
            while read < total * fifth // 5:
                load = ["wrk", "-t1", "-c32", "-d3s", f"-s{script}", replicas[0].url, str(read)]
                command = harness.pinned(harness.OTHER_CORES, *load)
                report = subprocess.check_output(command, text=True)
                read += int(re.findall(r"(\d+) requests in", report)[0])
            if metric(admins[0], "routed_by_load_total") or not metric(admins[1], "picture_tokens"):
                sys.exit("the prompts were not read, or did not reach the peer")
            sizes.append([replica.megabytes() for replica in replicas])
            print(f"{read:,} prompts: {sizes[-1][0]:.1f} MB, its peer {sizes[-1][1]:.1f} MB")
    return all(last <= MAX_GROWTH * first for first, last in zip(sizes[0], sizes[-1], strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prompts", type=int, default=1_000_000)
    total = parser.parse_args().prompts
    print(f"core {'compiled' if is_compiled() else 'interpreted'}")
    held = [is_quick(), is_flat(total)]
    print("all targets met" if all(held) else "MISSED")
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
