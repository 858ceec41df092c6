"""Trials with their true channels, as HDF5: a group for each point of a study. docs/datasets.md has the layout."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from risflow.formats.capture_keys import MATRICES
from risflow.formats.output import replacing
from risflow.model.link import LinkSetup
from risflow.model.paths import BS_PATH_FIELDS, PATH_FIELDS, Paths

VERSION = 1
_CHUNK_ROWS = 256


class Example(NamedTuple):
    """One trial. `dense` is (subcarriers, slots, N_BS·N_MS, N_R)."""

    link: LinkSetup
    paths: Paths
    y: np.ndarray
    noise_variance: float
    dense: np.ndarray | None

    def arrays(self) -> dict[str, np.ndarray]:
        """Those whose shape is the same in all trials of a point."""
        arrays = {key: getattr(self.link, name) for key, name in MATRICES.items()}
        arrays |= {"Y": self.y, "noise_variance": np.array(self.noise_variance)}
        return arrays if self.dense is None else arrays | {"H": self.dense}

    def legs(self) -> dict[str, np.ndarray]:
        """A row for each path."""
        legs = {"paths": (self.paths, PATH_FIELDS), "bs_paths": (self.paths.bs_paths, BS_PATH_FIELDS)}
        return {
            key: np.rec.fromarrays([getattr(leg, name) for name in names], formats=None, names=names)
            for key, (leg, names) in legs.items()
        }


@contextmanager
def new_training_set(path: Path, attributes: Mapping[str, Any]) -> Iterator[h5py.File]:
    """A file that gets its name only when it is whole, and on the disk."""
    # HDF5 crashes if a dataset's buffer meets a full disk when it is closed, so there are no such buffers.
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    access.set_cache(0, 0, 0, 0.0)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)  # any HDF5 reads it, and it has no dates
    with replacing(path) as draft:
        try:
            with h5py.File(h5py.h5f.create(os.fsencode(draft.name), fapl=access)) as file:
                file.attrs.update({"version": VERSION, "risflow": version("risflow"), **attributes})
                yield file
        except (OSError, RuntimeError) as error:
            if found := re.search(r"errno = (\d+)", str(error)):  # among several lines of HDF5's internals
                raise OSError(os.strerror(int(found[1]))) from None
            raise
        os.fsync(draft.fileno())


def write_point(group: h5py.Group, examples: Iterable[Example], count: int) -> None:
    """`count` trials, one at a time."""
    stored: dict[str, h5py.Dataset] = {}
    for trial, example in enumerate(examples):
        arrays, legs = example.arrays(), example.legs()
        if not stored:
            for name in (field.name for field in fields(LinkSetup) if field.name not in MATRICES.values()):
                if (value := getattr(example.link, name)) is not None:
                    group[f"link/{name}"] = value
            for key, array in arrays.items():
                stored[key] = group.create_dataset(key, (count, *array.shape), array.dtype)
            for key, rows in legs.items():
                stored[key] = group.create_dataset(key, (0,), rows.dtype, maxshape=(None,), chunks=(_CHUNK_ROWS,))
                stored[f"{key}_rows"] = group.create_dataset(f"{key}_rows", (count, 2), np.int64)
        for key, array in arrays.items():
            stored[key][trial] = array
        for key, rows in legs.items():
            start = len(stored[key])
            stored[key].resize((start + len(rows),))
            stored[key][start:], stored[f"{key}_rows"][trial] = rows, (start, start + len(rows))
