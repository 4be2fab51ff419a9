"""`lagwise serve` with several listeners."""

import pytest

from tests.support.listeners import Authority, ask, connect, socket_folder
from tests.support.processes import any_alive, children_of, reload, wait_until
from tests.support.wire import GET, Gate

pytestmark = pytest.mark.slow

HEADER = b"PROXY TCP4 203.0.113.7 192.0.2.1 1 1\r\n"


def write_site(file, backend, *names, trusted="127.0.0.1"):
    file.write_text(
        f"feedback.source = 'response'\nservers = [{{ rate = 1, url = '{backend.url}' }}]\n"
        f"proxy.trusted_proxies = '{trusted}'\n"
        + "".join(f"[[proxy.certificates]]\ncert = '{name}'\n" for name in names)
    )


def refuses(url):
    try:
        connect(url).socket.close()
    except ConnectionError:
        return True
    return False


@pytest.mark.parametrize("processes", [1, 2])
def test_every_kind_of_listener_from_start_to_shutdown(start, origin, running, processes):
    folder, backend = socket_folder(running), origin()
    authority, site = Authority(folder), folder / "site.toml"
    authority.issue("a.pem", "a.test")
    write_site(site, backend, "a.pem")  # relative to the file, which is not in the working folder
    listens = [":0,redirect-to-https", ":0", ":0,proxy-protocol", f"unix:{folder}/s"]
    options = [f"--listen={each}" for each in listens]
    serve = start("serve", site, *options, "--admin=:0", "--processes", processes)
    redirecting, secure, proxied, unix = serve.listeners
    assert (serve.proxy, unix) == (redirecting, listens[3])

    def all_serve(name):
        tls = {"tls": authority.client(), "name": name}
        for _ in range(8):
            assert ask(redirecting).get("location") == secure.replace("127.0.0.1", "site") + "/"
            answers = ask(secure, **tls), ask(proxied, first=HEADER, **tls), ask(unix)
            assert [each.status for each in answers] == [200] * 3

    all_serve("a.test")
    write_site(site, backend, "a.pem", "b.pem")
    reload(serve, "failed")
    authority.issue("b.pem", "*.b.test")
    reload(serve, "ok")
    all_serve("www.b.test")
    if victims := children_of(serve.process)[:1]:
        victims[0].kill()
        wait_until(lambda: not any_alive(victims))
        all_serve("www.b.test")

    backend.answer, backend.seen = (gate := Gate()), []
    busy = connect(proxied, HEADER, authority.client(), "a.test")
    running(connect(proxied).socket)  # sends no header, and must not hold the shutdown up
    with busy.socket:
        busy.send(GET)
        wait_until(lambda: backend.seen)
        serve.process.terminate()
        wait_until(lambda: all(map(refuses, serve.listeners)))
        gate.open()
        assert busy.response().status == 200
    assert serve.process.wait(20) == 0
    assert not (folder / "s").exists()
    assert "Traceback" not in serve.log()


def test_a_reload_changes_who_may_send_the_proxy_protocol(start, origin, tmp_path):
    backend, site = origin(), tmp_path / "site.toml"
    write_site(site, backend)
    serve = start("serve", site, "--listen=:0,proxy-protocol", "--admin=:0")
    assert not hasattr(serve, "listeners")
    early = connect(serve.proxy, HEADER)
    with early.socket:
        early.ask()
        write_site(site, backend, trusted="192.0.2.1")
        reload(serve, "ok")
        early.ask()
    assert [each.get("x-forwarded-for") for each in backend.seen] == ["203.0.113.7"] * 2
    with connect(serve.proxy).socket as late:
        assert late.recv(1) == b""
