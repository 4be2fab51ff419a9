"""The logs that nginx, HAProxy and Lagwise really write."""

import re
import time

import pytest

from lagwise_loadgen.logs.formats import NGINX_FORMAT
from lagwise_loadgen.logs.reader import read_log
from tests.support.processes import fetch, page, wait_until
from tests.support.programs import background, free_port

OWN_FORMAT = (
    """log_format own escape=json '{"agent":"$http_user_agent","at":$msec,'\n"""
    """  '"to":"$upstream_addr","took":"$upstream_response_time","code":$status}';"""
)


def nginx(folder, port, servers, log_format):
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    temporary = " ".join(f"{kind}_temp_path {folder};" for kind in kinds)
    config = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ {temporary} "
        f"{log_format} access_log {folder}/log own; upstream web {{ {servers} }} "
        f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://web; }} }} }}"
    )
    return config, "nginx", "-e", "stderr", "-c", folder / "config"


@pytest.mark.parametrize("name", ["haproxy", "nginx", "nginx-own", "lagwise"])
def test_the_logs_of_the_real_programs(tmp_path, origin, running, name):
    backend, port, log = origin(), free_port(), tmp_path / "log"
    refusing = f"127.0.0.1:{free_port()}"
    retrying = f"server {refusing} max_fails=0; server {backend.name} backup;"
    config, *command = {
        "haproxy": (
            "listen web\n mode http\n log stdout format raw local0\n option httplog\n"
            f" bind 127.0.0.1:{port}\n server s1 {backend.name}\n",
            *("haproxy", "-db", "-f", "config"),
        ),
        "nginx": nginx(tmp_path, port, retrying, f"log_format own '{NGINX_FORMAT}';"),
        "nginx-own": nginx(tmp_path, port, retrying, OWN_FORMAT),
        "lagwise": (
            *("", "lagwise", "serve", "--backend", backend.url),
            *(f"--listen=:{port}", "--admin=:0", "--access-log", log),
        ),
    }[name]
    (tmp_path / "config").write_text(config)
    running(background(*command, cwd=tmp_path, stdout=running(log.open("a"))))
    wait_until(lambda: page(f"http://127.0.0.1:{port}"))
    backend.answer = lambda _, answer=backend.answer: time.sleep(0.2) or answer
    fetch(f"http://127.0.0.1:{port}")
    wait_until(lambda: len(re.findall(r"(?<![.\w])200\b", log.read_text())) >= 2)

    found = read_log(log, OWN_FORMAT if name == "nginx-own" else None)
    first, second = found.start
    assert found.seconds[1] >= 0.19
    assert first - 0.01 <= second < first + 20
    assert found.servers[found.server[1]] in (backend.name, "s1")
    tried = [found.servers[n] for n in found.failures.server[found.failures.retried]]
    assert tried == [refusing] * 2 * name.startswith("nginx")
