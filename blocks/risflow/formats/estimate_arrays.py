"""Estimates as arrays in a .npz or MATLAB file: one row a record, one column a path, NaN where nothing is known."""

import math
import os
import tempfile
from array import array
from contextlib import ExitStack
from pathlib import Path
from typing import Any, get_args

import numpy as np

from risflow.formats.captures import refuse_to_overwrite
from risflow.formats.mat5_text import text_column
from risflow.formats.output import check_writable, replacing, with_ending, writing
from risflow.model.paths import BS_PATH_FIELDS, PATH_FIELDS
from risflow.model.record import RECORD_VERSION, Estimate, Status

_SHARED = ("bs_aod_rad", "ris_aoa_rad")
_ERRORS = ("unexplained_db", "expected_error_db", "channel_error_db")
_PLAIN = ("subframe", "time_s", "compute_s", "snr_db", "noise_variance", *_ERRORS, "relative", *_SHARED)
_TEXT = ("status", "reason", "method", "file")
# For each list of a record: the prefix of its arrays' names, and the fields of its entries.
_LISTS = {"paths": ("", ("id", *PATH_FIELDS)), "bs_paths": ("bs_paths_", BS_PATH_FIELDS)}
_RECORD = (*_PLAIN, *(f"std_{name}" for name in _SHARED), *_LISTS, *_TEXT)


def _columns_of(fields: tuple[str, ...]) -> tuple[str, ...]:
    return *fields[:-1], "gain_re", "gain_im", *(f"std_{name}" for name in fields if name != "id")


def _values_of(path: Any, fields: tuple[str, ...]) -> list[float | None]:
    stds = (getattr(path.std, name) for name in fields if name != "id")
    return [*(getattr(path, name) for name in fields[:-1]), *path.gain, *stds]


def check_arrays_path(path: str | os.PathLike[str]) -> Path:
    """The file, if it has a known ending, can be written, and is no capture."""
    check_writable(path := with_ending(path, ".npz", ".mat"))
    refuse_to_overwrite(path)
    return path


class EstimateArrays:
    """Gathers records in temporary files, so that a long run takes no more memory, and saves them at the end."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = check_arrays_path(path)
        with writing(self._path):
            self._spools = {name: tempfile.TemporaryFile(dir=self._path.parent) for name in ("records", *_LISTS)}  # noqa: SIM115
        self._words: dict[str, int] = {word: code for code, word in enumerate(("", *get_args(Status)))}
        self._unsaved = False

    def add(self, estimate: Estimate, file: str = "") -> None:
        """One more record, and the name of the capture that it came from."""
        record = [getattr(estimate, name) for name in _PLAIN] + [getattr(estimate.std, name) for name in _SHARED]
        record += [len(getattr(estimate, name)) for name in _LISTS]
        words = estimate.status, estimate.reason or "", estimate.method, file
        record += [self._words.setdefault(word, len(self._words)) for word in words]
        lists = {"records": record}
        for name, (_, fields) in _LISTS.items():
            lists[name] = [value for path in getattr(estimate, name) for value in _values_of(path, fields)]
        with writing(self._path):
            for name, values in lists.items():
                self._spools[name].write(array("d", [math.nan if value is None else value for value in values]))
        self._unsaved = True

    def _arrays(self) -> dict[str, Any]:
        def columns(spool: Any, names: tuple[str, ...]) -> dict[str, np.ndarray]:
            spool.seek(0)
            return dict(zip(names, np.frombuffer(spool.read()).reshape(-1, len(names)).T, strict=True))

        arrays = columns(self._spools["records"], _RECORD)
        for name in ("subframe", "relative", *_LISTS, *_TEXT):
            arrays[name] = arrays[name].astype(np.int64)
        if not arrays["file"].any():
            del arrays["file"]
        for name in set(_TEXT).intersection(arrays):
            used, codes = np.unique(arrays[name], return_inverse=True)
            arrays[name] = np.array(np.array(list(self._words))[used].tolist(), str)[codes]
        for name, (prefix, fields) in _LISTS.items():
            paths = columns(self._spools[name], _columns_of(fields))
            paths["gain"] = paths.pop("gain_re") + 1j * paths.pop("gain_im")
            present = np.arange(arrays[name].max(initial=0)) < arrays[name][:, None]
            for field, values in paths.items() if not prefix or present.any() else ():
                arrays[prefix + field] = np.full(present.shape, np.nan, values.dtype)
                arrays[prefix + field][present] = values
        return {"version": RECORD_VERSION, **arrays}

    def save(self) -> None:
        """Write the file; an older one stays until the new one is whole."""
        self._unsaved = False
        with writing(self._path):
            arrays = self._arrays()
        save_arrays(self._path, arrays)

    def close(self) -> None:
        """Save any records that wait, and release the temporary files. A run that fails so keeps what it has."""
        with writing(self._path), ExitStack() as spools:
            for spool in self._spools.values():
                spools.push(spool)
            if self._unsaved:
                self.save()


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As .npz or as a MATLAB file, by the name's ending."""
    with replacing(path) as file:
        (_save_npz if path.suffix.lower() == ".npz" else _save_mat)(file, arrays)


def _save_npz(file: Any, arrays: dict[str, Any]) -> None:
    import zipfile

    # numpy.savez cannot store a key named `file`.
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def _save_mat(file: Any, arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    # Counts as doubles: MATLAB's integers round whatever they are multiplied with.
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    numbers = {name: values + 0.0 for name, values in arrays.items() if name not in _TEXT}
    savemat(file, numbers, oned_as="column")
    for name in arrays:
        if name not in numbers:
            file.write(text_column(name, arrays[name].tolist()))
