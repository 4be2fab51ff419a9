"""The rivals' best settings for each case of `llm_routers`, by the number of replicas.

They were chosen on other requests than those reported: `--seed 101`, and `--skip 9000` for the
trace. To try others, use `--variant`.
"""

from benchmarks.llm_balancers import SMG, VLLM_ROUTER

MESH = "smg-mesh"
POLLS = "--load-monitor-interval=1"  # the shortest that smg allows
# About what the eight caches hold. The mesh sends whole trees, so it also gains by a small one.
SMALL_TREE = "--max-tree-size=16000000 --eviction-interval-secs=2"


def _thresholds(cache: float, absolute: int, relative: float) -> str:
    balance = f"--balance-abs-threshold={absolute} --balance-rel-threshold={relative}"
    return f"--cache-threshold={cache} {balance}"


TUNED = {
    ("chats", 1, SMG): f"{_thresholds(0.2, 4, 8)} {POLLS}",
    ("chats", 1, VLLM_ROUTER): _thresholds(0.1, 16, 1.5),
    ("chats", 4, SMG): f"{_thresholds(0.05, 4, 1.5)} {POLLS}",
    ("chats", 4, MESH): f"{_thresholds(0.1, 4, 3)} {POLLS} {SMALL_TREE}",
    ("chats", 4, VLLM_ROUTER): _thresholds(0.2, 8, 1.5),
    ("trace", 1, SMG): f"{_thresholds(0.1, 8, 1.5)} {POLLS}",
    ("trace", 1, VLLM_ROUTER): _thresholds(0.1, 16, 1.5),
    ("trace", 4, SMG): f"{_thresholds(0.1, 1, 1.5)} {POLLS}",
    ("trace", 4, MESH): f"{_thresholds(0.1, 1, 1.5)} {POLLS} {SMALL_TREE}",
    ("trace", 4, VLLM_ROUTER): _thresholds(0.3, 8, 1.5),
}
