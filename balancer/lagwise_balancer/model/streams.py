"""Job streams. A seed fixes every job, whoever draws it and whatever the policy does."""

from collections.abc import Sequence
from typing import Final

from mypy_extensions import i64

from lagwise_balancer.model.distributions import Distribution, Exponential
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.rng import Rng


class Series:
    """One number per job, asked for in order."""

    def next(self, index: i64) -> float:
        raise NotImplementedError


class Drawn(Series):
    def __init__(self, distribution: Distribution, rng: Rng) -> None:
        self.distribution: Final = distribution
        self.rng: Final = rng

    def next(self, index: i64) -> float:
        return self.distribution.draw(self.rng)


class Recorded(Series):
    def __init__(self, numbers: Sequence[float]) -> None:
        self.numbers = numbers

    def next(self, index: i64) -> float:
        return self.numbers[index]


class PoissonTimes(Series):
    def __init__(self, arrival_rate: float, rng: Rng) -> None:
        self.gap: Final = Exponential(1.0 / arrival_rate)
        self.rng: Final = rng
        self.time = 0.0

    def next(self, index: i64) -> float:
        self.time += self.gap.draw(self.rng)
        return self.time


class Classes:
    """Gives each job a class, and the size and the value that go with it."""

    def __init__(self, numbers: Series, sizes: list[Series], values: list[Series]) -> None:
        self.numbers = numbers
        self.sizes = sizes
        self.values = values

    def assign(self, job: Job) -> None:
        number = job.job_class = i64(self.numbers.next(job.index))
        job.size = job.work = self.sizes[number].next(job.index)
        job.value = self.values[number].next(job.index)


class JobStream:
    def __init__(
        self, times: Series, sizes: Series, values: Series, background: Series | None
    ) -> None:
        self.background = background  # each job's server, or -1 for the dispatcher
        self.times: Final = times
        self.sizes: Final = sizes
        self.values: Final = values
        self.dispatchers: Series | None = None  # each job's, where there are several
        self.classes: Classes | None = None
        self.keys: Series | None = None
        self.drawn: i64 = 0

    def next(self) -> Job:
        index = self.drawn
        self.drawn += 1
        job = Job(index, self.times.next(index), self.sizes.next(index), self.values.next(index))
        if self.background is not None:
            job.background = i64(self.background.next(index))
        if self.classes is not None:
            self.classes.assign(job)
        if self.dispatchers is not None:
            job.dispatcher = i64(self.dispatchers.next(index))
        if self.keys is not None:
            job.key = i64(self.keys.next(index))
        return job
