import re
from importlib.util import find_spec

import pytest

from lagwise.study import DEMO
from tests.support.gauged_servers import GaugedServer, chat, words
from tests.support.processes import FREE_PORTS, fetch
from tests.support.programs import background, lacking, program


@pytest.mark.slow
def test_the_status_page_follows_the_dispatcher(start, running, tmp_path):
    chromium = program("chromium")
    if not find_spec("playwright"):
        lacking("playwright")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    up = start("up", DEMO, "--policy", "jsq-ed", *FREE_PORTS)
    browser = running(sync_playwright()).chromium.launch(executable_path=chromium)
    tab = running(browser).new_page(viewport={"width": 1050, "height": 620})
    requested, faults = [], []
    tab.on("request", lambda request: requested.append(request.url))
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: faults.append(message.text))
    tab.goto(up.admin)
    rows = tab.locator("#backends tr")
    expect(rows).to_have_count(4)
    expect(tab.locator("#throughput")).to_have_text("0")

    running(background("lagwise", "load", DEMO, "--target", up.proxy, "--jobs", 9000))
    expect(tab.locator("#throughput")).to_have_text(re.compile(r"^1\d\d$"))  # 150 are offered
    expect(tab.locator("#latency")).to_have_text(re.compile(r"\d m?s$"))
    expect(tab.locator("#theory")).to_contain_text("≥ 33.8 ms")
    expect(rows.first.locator(".estimated")).to_have_text(re.compile(r"^\d+\.[1-9]$"))
    expect(rows.first.locator(".reported")).to_have_text(re.compile(r"^[1-9]\d*$"))
    fetch(f"{up.admin}/backends/{up.workers[1].removeprefix('http://')}", "PATCH", {"drain": True})
    expect(rows.nth(1)).to_contain_text("draining")
    expect(tab.locator("#serving")).to_have_text("3 of 4 backends serving")
    tab.screenshot(path=tmp_path / "status.png")
    assert faults == []
    assert all(url.startswith(up.admin) for url in requested)

    up.process.kill()
    expect(tab.get_by_role("alert")).to_be_visible()


@pytest.mark.slow
def test_the_status_page_shows_each_peer(serve, origin, running, tmp_path):
    chromium = program("chromium")
    if not find_spec("playwright"):
        lacking("playwright")
    from playwright.sync_api import expect, sync_playwright

    peer = serve(backend := origin())
    ours = serve(backend, policy="auto", dispatcher__peers=[peer.admin])
    browser = running(sync_playwright()).chromium.launch(executable_path=chromium)
    tab = running(browser).new_page(viewport={"width": 1050, "height": 620})
    tab.goto(ours.admin)
    cells = tab.locator("#peers td")
    some_time = re.compile(r"\d ms$")
    expect(cells).to_have_text([peer.admin[7:], "up", some_time, some_time, "0", "0", "0"])
    tab.screenshot(path=tmp_path / "peers.png")
    tab.goto(peer.admin)
    expect(tab.locator("#backends tr")).to_have_count(1)
    expect(tab.locator("#peer-table")).to_be_hidden()
    peer.stop()
    tab.goto(ours.admin)
    expect(cells.nth(1)).to_have_text("down")


@pytest.mark.slow
def test_the_status_page_shows_the_figures_of_prompts(serve, running):
    chromium = program("chromium")
    if not find_spec("playwright"):
        lacking("playwright")
    from playwright.sync_api import expect, sync_playwright

    proxy = serve(server := running(GaugedServer()), policy="llm")
    browser = running(sync_playwright()).chromium.launch(executable_path=chromium)
    tab = running(browser).new_page()
    tab.goto(proxy.admin)
    cells = tab.locator("#llm td")
    expect(cells).to_have_text([server.name, "–", "–", "–", "0", "0 of 1,050,000", "0"])
    for _ in range(2):
        proxy.ask(chat(words(1, 5)))
    some_time = re.compile(r"\d m?s$")
    # The miss was not expected, and takes 5% off the picture.
    expect(cells).to_have_text([server.name, some_time, "50%", "3%", "0", "640 of 996,000", "0"])
    proxy.api("PUT", "/policy", {"name": "auto"})
    expect(tab.locator("#llm-table")).to_be_hidden()
