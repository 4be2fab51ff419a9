"""A worker or dispatcher process that exits when its parent closes its standard input.

The kernel closes that pipe however the parent ends, even by SIGKILL. The child reads one line of
JSON from it, and answers with one line: its addresses, or why it could not start.
"""

import json
import os
import signal
import sys
import threading
import time

from lagwise.processes.foreground import Service, run_until_stopped
from lagwise.processes.signals import CHILD_SIGNALS
from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.common.network import Address

SHUTDOWN_GRACE = 3.0


def _service(role: str, config: str) -> Service:
    if role == "worker":
        from lagwise_workers.host import WorkerConfig, host

        return host(WorkerConfig.model_validate_json(config))
    if role == "llm-worker":
        from lagwise_workers.llm.host import LlmWorkerConfig, host_llm

        return host_llm(LlmWorkerConfig.model_validate_json(config))
    from lagwise.processes.group import dispatchers
    from lagwise_balancer.dispatcher.config import DispatcherConfig

    settings = DispatcherConfig.model_validate_json(config)
    if settings.member is not None:
        os.dup2(settings.member.output, 1)  # for an access log on standard output
    return dispatchers(settings)


def _exit_with_parent() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(SHUTDOWN_GRACE)
    os._exit(1)  # the event loop is stuck, perhaps in a user's policy


def main() -> None:
    reply_pipe = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # keeps a policy's own output out of the reply pipe
    line = sys.stdin.readline()
    if not line.endswith("\n"):
        return
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    startup = json.loads(line)
    sys.path += [entry for entry in startup["path"] if entry not in sys.path]

    def ready(addresses: list[Address]) -> None:
        print(json.dumps({"addresses": [address.url for address in addresses]}), file=reply_pipe)

    try:
        run_until_stopped(_service(sys.argv[1], startup["config"]), ready, CHILD_SIGNALS)
    except (InputError, RunError) as error:
        print(
            json.dumps({"error": str(error), "input": isinstance(error, InputError)}),
            file=reply_pipe,
        )
    except BrokenPipeError:
        os._exit(1)  # the parent exited while this process was starting


if __name__ == "__main__":
    main()
