"""Where the trials run: in this process, in a pool of processes, or on a Dask cluster."""

import concurrent.futures as futures
import functools
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from risflow.errors import InputError, RunError
from risflow.studies.job import Job, Outcome, run_job, warm_up

Runner = Callable[[Iterator[Job]], Iterator[Outcome]]

_AHEAD = 3  # jobs handed out for each worker: enough to keep it busy, and memory stays flat
_CONNECT_TIMEOUT_S = 10
_KEPT = "finished trials are kept, and the same command goes on from them"


def usable_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _one_thread() -> None:
    """BLAS rounds differently on several threads, and the numbers must not depend on where they are made."""
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which has to be loaded to be limited)

    threadpool_limits(1)


@contextmanager
def local(workers: int, methods: Sequence[str]) -> Iterator[Runner]:
    """This machine's cores. The kernels compile here first, once for all the workers."""
    for method in methods:
        warm_up(method)
    if workers == 1:
        with threadpool_limits(1):
            yield lambda jobs: map(run_job, jobs)
        return
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    others = set(multiprocessing.active_children())
    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("fork" if can_fork else "spawn"), _enlist)
    try:
        pool.submit(int).result()  # fork now, before the progress bar starts its thread
        yield lambda jobs: _through_pool(pool, jobs, _AHEAD * workers)
    except futures.BrokenExecutor:
        raise RunError(f"a worker process died (out of memory, or a crash in a method); {_KEPT}") from None
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown(cancel_futures=True)


def _enlist() -> None:
    def die_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=die_with_parent, daemon=True).start()
    _one_thread()


def _through_pool(pool: futures.Executor, jobs: Iterator[Job], ahead: int) -> Iterator[Outcome]:
    waiting: set[futures.Future[Outcome]] = set()
    while waiting := waiting | {pool.submit(run_job, job) for job in itertools.islice(jobs, ahead - len(waiting))}:
        done, waiting = futures.wait(waiting, return_when=futures.FIRST_COMPLETED)
        yield from (each.result() for each in done)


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
def cluster(address: str, modules: dict[str, Path], tell: Callable[[str], None]) -> Iterator[Runner]:
    """The workers of a Dask scheduler. They may come and go; `modules` that are single files are sent to them."""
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

    def run(jobs: Iterator[Job]) -> Iterator[Outcome]:
        with _in_plain_words(address):
            waiting = distributed.as_completed(loop=client.loop)
            for turn in itertools.count():
                if turn % _AHEAD == 0:
                    threads = sum(client.nthreads().values())
                for job in itertools.islice(jobs, max(_AHEAD * max(threads, 1) - waiting.count(), 0)):
                    waiting.add(client.submit(_run_remotely, job, mine, pure=False))
                if waiting.is_empty():
                    return
                yield from (each.result() for each in waiting.next_batch())

    try:
        with _in_plain_words(address):
            for name, path in modules.items():
                if path.name == f"{name}.py":
                    client.upload_file(str(path))
            if not client.nthreads():
                tell(f"waiting for a worker to join {address}")
        yield run
    finally:
        client.close(timeout=_CONNECT_TIMEOUT_S)


@contextmanager
def _in_plain_words(address: str) -> Iterator[None]:
    """What Dask raises for a dead scheduler depends on the call that was under way."""
    import distributed

    try:
        yield
    except distributed.KilledWorker:
        raise RunError(f"one trial has killed several Dask workers; {_KEPT}") from None
    except InputError as error:
        raise RunError(f"on a Dask worker: {error}") from None
    except (futures.CancelledError, distributed.client.ClosedClientError, OSError):
        raise RunError(f"lost the Dask scheduler at {address}; {_KEPT}") from None


def _run_remotely(job: Job, wanted: str) -> Outcome:
    if version("risflow") != wanted:
        raise InputError(f"it has risflow {version('risflow')}, and this machine has {wanted}")
    _one_thread()
    return run_job(job)
