"""Start the real command, and watch its processes."""

import contextlib
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

PATIENCE_S = 60  # only a failing test waits this long
PORTS_A_HOST = 4

TOY_GRAPH = """
edges = ["source -> middle -> estimator -> sink"]
[blocks.source]
type = "toy_blocks:Count"
[blocks.middle]
type = "toy_blocks:Pass"
[blocks.estimator]
type = "toy_blocks:Guess"
[blocks.sink]
type = "toy_blocks:Discard"
"""


def free_ports():
    """The first of a run of free ports for two hosts. The system hands out only higher ones to clients."""
    for first in range(20000 + os.getpid() % 500 * 16, 32000, 2 * PORTS_A_HOST):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for port in range(first, first + 2 * PORTS_A_HOST):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise AssertionError("no free ports")


class Launch:
    """``risflow ARGUMENTS`` in ``folder``, which is its temporary directory too."""

    def __init__(self, folder, *arguments, prefix=(), **options):
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]),
            "TMPDIR": str(folder),
        }
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-m", "risflow", *map(str, arguments)],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            **options,
        )
        self.errors, self.family = "", []

    def wait_for(self, pattern):
        """Read standard error up to a line that matches."""
        for line in self.process.stderr:
            self.errors += line
            if found := re.search(pattern, line):
                return found
        raise AssertionError(f"{pattern!r} never came:\n{self.errors}")

    def running(self):
        """Wait until the stream flows; returns the pid of each block."""
        line = self.wait_for("running: (.*)")[1]
        self.family = psutil.Process(self.process.pid).children(recursive=True)
        return {name: int(pid) for name, pid in re.findall(r"(\S+) \(pid (\d+)\)", line)}

    def finish(self):
        """The exit status, once every process that holds the pipes has gone."""
        self.output, errors = self.process.communicate(timeout=PATIENCE_S)
        self.errors += errors
        assert "Traceback" not in self.errors, self.errors
        return self.process.returncode

    def survivors(self):
        deadline = time.monotonic() + 2
        while (alive := [each for each in self.family if _lives(each)]) and time.monotonic() < deadline:
            psutil.wait_procs(alive, timeout=0.02)  # which alone would wait for a zombie too
        return alive

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate(timeout=PATIENCE_S)


def _lives(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
