"""A block's process from fork to exit: its signals, its tuning, and what it tells the launcher."""

import contextlib
import gc
import os
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from risflow.errors import InputError, diverted, printable
from risflow.runtime.driver import failure_of
from risflow.runtime.launch.change_log import Answer
from risflow.runtime.launch.restartable import RestartableWorker
from risflow.runtime.launch.status import Status
from risflow.runtime.launch.summary import Report
from risflow.runtime.launch.worker import Post, Quit, Worker
from risflow.runtime.transport import endpoints
from risflow.runtime.tuning import keep_freed_memory, use_one_thread, wait_for_a_core, wake_on_time

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_MOST_WARNINGS = 100
_OPEN_FILES = 16384  # each replica and each slot of shared memory takes a few


class Notice(msgspec.Struct, kw_only=True):
    """A line from a process to the launcher."""

    ready: bool = False
    done: bool = False
    report: Report | None = None
    answer: Answer | None = None
    warning: str | None = None
    error: str | None = None
    bad_input: bool = False


class _Terminated(BaseException):
    """SIGTERM, meant for this process alone."""


def fork(name: str, main: Callable[[], object]) -> int:
    """Run ``main`` in a child, which never returns into the caller's code and leaves Ctrl-C to the launcher."""
    _flush_streams()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads, which it will not use
            pid = os.fork()
        if pid:
            return pid
        try:
            gc.freeze()  # the collector would touch, and so copy, every page that is shared with the launcher
            signal.set_wakeup_fd(-1)
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            with contextlib.suppress(OSError):
                Path("/proc/self/comm").write_bytes(f"risflow:{name}".encode())
            main()
            _flush_streams()
            os._exit(0)
        finally:
            os._exit(1)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()


def allow_open_files() -> None:
    """Raise the limit, for this process and those that it forks."""
    with contextlib.suppress(ValueError, OSError):
        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(now, min(most, _OPEN_FILES)), most))


def _show_compiling(status: Status) -> None:
    """Let the launcher see numba at work: it shows the progress, and does not take it for a hang."""
    if "numba" not in sys.modules:
        return
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, event: Any) -> None:
            status.compiling += 1

        def on_end(self, event: Any) -> None:
            status.compiling -= 1

    for kind in ("numba:compile", "risflow:compile_ahead"):
        event.register(kind, Listener())


def _report(worker: Worker) -> Report:
    report = worker.report()
    report.peak_rss_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return report


def serve(post: Post, pipe: int) -> None:
    """The whole life of a block's process. The launcher gives its warnings, so that replicas do not repeat them."""
    passed_on: set[str] = set()

    def notify(**fields: Any) -> None:
        line = msgspec.json.encode(Notice(**fields)) + b"\n"
        while line:
            line = line[os.write(pipe, line) :]

    def pass_on(text: str) -> None:
        if text not in passed_on and len(passed_on) < _MOST_WARNINGS:
            passed_on.add(text)
            notify(warning=printable(text))

    with diverted(pass_on):
        _live(post, notify)


def _live(post: Post, notify: Callable[..., None]) -> None:
    def fail(error: BaseException) -> None:
        failure = failure_of(post.seat.name, error)
        notify(error=printable(str(failure)), bad_input=isinstance(failure, InputError))

    def on_sigterm(number: int, frame: object) -> None:
        time.sleep(0.25)  # if it went to the whole process group, the launcher orders a stop, and the stream drains
        if not post.orders.stop:
            raise _Terminated

    post.status.pid = os.getpid()
    endpoints.run_directory = post.directory
    worker, terminated = None, False
    try:
        signal.signal(signal.SIGTERM, on_sigterm)
        use_one_thread()
        keep_freed_memory()
        wait_for_a_core()
        wake_on_time()
        _show_compiling(post.status)
        kind = RestartableWorker if post.seat.node.cls.restartable else Worker
        worker = kind(post, lambda answer: notify(answer=answer))
        worker.get_ready()
        gc.freeze()
        notify(ready=True)
        worker.flow()
        worker.end()
        worker.close()
        _flush_streams()
        notify(done=True, report=_report(worker))
        worker.linger()
    except Quit:
        pass
    except _Terminated:
        terminated = True
    except BaseException as error:
        fail(error)
    signal.signal(signal.SIGTERM, signal.SIG_DFL if terminated else signal.SIG_IGN)
    if worker is not None:
        try:
            worker.block.context.aborted = lambda: True
            worker.close()
            notify(report=_report(worker))
        except Exception as error:
            fail(error)
    if terminated:
        signal.raise_signal(signal.SIGTERM)
