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

_ROOT = Path(__file__).parents[1]
_COMPILED = (
    "common/histogram.py",
    "model/*.py",
    "estimators/*.py",
    "estimators/auto/*.py",
    "policies/*.py",
    "policies/builtin/*.py",
    "policies/builtin/power_of_d/policy.py",
    "admission/*.py",
    "simulator/*.py",
    "dispatcher/journal/recorded.py",
    "dispatcher/pool/*.py",
    "dispatcher/proxy/**/*.py",
)
# These run once or rarely, or rest on reflection, which compiled code does not support.
_INTERPRETED = (
    "__init__.py",
    "model/feedback_sources.py",
    "model/recording.py",
    "model/system.py",
    "estimators/distribution.py",
    "estimators/factory.py",
    "policies/assumptions.py",
    "policies/custom.py",
    "policies/declaration.py",
    "policies/hooks.py",
    "policies/loading.py",
    "policies/parameters.py",
    "policies/registry.py",
    "simulator/intervals.py",
    "pool/checks.py",
    "pool/discovery.py",
    "pool/http2_check.py",
    "pool/tasks.py",
    "http1/leftovers.py",
    "proxy/certificates.py",
    "proxy/proxied_acceptor.py",
)
SOURCES = sorted(
    source
    for pattern in _COMPILED
    for source in _ROOT.glob(pattern)
    if not any(map(source.match, _INTERPRETED))
)
# The C compiler must inline these, which run for every job. It would not by itself: mypyc's
# handling of errors makes even a short function look long.
INLINED = {
    "model/distributions.py": ("_unit_exponential",),
    "model/event_heap.py": ("EventHeap.move",),
    "model/job.py": ("Job", "Job.__init__"),
    "model/own_jobs.py": ("OwnJobs.admit", "OwnJobs.depart"),
    "model/report.py": ("Report", "Report.__init__"),
    "model/rng.py": ("Rng.uniform",),
    "model/twister.py": ("_twist", "_temper"),
    "estimators/bounds.py": ("Bounds.recall", "Bounds._first_after", "Bounds._with_six_places"),
    "estimators/estimates.py": ("Estimate.upper_bound", "Estimate.naive_length"),
    "policies/least_score.py": ("LeastScore.break_tie",),
    "policies/picker.py": (
        *("Picker.note", "Picker.choose", "Picker.send", "Picker.on_report", "Picker._changing"),
    ),
    "policies/screen.py": (
        *("Contender.recall", "Contender.examine", "Contender._score", "Screen._sift"),
    ),
    "policies/view.py": ("View.hedged_queue_length", "View.random"),
    "simulator/engine.py": ("Simulation._catch_up", "Simulation._run_servers"),
    "simulator/feedback.py": (
        *("SimulatedFeedback.admitted", "SimulatedFeedback.completed", "SimulatedFeedback.deliver"),
        *("SimulatedFeedback._report", "SimulatedFeedback._delay", "SimulatedFeedback._post"),
    ),
    "simulator/servers.py": ("SimulatedServer.admit",),
    "simulator/stability.py": ("GrowthDetector.note",),
    "simulator/statistics.py": ("Histogram.add", "Statistics.record", "Statistics._batch_of"),
}
STAMP = "compiled.sha256"


def fingerprint() -> str:
    digest = hashlib.sha256(sys.implementation.cache_tag.encode())
    for source in SOURCES:
        digest.update(source.read_bytes())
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
    folders = {str(source.parent) for source in SOURCES}

    def source_only(folder: str) -> FileFinder:
        if folder not in folders:
            raise ImportError(folder)
        return FileFinder(folder, (SourceFileLoader, SOURCE_SUFFIXES))

    sys.path_hooks.insert(0, source_only)
    for folder in folders:
        sys.path_importer_cache.pop(folder, None)


def is_compiled() -> bool:
    return not str(import_module("lagwise_balancer.model.job").__file__).endswith(".py")
