"""Where compiled kernels are kept.

numba notices a change in a kernel's own file, but not in the files of the functions that it calls. So each module's
kernels get a folder that is named after all the source that they can reach.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

from risflow.errors import warn

FOLDER_VARIABLE = "_RISFLOW_KERNEL_FOLDER"
"""Tells the processes that compile ahead which folder their parent has chosen."""

_CONFIG: Any = numba.config
_KERNELS = Path(__file__).parent
_IMPORT = re.compile(r"^ *from risflow\.kernels((?:\.\w+)*) import (\([^)]*|.*)", re.MULTILINE)
_PICKLE_START, _PICKLE_END = b"\x80", b"\x94."  # of a tuple, which each of numba's files ends with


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
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(chosen)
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


def _is_whole(file: Path) -> bool:
    """Altered machine code would load, and then crash or give wrong numbers. So its first checksum is kept."""
    with file.open("rb") as opened:
        data, inode = opened.read(), os.fstat(opened.fileno()).st_ino
    if not (data.startswith(_PICKLE_START) and data.endswith(_PICKLE_END)):
        return False
    if file.suffix == ".nbi":  # an index grows
        return True
    identity, checksum, seal = b"%d " % inode, b"%08x" % zlib.crc32(data), file.with_suffix(".crc")
    if seal.exists() and (noted := seal.read_bytes()).startswith(identity):
        return noted == identity + checksum
    seal.write_bytes(identity + checksum)  # numba stores by renaming, so what it has written anew is another inode
    return True


def discard_damaged(folder: Path) -> None:
    """Delete what numba could not load, so that it compiles that anew."""
    for file in folder.rglob("*.nb[ic]"):
        with contextlib.suppress(OSError):
            if not _is_whole(file):
                for stale in (*file.parent.glob(f"{file.stem}.*"), *file.parent.glob("*.claim")):
                    stale.unlink(missing_ok=True)


@functools.cache
def _module_folder(file: Path) -> Path:
    sources = b"".join(each.read_bytes() for each in sorted(_sources(file)))
    digest = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    folder = cache_folder() / f"{file.parent.name}.{file.stem}-{digest}"
    if _KERNELS in folder.parents and not folder.exists():  # any other place may serve several versions
        for older in folder.parent.glob(f"{file.parent.name}.{file.stem}-*"):
            if older != folder:
                shutil.rmtree(older, ignore_errors=True)
    discard_damaged(folder)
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
