"""The calibration file: a .npz with `version`, `ris_gains`, `bs_gains` and `ms_gains`; from version 2 also
the receiver's `filter_offsets_hz`, `filter_gains` and `skews_s`."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.run_files import note_input
from risflow.inputs.text import check_version
from risflow.model.gains import ElementGains
from risflow.model.response import BandResponse

GAINS_VERSION = 2

_MAX_MEMBER_BYTES = 32 * limits.MAX_AXIS_LENGTH + 4096


def write_gains(file: BinaryIO, gains: ElementGains, response: BandResponse | None = None) -> None:
    """Into an open file. One without a response keeps version 1, which earlier releases read too."""
    more = {"version": 1} if response is None else {"version": GAINS_VERSION, **response._asdict()}
    np.savez(file, **more, **gains._asdict())


def read_gains(path: str | os.PathLike[str]) -> ElementGains:
    """Raises InputError with the file and the cause. Nothing is unpickled."""
    with _opened(name := os.fspath(path)) as (archive, _):
        return ElementGains(*(_vector(_member(archive, key, name), key, name) for key in ElementGains._fields))


def read_response(path: str | os.PathLike[str]) -> BandResponse | None:
    """Likewise the receiver's response; None if the file has none."""
    with _opened(name := os.fspath(path)) as (archive, version):
        if version == 1:
            return None
        offsets_hz, gains, skews_s = (
            _vector(_member(archive, key, name), key, name, is_real=key != "filter_gains")
            for key in BandResponse._fields
        )
    if (np.diff(offsets_hz) <= 0).any():
        raise InputError(f"{name}: filter_offsets_hz: expected frequencies that rise")
    if len(gains) != len(offsets_hz) or not gains.all():
        raise InputError(f"{name}: filter_gains: expected {len(offsets_hz)} gains that are not 0, one for each offset")
    return BandResponse(offsets_hz, gains, skews_s)


@contextmanager
def _opened(name: str) -> Iterator[tuple[zipfile.ZipFile, int]]:
    """With its version."""
    note_input(name)
    try:
        with zipfile.ZipFile(os.path.expanduser(name)) as archive:
            version = _member(archive, "version", name)
            check_version(version.item() if version.size == 1 else version.tolist(), GAINS_VERSION, name)
            yield archive, version.item()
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


def _vector(values: np.ndarray, key: str, name: str, *, is_real: bool = False) -> np.ndarray:
    is_of_kind = values.dtype.kind in "iuf" and values.size if is_real else values.dtype.kind in "iufc" and values.any()
    if not is_of_kind or values.size != max(values.shape, default=1):
        kind = "real numbers" if is_real else "gains"
        raise InputError(f"{name}: {key}: expected a vector of {kind}, got {values.dtype} of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name}: {key}: expected finite values, found NaN or infinity")
    return values.ravel().astype(float if is_real else complex)
