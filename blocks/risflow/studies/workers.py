"""Where jobs run, be they a study's trials or a campaign's subframes: here, in a pool of processes, or on Dask."""

import concurrent.futures as futures
import functools
import gc
import itertools
import logging
import multiprocessing.connection
import os
import pickle
import signal
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from risflow.errors import InputError, RunError, diverted, warn
from risflow.runtime.tuning import keep_freed_memory
from risflow.studies.job import user_modules, warm_up

Runner = Callable[[Iterator[Any]], Iterator[Any]]
"""Takes jobs, and gives their outcomes."""

_AHEAD = 3  # jobs handed out for each worker: enough to keep it busy, and memory stays flat
_CONNECT_TIMEOUT_S = 10


class Work(NamedTuple):
    """One kind of job."""

    do: Callable[[Any], Any]
    classes_of: Callable[[Any], Iterable[str]]  # each ``module:Class`` that a job may load
    in_order: bool  # or outcomes come as they are ready
    what_is_kept: str  # told after a failure


class _Answer(NamedTuple):
    outcome: Any
    warnings: list[str]

    def delivered(self) -> Any:
        for text in self.warnings:
            warn(text)
        return self.outcome


def _answer(do: Callable[[Any], Any], job: Any, classes: dict[str, bytes]) -> _Answer:
    """A job in a worker. Its warnings go back with it, so that the user gets each once."""
    for name, pickled in classes.items():
        setattr(sys.modules["__main__"], name, pickle.loads(pickled))
    warnings: dict[str, None] = {}
    with diverted(warnings.setdefault):
        return _Answer(do(job), list(warnings))


def _by_value(specs: Iterable[str]) -> dict[str, bytes]:
    """The classes of a notebook or a script among `specs`. A process that was not forked cannot import them."""
    classes = {}
    for name in [spec.removeprefix("__main__:") for spec in specs if spec.startswith("__main__:")]:
        import cloudpickle

        try:
            classes[name] = cloudpickle.dumps(getattr(sys.modules["__main__"], name))
        except Exception as error:  # pickling can raise anything
            raise InputError(f"__main__:{name} cannot be sent to a worker ({error}); put it in a module") from None
    return classes


def _outcomes(
    work: Work, jobs: Iterator[Any], submit: Callable[[Any], Any], room: Callable[[], int], wait: Callable[..., Any]
) -> Iterator[Any]:
    """Keep `room()` jobs under way. `submit` gives a future, and `wait` is that of its library."""
    waiting: deque[Any] = deque()
    while True:
        try:
            waiting.extend(map(submit, itertools.islice(jobs, max(room() - len(waiting), 0))))
        except InputError:  # a file is damaged further on, and what came before it still counts
            yield from (each.result().delivered() for each in waiting)
            raise
        if not waiting:
            return
        for each in [waiting[0]] if work.in_order else wait(waiting, return_when="FIRST_COMPLETED").done:
            waiting.remove(each)
            yield each.result().delivered()


@functools.cache
def _tune() -> None:
    """BLAS rounds differently on several threads, and the numbers must not depend on where they are made."""
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which has to be loaded to be limited)

    threadpool_limits(1)
    keep_freed_memory()


def _can_share_out(methods: Sequence[str], can_fork: bool) -> bool:
    if multiprocessing.current_process().daemon:  # itself the worker of a pool, which may have no children
        return False
    try:
        _by_value(() if can_fork else methods)
    except InputError as error:
        warn(f"{error}; running in one process")
        return False
    return True


def _end_with_parent() -> None:
    """Have this child of `multiprocessing` end when its parent does, even a parent that is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local(workers: int, methods: Sequence[str], work: Work) -> Iterator[Runner]:
    """This machine's cores. The kernels compile here first, once for all the workers."""
    for method in methods:
        warm_up(method)
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    if workers == 1 or not _can_share_out(methods, can_fork):
        with threadpool_limits(1):
            yield lambda jobs: map(work.do, jobs)
        return

    def submit(job: Any) -> futures.Future[_Answer]:
        return pool.submit(_answer, work.do, job, _by_value(() if can_fork else work.classes_of(job)))

    others = set(multiprocessing.active_children())
    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("fork" if can_fork else "spawn"), _enlist)

    def kill() -> None:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()

    def watch() -> None:
        """The pool would wait for ever for the rest of a large outcome whose worker has died in sending it."""
        multiprocessing.connection.wait(sentinels)
        kill()
        pool._result_queue._writer.close()  # type: ignore[attr-defined]

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        pool.submit(int).result()  # fork now, before any thread starts
        sentinels = [process.sentinel for process in set(multiprocessing.active_children()) - others]
        watcher.start()
        yield lambda jobs: _outcomes(work, jobs, submit, lambda: _AHEAD * workers, futures.wait)
    except futures.BrokenExecutor:
        raise RunError(f"a worker process died (out of memory, or a crash in a method); {work.what_is_kept}") from None
    finally:
        kill()
        if watcher.is_alive():
            watcher.join()
        pool.shutdown(cancel_futures=True)


def _enlist() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_with_parent()
    gc.freeze()  # the collector would touch, and so copy, every page that is shared with the parent
    _tune()


def check_choice(workers: int | None, scheduler: str | None) -> None:
    """Of this machine's cores, or else a cluster."""
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("--workers: expected at least 1, and no --scheduler, which has workers of its own")
    if scheduler is not None:
        check_scheduler(scheduler)


def check_scheduler(address: str) -> None:
    """Refuse what is no address, and say what to install if Dask is not there."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "risflow[cluster]"') from None
    try:
        if not 0 < distributed.comm.get_address_host_port(address)[1] < 2**16:
            raise ValueError("there is no such port")
    except (ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler {address}: expected an address such as tcp://HOST:8786 ({error})") from None


@contextmanager
def cluster(address: str, classes: Iterable[str], tell: Callable[[str], None], work: Work) -> Iterator[Runner]:
    """The workers of a Dask scheduler. They may come and go. They are sent the single files that hold `classes`."""
    import distributed

    # Dask logs tracebacks for the faults that are put in plain words here, and gives some of its loggers own levels.
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "distributed":
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, TypeError) as error:
        raise RunError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    mine = version("risflow")

    def submit(job: Any) -> Any:
        # Given as an argument, Dask would search the job for tasks of its own.
        call = functools.partial(_answer_remotely, mine, work.do, job, _by_value(work.classes_of(job)))
        return client.submit(call, key=f"risflow-{uuid.uuid4().hex}")

    def room() -> int:
        return _AHEAD * max(sum(client.nthreads().values()), 1)

    def wait(waiting: Iterable[Any], return_when: str) -> Any:
        with client.as_current():
            return distributed.wait(list(waiting), return_when=return_when)

    def run(jobs: Iterator[Any]) -> Iterator[Any]:
        with _in_plain_words(address, work):
            yield from _outcomes(work, jobs, submit, room, wait)

    try:
        with _in_plain_words(address, work):
            for name, path in user_modules(classes).items():
                if path.name == f"{name}.py":
                    client.upload_file(str(path))
            if not client.nthreads():
                tell(f"waiting for a worker to join {address}")
        yield run
    finally:
        client.close(timeout=_CONNECT_TIMEOUT_S)


@contextmanager
def _in_plain_words(address: str, work: Work) -> Iterator[None]:
    """What Dask raises for a dead scheduler depends on the call that was under way."""
    import distributed

    try:
        yield
    except distributed.KilledWorker:
        raise RunError(f"one job has killed several Dask workers; {work.what_is_kept}") from None
    except (futures.CancelledError, distributed.client.ClosedClientError, OSError):
        raise RunError(f"lost the Dask scheduler at {address}; {work.what_is_kept}") from None


def _answer_remotely(wanted: str, do: Callable[[Any], Any], job: Any, classes: dict[str, bytes]) -> _Answer:
    if version("risflow") != wanted:
        raise RunError(f"on a Dask worker: it has risflow {version('risflow')}, and this machine has {wanted}")
    _tune()
    try:
        return _answer(do, job, classes)
    except InputError as error:
        raise RunError(f"on a Dask worker: {error}") from None
