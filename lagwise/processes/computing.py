"""Child processes that compute for their parent, and talk to it in lines on two pipes.

multiprocessing would import the user's script again in every child, and leave its children running
when the parent is killed. These children import only Lagwise, and end when their input closes.
"""

import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TextIO


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def start_child(
    module: str, arguments: Sequence[str], environment: Mapping[str, str], silent: bool = False
) -> subprocess.Popen[str]:
    """`module` must call `connect_to_parent`."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL if silent else None,
        text=True,
        env={**os.environ, **environment},
        start_new_session=True,  # Ctrl-C reaches only the parent
    )


def connect_to_parent() -> tuple[Callable[[], str], TextIO]:
    """A function that waits for the next request, and the pipe for replies."""
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # keeps a policy's own output out of the reply pipe
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in os.fdopen(os.dup(0)):
            requests.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    return requests.get, replies
