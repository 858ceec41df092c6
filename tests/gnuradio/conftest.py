import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import zmq


@pytest.fixture(scope="session")
def gnuradio_python():
    """GNU Radio binds to the system's Python, not to this environment's."""
    python = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
    probe = [python, "-I", "-c", "import importlib.util as u, sys; sys.exit(not u.find_spec('gnuradio'))"]
    if not shutil.which(python) or subprocess.run(probe, check=False).returncode:
        pytest.skip(f"GNU Radio is not installed for {python} (Debian: apt install gnuradio; or set GNURADIO_PYTHON)")
    return python


@pytest.fixture(scope="session")
def real_peer(gnuradio_python):
    command = [gnuradio_python, "-I", str(Path(__file__).with_name("real_peer.py"))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline(), "GNU Radio did not start"

        def call(name, **arguments):
            print(json.dumps([name, arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield call
        process.kill()


@pytest.fixture
def gnuradio(real_peer):
    """Calls a function of real_peer.py in the real GNU Radio."""
    yield real_peer
    real_peer("stop")


@pytest.fixture
def ipc():
    """Makes endpoints. pytest's own temporary paths are too long for a socket."""
    with tempfile.TemporaryDirectory() as folder:
        yield lambda name: f"ipc://{folder}/{name}"


@pytest.fixture
def plain_socket():
    """Makes pyzmq sockets that stand in for GNU Radio."""
    context, sockets = zmq.Context(), []
    context.rcvtimeo = context.sndtimeo = 30_000
    yield lambda kind: sockets.append(context.socket(kind)) or sockets[-1]
    context.destroy(linger=0)
