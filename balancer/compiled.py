"""Which modules mypyc compiles, and the guard that keeps a stale binary from shadowing them.

Python prefers an extension module to the source beside it. So the build stamps its binaries with
a hash of the source, and they are used only while that hash still matches.
"""

import hashlib
import os
import sys
from importlib import import_module
from importlib.machinery import SOURCE_SUFFIXES, FileFinder, SourceFileLoader
from pathlib import Path

SOURCES = (
    "histogram.py",
    "model/agenda.py",
    "model/chance.py",
    "model/distributions.py",
    "model/job.py",
    "model/stations.py",
    "model/streams.py",
    "knowledge/belief.py",
    "knowledge/crowd.py",
    "knowledge/delay.py",
    "knowledge/estimates.py",
    "knowledge/latency.py",
    "knowledge/learned.py",
    "knowledge/ledger.py",
    "knowledge/own_jobs.py",
    "knowledge/partial.py",
    "knowledge/report.py",
    "knowledge/slots.py",
    "knowledge/speeds.py",
    "knowledge/view.py",
    "policies/adaptive.py",
    "policies/assignment.py",
    "policies/by_backlog.py",
    "policies/by_interval.py",
    "policies/by_value.py",
    "policies/least_score.py",
    "policies/policy.py",
    "policies/power_of_d.py",
    "policies/random_split.py",
    "policies/sampling.py",
    "policies/round_robin.py",
    "policies/router.py",
    "policies/shortest_queue.py",
    "simulator/classes.py",
    "simulator/engine.py",
    "simulator/feedback.py",
    "simulator/stability.py",
    "simulator/tally.py",
    "dispatcher/budget.py",
    "dispatcher/counters.py",
    "dispatcher/dispatcher.py",
    "dispatcher/health.py",
    "dispatcher/rotation.py",
    "dispatcher/proxy/backend.py",
    "dispatcher/proxy/client.py",
    "dispatcher/proxy/exchange.py",
    "dispatcher/proxy/failure.py",
    "dispatcher/proxy/head.py",
    "dispatcher/proxy/listener.py",
    "dispatcher/proxy/options.py",
    "dispatcher/proxy/peer.py",
    "dispatcher/proxy/record.py",
    "dispatcher/proxy/request.py",
    "dispatcher/proxy/response.py",
    "dispatcher/proxy/timeouts.py",
    "dispatcher/proxy/upstream.py",
    "dispatcher/proxy/values.py",
)
STAMP = "compiled.sha256"
_ROOT = Path(__file__).parent


def fingerprint() -> str:
    digest = hashlib.sha256(sys.implementation.cache_tag.encode())
    for source in SOURCES:
        digest.update((_ROOT / source).read_bytes())
    return digest.hexdigest()


def why_interpreted() -> str | None:
    """The reason why the binaries must not be used, if there is one."""
    if os.environ.get("LAGWISE_INTERPRETED", "0") not in ("", "0"):
        return "LAGWISE_INTERPRETED is set"
    try:
        stamp = (_ROOT / STAMP).read_text()
    except FileNotFoundError:
        return "it was not compiled at install; reinstall with a C compiler"
    if stamp != fingerprint():
        return "its source changed after the build; run `make install`"
    return None


def ignore_stale_binaries() -> None:
    if why_interpreted() is None:
        return
    folders = {str((_ROOT / source).parent) for source in SOURCES}

    def source_only(folder: str) -> FileFinder:
        if folder not in folders:
            raise ImportError(folder)
        return FileFinder(folder, (SourceFileLoader, SOURCE_SUFFIXES))

    sys.path_hooks.insert(0, source_only)
    for folder in folders:
        sys.path_importer_cache.pop(folder, None)


def is_compiled() -> bool:
    return not str(import_module("balancer.model.job").__file__).endswith(".py")
