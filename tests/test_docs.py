"""Runs each page's examples in order, in one folder, on free ports.

A block that starts with "# name.ext" is a file. A command that ends in "&" keeps running.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from balancer.scenario.schema import Scenario
from tests.support.processes import LAGWISE, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def on_free_ports(text):
    with ExitStack() as held:
        for address in set(re.findall(r"127\.0\.0\.1:\d+", text)):
            free = held.enter_context(socket.create_server(("127.0.0.1", 0)))
            text = re.sub(rf"{address}\b", f"127.0.0.1:{free.getsockname()[1]}", text)
    return text


def examples(page):
    blocks = BLOCK.findall(on_free_ports(page.read_text()))
    return [(kind, code) for skipped, kind, code in blocks if not skipped and kind != "text"]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, start):
    if "curl " in page.read_text() and not shutil.which("curl"):
        pytest.skip("needs curl")
    path = f"{Path(LAGWISE).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "*"}

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, (command, done.stderr.decode())

    for kind, code in examples(page):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            (tmp_path / named[1]).write_text(code)
        elif kind == "python":
            run(sys.executable, "-c", code)
        else:
            assert kind == "sh"
            for line in code.replace("\\\n", "").splitlines():
                if line.endswith("&"):
                    start(*shlex.split(line)[1:-1])
                else:
                    run("sh", "-c", line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_readme_lists_the_page_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (name or page.name)).read_text(), re.M)
        assert not anchor or anchor in [title.lower().replace(" ", "-") for title in headings]


def test_every_scenario_key_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    for table in Scenario.model_json_schema()["$defs"].values():
        for key in table["properties"]:
            assert re.search(rf"`([\w.]+\.)?{key}`", text), key
