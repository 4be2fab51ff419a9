"""What the request path counts. These are plain numbers, which `metrics` reads at a scrape."""

from typing import Final

FIRST_EDGE: Final = 0.001
EDGES: Final = 17  # each twice the last, up to 65 s


class Counters:
    def __init__(self) -> None:
        self.own_responses: dict[int, int] = {}  # by status, of requests that had no backend
        self.response_counts = [0] * (EDGES + 1)
        self.response_seconds = 0.0
        self.retries = 0
        self.retries_over_budget = 0
        self.lost_log_lines = 0

    def time_response(self, seconds: float) -> None:
        bucket, edge = 0, FIRST_EDGE
        while bucket < EDGES and seconds > edge:
            bucket += 1
            edge *= 2.0
        self.response_counts[bucket] += 1
        self.response_seconds += seconds
