import os
import signal
import subprocess
import sys
import time
from contextlib import closing, nullcontext

import psutil
import pytest

import lagwise
from lagwise.experiments import simulation
from lagwise.processes import spare_cores
from lagwise.processes.spare_cores import SpareCores
from lagwise_balancer.common.errors import InputError

TIMEOUT = 60


@pytest.fixture
def eager(monkeypatch):
    """A child is started at once, and this process pauses until the child has a task."""
    monkeypatch.setenv("LAGWISE_PROCESSES", "2")
    monkeypatch.setattr(spare_cores, "STARTUP_SECONDS", 0.0)
    monkeypatch.setattr(spare_cores, "MIN_TIMED_SECONDS", 0.0)
    on_steps = SpareCores._on_steps

    def patient(cores, steps):
        on_steps(cores, steps)
        while cores._movable and any(not child.is_ready for child in cores._children):
            cores._exchange(TIMEOUT)

    monkeypatch.setattr(SpareCores, "_on_steps", patient)


class Squares:
    count, steps = 4, 1

    def __init__(self, crashes=False):
        self.crashes, self.notes = crashes, []

    def can_move(self, number):
        return number != 1

    def run(self, number, advance):
        advance(1)
        return number**2, os.getpid()

    def run_in_child(self, number, advance, note):
        if self.crashes:
            os._exit(1)
        note(f"task {number}")
        return self.run(number, advance)

    def received(self, sent):
        return sent

    def note(self, line):
        self.notes.append(line)

    def waiting_for(self, number):
        return nullcontext(lambda steps: None)


def squares_and_places(tasks):
    before = psutil.Process().children()
    with closing(SpareCores(tasks)) as cores:
        squares, processes = zip(*cores.results(), strict=True)
    assert set(psutil.Process().children()) <= set(before)
    assert squares == (0, 1, 4, 9)
    return ["here" if each == os.getpid() else "child" for each in processes]


def test_short_work_and_work_that_cannot_be_pickled_stay_here(monkeypatch, request):
    monkeypatch.setenv("LAGWISE_PROCESSES", "2")
    assert squares_and_places(Squares()) == ["here"] * 4
    request.getfixturevalue("eager")
    assert squares_and_places(Squares(crashes=lambda: None)) == ["here"] * 4


@pytest.mark.parametrize("given", ["0", "-1", "two", "1.5"])
def test_a_bad_number_of_processes_is_refused(monkeypatch, given):
    monkeypatch.setenv("LAGWISE_PROCESSES", given)
    with pytest.raises(InputError, match="LAGWISE_PROCESSES must be a whole number"):
        lagwise.simulate("demo", jobs=10)


@pytest.mark.slow
def test_results_keep_their_order_and_a_childs_notes_arrive(eager):
    tasks = Squares()
    assert squares_and_places(tasks)[:3] == ["here", "here", "child"]
    assert tasks.notes[0] == "task 2"


@pytest.mark.slow
def test_the_task_of_a_child_that_dies_is_done_here(eager):
    assert squares_and_places(Squares(crashes=True)) == ["here"] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("values", {"jobs": 1000}),
        ("demo", {"jobs": 500, "replications": 3, "policy": ["rr", "fpi-rr", "jsq-ed"]}),
        ("llm", {"jobs": 100, "warmup": 0, "replications": 2}),
    ],
)
def test_results_are_those_of_one_process(scenario, options, monkeypatch, request):
    alone = lagwise.simulate(scenario, **options).to_json()
    request.getfixturevalue("eager")
    moved, received = [], simulation._Runs.received
    monkeypatch.setattr(
        simulation._Runs, "received", lambda runs, sent: moved.append(sent) or received(runs, sent)
    )
    assert lagwise.simulate(scenario, **options).to_json() == alone
    assert moved


class Counting:
    decisions = 0

    def choose(self, view):
        Counting.decisions += 1
        return view.servers[Counting.decisions % len(view.servers)]


def test_a_users_class_and_observers_stay_here(eager, monkeypatch):
    started = []
    monkeypatch.setattr(spare_cores, "start_child", lambda *a, **_: started.append(a))
    monkeypatch.setattr(Counting, "decisions", 0)
    lagwise.simulate("demo", policy=Counting, jobs=20, warmup=0, replications=3)
    lagwise.simulate("demo", policy="rr", jobs=20, replications=3, records=True)
    assert (Counting.decisions, started) == (60, [])


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_script_needs_no_main_guard_and_its_children_end_with_it(tmp_path, how):
    script = tmp_path / "script.py"
    script.write_text(
        "import lagwise\nprint('started', flush=True)\n"
        "lagwise.simulate('demo', policy=['rr', 'jsq'], jobs=10**9)\n"
    )
    environment = os.environ | {"LAGWISE_PROCESSES": "2"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, script], env=environment, **pipes) as parent:
        try:
            deadline = time.monotonic() + TIMEOUT
            # The second thread starts when the child is connected.
            while not (children := [c for c in parent.children() if c.num_threads() > 1]):
                assert time.monotonic() < deadline
                time.sleep(0.05)
            parent.send_signal(how)
            assert parent.communicate(timeout=TIMEOUT)[0] == "started\n"
        finally:
            if parent.poll() is None:
                parent.kill()
    while any(map(is_alive, children)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
