"""Compile the kernels that a method or a block will need on all cores, before it asks for them one after another.

Other processes do all of it, and this one only loads. Under fast math a kernel that was just compiled rounds otherwise
than its copy from the cache, so a first run would differ from later ones in its last digits.

numba learns a kernel's types from its first call, and the next call needs that one's result. So the types are kept in
`signatures.json`, which `tools/list_kernels` writes. What it lacks is compiled at its first call.
"""

import contextlib
import fcntl
import functools
import gc
import importlib
import os
import sys
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import msgspec
import numba
import numpy as np
from llvmlite import binding as llvm
from numba import types
from numba.core import event

from risflow.kernels.cache import FOLDER_VARIABLE, cache_folder, discard_damaged

SIGNATURES = Path(__file__).with_name("signatures.json")

_MOST_PROCESSES = 8  # each takes 300 MB, and the longest kernel sets the time from there on


class Listed(msgspec.Struct):
    """A kernel as ``module:name``, its arguments' types, and who needs it: ``channel``, ``ml tracked`` and so on."""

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


def all_listed() -> list[Listed]:
    """The largest kernel after what it calls, and then the others."""
    return msgspec.json.decode(SIGNATURES.read_bytes(), type=list[Listed])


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
    except (ImportError, AttributeError):  # the list is out of date, or numba's compiler is switched off
        return False


def _compile(kernels: Iterable[Listed], wait: bool) -> None:
    """Each that no other process has done or, unless told to `wait`, has in hand."""
    for listed in kernels:
        with contextlib.suppress(OSError), (path := _claim_of(listed)).open("ab") as claim:
            fcntl.flock(claim, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            if not os.fstat(claim.fileno()).st_size:
                with contextlib.suppress(Exception):  # the list is out of date, or the first real call will tell
                    find(listed.kernel).compile(tuple(map(numba_type, listed.arguments)))
                discard_damaged(path.parent)  # which notes the checksums
                claim.write(b"done")


def _help() -> None:
    """Compile the list that comes on the first line of the input. Its end means that the parent has gone."""

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    kernels = msgspec.json.decode(sys.stdin.buffer.readline(), type=list[Listed])
    threading.Thread(target=watch, daemon=True).start()
    gc.disable()  # it would take a tenth of the time
    _compile(kernels, wait=False)
    _compile(kernels, wait=True)
    os._exit(0)


def usable_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def compile_ahead(*users: str) -> None:
    """Fill the cache with the kernels of these users. If they are there, this takes milliseconds."""
    if not (due := [each for each in all_listed() if {*users} & {*each.needed_by} and _is_due(each)]):
        return
    command = [sys.executable, "-P", "-c", f"from {__name__} import _help; _help()"]
    places = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), FOLDER_VARIABLE: str(cache_folder())}
    # The kernels that a helper leaves are compiled at their first call, where any fault shows.
    with event.trigger_event("risflow:compile_ahead"), contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        helpers = []
        for number in range(min(usable_cores(), len(due), _MOST_PROCESSES)):
            # Ctrl-C is the parent's to answer, so each has a group of its own.
            pipes: dict[str, Any] = {"stdin": PIPE, "stdout": DEVNULL, "stderr": DEVNULL}
            helper = stack.enter_context(Popen(command, env=os.environ | places, process_group=0, **pipes))
            assert helper.stdin is not None
            # From both ends, so that the large kernels, which call the same functions, tend to meet in one process.
            helper.stdin.write(msgspec.json.encode(due[::-1] if number % 2 else due) + b"\n")
            helper.stdin.flush()
            helpers.append(helper)
        for helper in helpers:
            helper.wait()
