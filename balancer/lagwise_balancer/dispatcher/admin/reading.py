"""Reads a /metrics page that one of our own processes wrote."""

import re
from functools import cache

from prometheus_client.core import Metric, Sample
from prometheus_client.parser import text_string_to_metric_families


def families_in(page: bytes) -> list[Metric]:
    """The library's parser is slow, so it gets only the comments, and each set of labels once."""
    labels_in, families = cache(_labels_in), []
    for block in re.split(r"\n(?=# HELP )", page.decode().removesuffix("\n")):
        description, kind, *lines = block.split("\n")
        (family,) = text_string_to_metric_families(f"{description}\n{kind}\n")
        for line in lines:
            series, _, value = line.rpartition(" ")
            name, brace, rest = series.partition("{")
            family.samples.append(Sample(name, labels_in(brace + rest), float(value)))
        families.append(family)
    return families


def _labels_in(text: str) -> dict[str, str]:
    (family,) = text_string_to_metric_families(f"any{text} 0\n")
    return family.samples[0].labels
