"""Nothing outlives a run: the launcher clears up after it, and a warden process does so if the launcher is killed."""

import contextlib
import os
import shutil
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from risflow.runtime.launch.process import fork
from risflow.runtime.launch.status import CLOSING, Orders, Status
from risflow.runtime.transport.endpoints import is_dead_socket

_GRACE_S = 1.0
HURRIED_CLOSE_S = 2.0
_MAX_DIRECTORY_BYTES = 80  # the path of a socket may have about 100


def make_directory() -> Path:
    """A directory for the run's sockets, which only this user can enter."""
    fits = len(os.fsencode(tempfile.gettempdir())) < _MAX_DIRECTORY_BYTES
    return Path(tempfile.mkdtemp(prefix="risflow-", dir=None if fits else "/tmp"))


def remove_directory(directory: Path) -> None:
    """With it go the socket files that blocks bound elsewhere and linked here, unless someone listens there."""
    with contextlib.suppress(OSError):
        for link in directory.iterdir():
            if link.is_symlink() and is_dead_socket(link.readlink()):
                link.readlink().unlink(missing_ok=True)
    shutil.rmtree(directory, ignore_errors=True)


def end_processes(orders: Orders, statuses: Sequence[Status], alive: Callable[[Status], bool], close_s: float) -> None:
    """Order the processes to quit, and kill those that do not. One that is closing its files gets ``close_s``."""
    orders.quit, started_s = True, time.monotonic()
    while left := [status for status in statuses if alive(status)]:
        waited_s = time.monotonic() - started_s
        if waited_s > close_s + _GRACE_S:
            return  # stuck in the kernel, with SIGKILL pending
        for status in left:
            if waited_s > (close_s if status.phase == CLOSING else _GRACE_S):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(status.pid, signal.SIGKILL)
        time.sleep(0.005)


def _exists(status: Status) -> bool:
    try:
        if status.pid:
            os.kill(status.pid, 0)
    except OSError:
        status.pid = 0
    with contextlib.suppress(OSError):
        # The main thread shows as a zombie while other threads still hold the sockets.
        text = Path(f"/proc/{status.pid}/status").read_bytes()
        if b"\nState:\tZ" in text and b"\nThreads:\t1\n" in text:
            status.pid = 0
    return bool(status.pid)


def start_warden(orders: Orders, statuses: Sequence[Status], directory: Path) -> int:
    """Fork the warden. The launcher kills it at the end of a run that it has cleared up itself."""
    launcher = os.getpid()

    def keep_watch() -> None:
        os.setsid()  # a signal to the whole process group must leave it standing
        while os.getppid() == launcher:
            time.sleep(0.1)
        end_processes(orders, statuses, _exists, HURRIED_CLOSE_S)
        remove_directory(directory)

    return fork("warden", keep_watch)
