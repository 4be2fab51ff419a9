import pytest

from tests.support.wire import Gate, response


@pytest.fixture
def backends(origin):
    """Each answers with its name. For /wait it does so only once its gate is open."""

    def make():
        def answer(asked):
            if asked.target == b"/wait":
                backend.gate(asked)
            return None if backend.drops else response(body=backend.name.encode())

        backend = origin(answer)
        backend.gate, backend.drops = Gate(), False
        return backend

    made = [make() for _ in range(3)]
    yield {backend.name: backend for backend in made}
    for backend in made:
        backend.gate.open()
