"""Writes a comparison's files: each one whole, and none over an earlier result."""

import csv
import io
import os
import re
import tempfile
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from balancer.errors import InputError, RunError
from lagwise.experiments.compare import Comparison
from lagwise.report.html import render

NAMES = ("jobs.csv", "report.html", "results.json")
JOURNALS = "journal-*.jsonl"


def usual_folder() -> Path:
    stamp = Path("lagwise-results", time.strftime("%Y%m%d-%H%M%S"))
    return next(folder for folder in _numbered(stamp) if not folder.exists())


def check_folder(folder: Path, force: bool) -> None:
    """Fails now, rather than after the run."""
    if not force and (taken := _earlier_results(folder)):
        raise InputError(f"{taken[0]}: exists already; choose another --out, or add --force")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}); choose another --out"
        ) from None


def write_files(comparison: Comparison, folder: Path, force: bool) -> Path:
    """Returns the folder used: a new one beside `folder` if another run has filled that since."""
    contents = {
        f"journal-{re.sub(r'[^A-Za-z0-9_-]', '.', policy)}.jsonl": pair.journal.read_bytes()
        for policy, pair in comparison.pairs.items()
    }
    texts = (_jobs_csv(comparison), render(comparison), comparison.results.to_json() + "\n")
    contents |= {
        name: text.encode(errors="replace") for name, text in zip(NAMES, texts, strict=True)
    }
    if not force:
        folder = next(other for other in _numbered(folder) if not _earlier_results(other))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            for name, content in contents.items():
                with Path(staging, name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for earlier in _earlier_results(folder) if force else ():
                earlier.unlink()
            for name in contents:  # results.json is last, so it marks a whole set
                Path(staging, name).replace(folder / name)
    except OSError as error:
        raise RunError(f"{folder}: the results could not be written ({error.strerror})") from None
    return folder


def _earlier_results(folder: Path) -> list[Path]:
    named = [folder / name for name in reversed(NAMES) if os.path.lexists(folder / name)]
    return [*named, *folder.glob(JOURNALS)]


def _numbered(folder: Path) -> Iterator[Path]:
    yield folder
    for number in count(2):
        yield Path(f"{folder.absolute()}-{number}")


def _jobs_csv(comparison: Comparison) -> str:
    """No cell can start a formula: policy names are identifiers, and the rest is ours."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        "policy,job,warmup,background,arrival,size,value,paired_server,paired_response,"  # noqa: SIM905
        "live_server,live_response,lateness,overhead,error".split(",")
    )
    for policy, pair in comparison.pairs.items():
        simulated = pair.paired[1].by_job or {}
        for outcome in pair.live.outcomes:
            job = outcome.job
            warmup = int(job.index < comparison.plan.live.warmup)
            drawn = (int(job.background >= 0), job.arrival, job.size, job.value)
            live = (outcome.server, outcome.response, outcome.lateness, outcome.overhead)
            writer.writerow(
                (policy, job.index, warmup, *drawn, *simulated[job.index], *live, outcome.error)
            )
    return text.getvalue()
