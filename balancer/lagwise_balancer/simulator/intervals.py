"""95% intervals by batch means.

Successive response times are correlated, so their plain variance says little about the error of
their mean. The means of long batches are nearly independent. The more correlation is left in a
run, the fewer and longer the batches that we use, and the wider the interval.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from lagwise_balancer.simulator.statistics import BATCHES, PartialSum, Statistics

STUDENT_975 = {20: 2.0930, 10: 2.2622, 5: 2.7764}  # by the number of batches
# Correlation is judged on batches a quarter as long: there are enough of those to measure it,
# and it falls to about a quarter in the batches that are used.
FINER = 4
TOLERABLE_CORRELATION = 0.2
UNSETTLED_CORRELATION = 0.5


@dataclass(frozen=True)
class Interval:
    mean: float
    half_width: float | None  # None with too few jobs to tell
    settled: bool = True  # False if even the longest batches are correlated


def mean_of(stats: Statistics, measure: str) -> Interval:
    """The mean of one of a batch's sums, such as "response", over the jobs."""
    total = math.fsum(getattr(batch, measure) for batch in stats.batches)
    mean = total / stats.counted()
    return around(mean, means_by_batch(stats, measure))


def mean_of_part(parts: Sequence[PartialSum]) -> tuple[int, Interval | None]:
    """How many numbers there are in these parts of the batches, and their mean."""
    count = sum(int(part.count) for part in parts)
    if not count:
        return 0, None
    means = part_means(parts)
    return count, around(statistics.fmean(means), means if count >= BATCHES else [])


def part_means(parts: Sequence[PartialSum]) -> list[float]:
    """A rare kind of job has uneven parts, so each counts by its excess over the mean of all."""
    count = sum(int(part.count) for part in parts)
    mean = math.fsum(part.total for part in parts) / count
    return [mean + (part.total - mean * int(part.count)) * len(parts) / count for part in parts]


def difference(first: Statistics, second: Statistics, measure: str) -> Interval:
    """A mean of `first` less that of `second`. Noise that their jobs share cancels."""
    mean = mean_of(first, measure).mean - mean_of(second, measure).mean
    pairs = zip(means_by_batch(first, measure), means_by_batch(second, measure), strict=False)
    return around(mean, [one - other for one, other in pairs])


def difference_of_parts(
    first: Sequence[PartialSum], second: Sequence[PartialSum]
) -> Interval | None:
    """The same for the means of these parts of the batches. None if either has no numbers."""
    counts = [sum(int(part.count) for part in parts) for parts in (first, second)]
    if not all(counts):
        return None
    gaps = [one - other for one, other in zip(part_means(first), part_means(second), strict=True)]
    return around(statistics.fmean(gaps), gaps if min(counts) >= BATCHES else [])


def means_by_batch(stats: Statistics, measure: str) -> list[float]:
    return [getattr(batch, measure) / batch.jobs for batch in stats.batches if batch.jobs]


def around(mean: float, batch_means: Sequence[float]) -> Interval:
    if len(batch_means) < BATCHES:
        return Interval(mean, None)
    for batches in STUDENT_975:
        finer = _merge(batch_means, batches * FINER)
        correlation, skewness = _shape(finer)
        if correlation <= TOLERABLE_CORRELATION:
            break
    error = statistics.stdev(_merge(batch_means, batches)) / math.sqrt(batches)
    # A run that missed the rare long queues has a low mean and a low variance both. The first
    # Cornish-Fisher term allows for that; we widen both sides by it.
    student = STUDENT_975[batches]
    lean = abs(skewness) / math.sqrt(len(finer)) * (2 * student**2 + 1) / 6
    return Interval(mean, (student + lean) * error, correlation <= UNSETTLED_CORRELATION)


def _merge(means: Sequence[float], count: int) -> list[float]:
    width = len(means) // count
    return [statistics.fmean(means[start : start + width]) for start in range(0, len(means), width)]


def _shape(series: Sequence[float]) -> tuple[float, float]:
    """The correlation between neighbours, and the skewness."""
    if math.isclose(min(series), max(series), rel_tol=1e-9, abs_tol=1e-15):
        return 0.0, 0.0  # only rounding varies
    mean, deviation = statistics.fmean(series), statistics.pstdev(series)
    scores = [(number - mean) / deviation for number in series]
    lagged = sum(one * other for one, other in pairwise(scores))
    return lagged / len(scores), statistics.fmean(score**3 for score in scores)
