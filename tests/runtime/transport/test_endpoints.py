"""Binding and keys, on sockets that the tests make themselves."""

import socket
from contextlib import closing

import pytest
import zmq
from zmq.auth.certs import load_certificate

from risflow import InputError
from risflow.runtime.transport.endpoints import Server, check_bind, connect
from risflow.runtime.transport.keys import Access, read_access, read_key_pair, read_public_key, write_key_pair

ANY_PORT = "tcp://127.0.0.1:0"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("endpoint", [ANY_PORT, "ipc://s"])
def test_a_live_endpoint_is_not_taken_over(folder, endpoint):
    with closing(Server(zmq.PULL, endpoint, Access())) as first:
        with pytest.raises(InputError, match="is in use"):
            Server(zmq.PULL, first.endpoint, Access())
        with first.socket.context.socket(zmq.PUSH) as client:
            client.connect(first.endpoint)
            client.send(b"still here")
            assert first.socket.recv() == b"still here"
    assert not list(folder.iterdir())


def test_a_file_is_not_replaced_but_a_dead_socket_is(folder):
    (folder / "notes").write_text("mine")
    with pytest.raises(InputError, match="existing file"):
        Server(zmq.PULL, "ipc://notes", Access())
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("s")
    Server(zmq.PULL, "ipc://s", Access()).close()
    assert [path.read_text() for path in folder.iterdir()] == ["mine"]


@pytest.mark.parametrize("endpoint", ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://[::]:1", "tcp://192.0.2.1:1"])
def test_beyond_loopback_needs_keys_or_the_flag(folder, endpoint):
    """Only the check runs: nothing is bound or sent."""
    public, secret = write_key_pair("a")
    check_bind(endpoint, Access(insecure=True))
    check_bind(endpoint, keyed := read_access(secret, [public], False))
    for access, curve in ((Access(), True), (keyed, False)):
        with pytest.raises(InputError, match="--insecure"):
            check_bind(endpoint, access, curve=curve)
    with pytest.raises(InputError, match="--allow"):
        check_bind(endpoint, read_access(secret, [], False))


@pytest.mark.parametrize(
    "endpoint", ["", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "udp://x:1", "ipc://", "ipc://" + "x" * 200]
)
def test_a_malformed_endpoint_is_refused(endpoint):
    with pytest.raises(InputError):
        check_bind(endpoint, Access(insecure=True))


def test_keys_are_private_standard_and_never_replaced(folder):
    public, secret = write_key_pair("a")
    pair = read_key_pair(secret)
    assert load_certificate(secret) == (pair.public, pair.secret)
    assert load_certificate(public) == (read_public_key(public), None) == (pair.public, None)
    assert secret.stat().st_mode & 0o077 == 0
    assert pair.secret.decode() not in repr(pair)
    public.unlink()
    with pytest.raises(InputError, match="exists"):
        write_key_pair("a")
    assert (read_key_pair(secret), public.exists()) == (pair, False)
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_key_pair(secret)


def test_a_public_key_is_no_secret_key(folder):
    with pytest.raises(InputError, match=r"a\.key: there is no secret key"):
        read_key_pair(write_key_pair("a")[0])


@pytest.mark.parametrize("stranger", [None, "unlisted.key_secret"])
def test_only_a_listed_key_can_inject(folder, stranger):
    (folder / "allowed").mkdir()
    for name in ("server", "allowed/friend", "unlisted"):
        write_key_pair(name)
    with closing(Server(zmq.PULL, ANY_PORT, read_access("server.key_secret", ["allowed"], False))) as server:
        with zmq.Context() as context, context.socket(zmq.PUSH) as bad, context.socket(zmq.PUSH) as good:
            bad.linger = good.linger = 0
            with bad.get_monitor_socket(zmq.EVENT_DISCONNECTED) as thrown_out:
                connect(bad, server.endpoint, stranger and read_key_pair(stranger), read_public_key("server.key"))
                if bad.poll(0, zmq.POLLOUT):
                    bad.send(b"bad", zmq.DONTWAIT)
                assert thrown_out.poll(60_000)
                bad.disable_monitor()
            connect(good, server.endpoint, read_key_pair("allowed/friend.key_secret"), read_public_key("server.key"))
            good.send(b"good")
            assert server.socket.recv() == b"good"
        assert not server.socket.poll(0)
