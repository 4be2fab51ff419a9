"""What must be known of a simulated run to compare it with others, or to join it to them."""

from dataclasses import dataclass
from typing import Self

from lagwise.experiments.results import ResultRow
from lagwise_balancer.simulator.statistics import Histogram, Statistics

BATCH_SUMS = ("jobs", "response", "weighted_response", "cost")
Counts = tuple[list[int], float, float]  # a histogram's buckets, its minimum and its maximum


@dataclass(frozen=True)
class RunSummary:
    """Unlike the compiled `Statistics`, it can be pickled."""

    row: ResultRow
    batches: list[dict[str, float]]
    first_tokens: list[tuple[int, float]]
    histogram: Counts
    first_token_histogram: Counts | None

    @classmethod
    def of(cls, row: ResultRow, stats: Statistics) -> Self:
        return cls(
            row,
            [{name: getattr(batch, name) for name in BATCH_SUMS} for batch in stats.batches],
            [(batch.first_tokens.count, batch.first_tokens.total) for batch in stats.batches],
            counts_of(stats.histogram),
            stats.first_token_histogram and counts_of(stats.first_token_histogram),
        )

    def restore(self, empty: Statistics) -> tuple[ResultRow, Statistics]:
        for batch, sums, first in zip(empty.batches, self.batches, self.first_tokens, strict=True):
            for name, total in sums.items():
                setattr(batch, name, total)
            batch.first_tokens.add_many(*first)
        empty.histogram.merge(*self.histogram)
        if self.first_token_histogram is not None:
            empty.first_token_histogram = Histogram()
            empty.first_token_histogram.merge(*self.first_token_histogram)
        return self.row, empty


def counts_of(histogram: Histogram) -> Counts:
    return histogram.counts(), histogram.minimum, histogram.maximum
