"""Keeps a member's counters from falling when its process is replaced.

Prometheus takes any fall of a counter for a reset to zero. If a sum over processes lost one of its
terms, all the others would be counted again, as a burst of traffic.
"""

from collections.abc import Collection, Iterable

from prometheus_client.core import Metric, Sample

from lagwise_balancer.dispatcher.admin.merging import combine

CUMULATIVE_TYPES = ("counter", "histogram", "summary")
Owner = tuple[str | None, str]  # the pool and the backend of a series


def owners_in(families: Iterable[Metric]) -> set[Owner]:
    """Those that still exist. The series of any others have ended."""
    return {_owner_of(sample) for family in families for sample in family.samples}


def _owner_of(sample: Sample) -> Owner:
    return sample.labels.get("pool"), sample.labels.get("backend", "none")


class CarriedCounters:
    def __init__(self) -> None:
        self._carried: list[Metric] = []  # of earlier processes
        self._latest: list[Metric] = []  # of the present one, at its latest scrape

    def carry_over(self) -> None:
        self._carried, self._latest = self._plus(self._latest), []

    def totals(self, scraped: list[Metric] | None, owners: Collection[Owner]) -> list[Metric]:
        """`scraped` is None while the member has no process. `owners` is from `owners_in`."""
        if scraped is not None:
            self._latest = [family for family in scraped if family.type in CUMULATIVE_TYPES]
        for family in self._carried:
            family.samples = [each for each in family.samples if _owner_of(each) in owners]
        present = self._latest if scraped is None else scraped
        return self._plus(present) if self._carried else present

    def _plus(self, families: Iterable[Metric]) -> list[Metric]:
        return combine([*families, *self._carried], lambda *_: sum)
