"""What a process that works through subframes asks of the system. Where that cannot be had, it runs without."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def use_one_thread() -> None:
    """For each BLAS, loaded or not, unless the user has set OMP_NUM_THREADS or that library's own variable."""
    if not os.environ.get("OMP_NUM_THREADS"):
        from threadpoolctl import ThreadpoolController

        os.environ["OMP_NUM_THREADS"] = "1"
        for library in ThreadpoolController().lib_controllers:
            if not os.environ.get(f"{library.internal_api.upper()}_NUM_THREADS"):
                library.set_num_threads(1)


def prepare_numba() -> None:
    """It loads its tables at its first use, which takes a quarter of a second. Before a fork, that is once for all."""
    if numba := sys.modules.get("numba"):
        numba.njit(lambda: None)()


def keep_freed_memory() -> None:
    """Or glibc hands each subframe's arrays back to the system, and the next ones pay a fault for every page."""
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


def wait_for_a_core() -> None:
    """When woken, do not push another process and its work out of a core's caches. A chosen policy is kept."""
    with contextlib.suppress(OSError, AttributeError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def wake_on_time() -> None:
    """Linux lets a sleep run 50 µs over, which a paced source would add to the latency of every subframe."""
    with contextlib.suppress(OSError):
        Path("/proc/self/timerslack_ns").write_text("1000")
