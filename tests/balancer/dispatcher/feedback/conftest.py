import pytest

from tests.support.peers import ScriptedPeer, listen_to


@pytest.fixture
def scripted(running):
    return running(ScriptedPeer())


@pytest.fixture
def listener(running):
    def listen(proxy, token=None):
        link = listen_to(proxy.admin, token)
        running(link.wire.socket)
        return link

    return listen
