"""Compile the kernels that a method will need on all cores, before it asks for them one after another.

numba learns a kernel's types from its first call, and the next call needs that one's result. So the types are kept in
`signatures.json`, which `tools/list_kernels` writes. A list that is out of date costs time, and nothing else.
"""

import contextlib
import fcntl
import functools
import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import numba
import numpy as np
from llvmlite import binding as llvm
from numba import types

SIGNATURES = Path(__file__).with_name("signatures.json")

_MOST_PROCESSES = 8  # each takes 300 MB, and the longest kernel sets the time from there on


class Listed(msgspec.Struct):
    """A kernel as ``module:name``, the types of its arguments, and who needs it: ``ml``, ``ml tracked`` and so on."""

    kernel: str
    needed_by: list[str]
    arguments: list[Any]


def spelt(kind: Any) -> Any:
    """A numba type as JSON: text for a number or an array, a list for a tuple, and a table for a named one."""
    if hasattr(kind, "instance_class"):
        return {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": [spelt(each) for each in kind]}
    if isinstance(kind, types.Tuple | types.UniTuple):
        return [spelt(each) for each in kind]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    return str(kind)


def numba_type(spelling: Any) -> Any:
    """The inverse of `spelt`."""
    if isinstance(spelling, dict):
        ((name, fields),) = spelling.items()
        return types.BaseTuple.from_types([numba_type(each) for each in fields], find(name))
    if isinstance(spelling, list):
        return types.BaseTuple.from_types([numba_type(each) for each in spelling])
    name, *array = spelling.split()
    number = numba.from_dtype(np.dtype(name))
    return types.Array(number, int(array[0]), array[1], readonly="readonly" in array) if array else number


def find(name: str) -> Any:
    """What ``module:name`` stands for."""
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)


def listed_kernels(method: str, tracked: bool, unsurveyed: bool) -> list[Listed]:
    """Those that a method needs: the largest after what it calls, and then the others."""
    users = {method, f"{method} tracked" * tracked, f"{method} unsurveyed" * unsurveyed}
    return [
        each for each in msgspec.json.decode(SIGNATURES.read_bytes(), type=list[Listed]) if users & {*each.needed_by}
    ]


@functools.cache
def _target() -> list[object]:
    """What numba keeps kernels apart by within one folder: the Python and the CPU."""
    python = sys.implementation.cache_tag, sys.abiflags
    chosen = [getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return [*python, *chosen, llvm.get_process_triple(), llvm.get_host_cpu_name(), features]


def _claim_of(listed: Listed) -> Path:
    """A file beside the kernel's cache. Whoever compiles it holds a lock on this, and writes to it when done."""
    kernel = find(listed.kernel)
    variant = zlib.crc32(repr((listed.arguments, _target())).encode())
    return Path(kernel.stats.cache_path, f"{kernel.__name__}-{variant:08x}.claim")


def _is_due(listed: Listed) -> bool:
    try:
        claim = _claim_of(listed)
        return not (claim.exists() and claim.stat().st_size)
    except (ImportError, AttributeError):
        return False


def _compile(kernels: Iterable[Listed], wait: bool) -> None:
    """Each that no other process has done or, unless told to `wait`, has in hand."""
    for listed in kernels:
        with contextlib.suppress(OSError), _claim_of(listed).open("ab") as claim:
            fcntl.flock(claim, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            if not os.fstat(claim.fileno()).st_size:
                with contextlib.suppress(Exception):  # the list is out of date, or the first real call will tell
                    find(listed.kernel).compile(tuple(map(numba_type, listed.arguments)))
                claim.write(b"done")


def _help(kernels: list[Listed]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()
    gc.disable()
    warnings.simplefilter("ignore")  # the parent meets the same, and says it once
    _compile(kernels, wait=False)


def end_with_parent() -> None:
    """Have this child of `multiprocessing` end when its parent does, even a parent that is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def usable_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_ahead(method: str, *, tracked: bool, unsurveyed: bool) -> None:
    """Fill the cache with the kernels of a built-in method. If they are there, this takes milliseconds."""
    if not (due := list(filter(_is_due, listed_kernels(method, tracked, unsurveyed)))):
        return
    # Another thread, as on a Dask worker, could be inside numba at the fork, and its lock would never open.
    is_main = threading.current_thread() is threading.main_thread()
    may_fork = sys.platform == "linux" and is_main and not multiprocessing.current_process().daemon
    count = min(usable_cores(), len(due), _MOST_PROCESSES) - 1 if may_fork else 0
    # From both ends, so that the large kernels, which call the same functions, tend to meet in one process.
    orders = [due if number % 2 else due[::-1] for number in range(count)]
    helpers = [multiprocessing.get_context("fork").Process(target=_help, args=(each,), daemon=True) for each in orders]
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            for helper in helpers:
                helper.start()
        _compile(due, wait=False)
        _compile(due, wait=True)
    finally:
        for helper in helpers:
            if helper.pid is not None:
                helper.kill()
                helper.join()
