"""The calibration file: a .npz with `version`, `ris_gains`, `bs_gains` and `ms_gains`."""

import os
import zipfile
import zlib
from typing import BinaryIO

import numpy as np

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.run_files import note_input
from risflow.inputs.text import check_version
from risflow.model.gains import ElementGains

GAINS_VERSION = 1

_MAX_MEMBER_BYTES = 32 * limits.MAX_AXIS_LENGTH + 4096


def write_gains(file: BinaryIO, gains: ElementGains) -> None:
    """Into an open file."""
    np.savez(file, version=GAINS_VERSION, **gains._asdict())


def read_gains(path: str | os.PathLike[str]) -> ElementGains:
    """Raises InputError with the file and the cause. Nothing is unpickled."""
    note_input(name := os.fspath(path))
    try:
        with zipfile.ZipFile(os.path.expanduser(name)) as archive:
            version = _member(archive, "version", name)
            check_version(version.item() if version.size == 1 else version.tolist(), GAINS_VERSION, name)
            return ElementGains(*(_vector(_member(archive, key, name), key, name) for key in ElementGains._fields))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, MemoryError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot read it: {os.strerror(error.errno)}") from None
        raise InputError(f"{name}: the file is cut short, damaged, or not from `risflow calibrate` ({error})") from None


def _member(archive: zipfile.ZipFile, key: str, name: str) -> np.ndarray:
    if f"{key}.npy" not in archive.namelist():
        raise InputError(f"{name}: {key}: this key is missing; expected a file from `risflow calibrate`")
    if archive.getinfo(f"{key}.npy").file_size > _MAX_MEMBER_BYTES:
        raise InputError(f"{name}: {key}: past the limit of {limits.MAX_AXIS_LENGTH} values")
    with archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _vector(values: np.ndarray, key: str, name: str) -> np.ndarray:
    if values.dtype.kind not in "iufc" or values.size != max(values.shape, default=1) or not values.any():
        raise InputError(f"{name}: {key}: expected a vector of gains, got {values.dtype} of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name}: {key}: expected finite values, found NaN or infinity")
    return values.ravel().astype(complex)
