"""Where compiled kernels are kept.

numba notices a change in a kernel's own file, but not in the files of the functions that it calls. So each module's
kernels get a folder that is named after all the source that they can reach.
"""

import atexit
import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

from risflow.errors import warn

_CONFIG: Any = numba.config
_KERNELS = Path(__file__).parent
_IMPORT = re.compile(r"^ *from risflow\.kernels((?:\.\w+)*) import (\([^)]*|.*)", re.MULTILINE)


def warn_of_changed_numba() -> None:
    """For any part of the hook that this release of numba does not take."""
    warn(
        f"numba {numba.__version__} has changed inside, so risflow runs without its hook: compiling takes longer, "
        "last digits may differ between runs, and a damaged kernel cache may have to be deleted by hand"
    )


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700 if _KERNELS not in folder.parents else 0o777, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _is_private(folder: Path) -> bool:
    """The cache holds code, so nobody else may have made its folder."""
    status = folder.lstat()
    return not folder.is_symlink() and status.st_uid == os.getuid() and not status.st_mode & 0o022


@functools.cache
def cache_folder() -> Path:
    """NUMBA_CACHE_DIR, or beside the source; where neither can be written, the user's cache or a temporary folder."""
    wanted = Path(_CONFIG.CACHE_DIR, "risflow") if _CONFIG.CACHE_DIR else _KERNELS / "__pycache__"
    if _can_write(wanted):
        return wanted
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "risflow")
    scratch = Path(tempfile.gettempdir(), f"risflow-kernels-{os.getuid()}")
    folder = home if _can_write(home) else scratch
    if folder == scratch and not (_can_write(scratch) and _is_private(scratch)):
        atexit.register(shutil.rmtree, folder := Path(tempfile.mkdtemp(prefix="risflow-")), ignore_errors=True)
    warn(f"{wanted} cannot be written, so compiled kernels are kept in {folder}; NUMBA_CACHE_DIR chooses another place")
    return folder


@functools.cache
def _sources(file: Path) -> frozenset[Path]:
    """This file, and every kernel module that it imports, directly or not."""
    found = {file}
    for package, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        module = _KERNELS.joinpath(*package.split("."))
        modules = [module / name for name in re.findall(r"\w+", names)] if module.is_dir() else [module]
        found.update(*(_sources(source) for each in modules if (source := each.with_suffix(".py")).exists()))
    return frozenset(found)


@functools.cache
def _module_folder(file: Path) -> Path:
    sources = b"".join(each.read_bytes() for each in sorted(_sources(file)))
    digest = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    folder = cache_folder() / f"{file.parent.name}.{file.stem}-{digest}"
    if _KERNELS in folder.parents and not folder.exists():  # any other place may serve several versions
        for older in folder.parent.glob(f"{file.parent.name}.{file.stem}-*"):
            if older != folder:
                shutil.rmtree(older, ignore_errors=True)
    return folder


@contextlib.contextmanager
def caching_for(function: Any) -> Iterator[None]:
    """Inside, numba caches in this function's folder. The user's own kernels are left as they are."""
    folder, before = _module_folder(Path(function.__code__.co_filename)), _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = before


def forgive_damage(dispatcher: Any) -> None:
    """Make a kernel compile anew if its cache cannot be read, and run on if it cannot be written."""
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    cache, codec = dispatcher._cache, dispatcher._cache._impl
    load, save, flush, reduce, rebuild = (
        cache._load_overload,
        cache.save_overload,
        cache.flush,
        codec.reduce,
        codec.rebuild,
    )

    def with_checksum(result: Any) -> tuple[bytes, int]:
        return (data := dumps(reduce(result))), zlib.crc32(data)

    def checked(context: Any, stored: tuple[bytes, int]) -> Any:
        data, checksum = stored
        if zlib.crc32(data) != checksum:  # damaged machine code would load, and then crash or give wrong numbers
            raise ValueError("damaged")
        return rebuild(context, pickle.loads(data))

    def load_or_forget(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # numba would load all its tables, which takes a fifth of a second and only compiles
        try:
            return load(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        # Two processes that add to one index at once would give their files the same number.
        with contextlib.suppress(Exception), open(Path(cache.cache_path, "lock"), "ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            save(*arguments)

    codec.reduce, codec.rebuild = with_checksum, checked
    cache.load_overload, cache.save_overload = load_or_forget, save_if_possible
