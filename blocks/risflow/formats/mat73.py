"""The variables of a MATLAB 7.3 file: HDF5 with the axes reversed, and complex numbers as (real, imag) records.

Octave's `save -hdf5` differs in that each variable is a group, with its `type` as text and its `value`.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from risflow.formats.stored import BATCH_BYTES, MAX_STRUCT_DEPTH, TILE_BYTES, Tile, Variable, fits_single, regroup
from risflow.inputs import limits

_NOT_NUMBERS = {"char": "text", "cell": "a cell array", "string": "text"}
_OCTAVE_READ = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)|bool( matrix)?|scalar struct")


@dataclass(kw_only=True)
class _Dataset(Variable):
    path: Path
    location: str

    def read(self) -> np.ndarray:
        with _open(self.path) as file:
            return self._complex(np.asarray(file[self.location][()])).T

    def slices(self, axis: Literal[0, -1]) -> Iterator[np.ndarray]:
        with _open(self.path) as file:
            data = file[self.location]
            along = data.ndim - 1 if axis == 0 else 0
            count, shape = data.shape[along], data.shape[:along] + data.shape[along + 1 :]
            tile = _tile_shape(data)
            step = tile[along]
            if step == 1 or step * math.prod(shape) * self.dtype.itemsize <= BATCH_BYTES:
                for start in range(0, count, step):
                    batch = self._complex(data[(slice(None),) * along + (slice(start, start + step),)])
                    yield from (values.T for values in np.moveaxis(batch, along, 0))
            else:
                yield from (values.T for values in regroup(self._tiles(data, tile, along), (count, *shape), self.dtype))

    def _tiles(self, data: h5py.Dataset, tile: list[int], along: int) -> Iterator[Tile]:
        for corner in itertools.product(*(range(0, size, step) for size, step in zip(data.shape, tile, strict=True))):
            where = [slice(start, start + step) for start, step in zip(corner, tile, strict=True)]
            values = self._complex(data[tuple(where)])
            yield (where.pop(along), *where), np.moveaxis(values, along, 0)

    def _complex(self, stored: np.ndarray) -> np.ndarray:
        if not stored.dtype.names:
            return stored.astype(self.dtype)
        values = np.empty(stored.shape, self.dtype)
        values.real, values.imag = stored["real"], stored["imag"]
        return values


def mat73_variables(path: Path, wanted: Collection[str]) -> Iterator[Variable]:
    """Every variable, and those fields of structs at any depth that are small or `wanted` (in lower case)."""
    with _open(path) as file:
        for variable in _members(path, file, "", 0, set()):
            if (
                not variable.struct
                or variable.name.lower() in wanted
                or math.prod(variable.shape) <= 3 * limits.MAX_AXIS_LENGTH
            ):
                yield variable


def _open(path: Path) -> h5py.File:
    # HDF5 wants one kind of lock for all who have a file open in a process, so the usual kind comes first. A read-only
    # share may have none. No cache, as each chunk is read once.
    for locking in (None, True):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking, rdcc_nbytes=0)
    return h5py.File(path, "r", locking=False, rdcc_nbytes=0)


def _members(path: Path, group: h5py.Group, owner: str, depth: int, seen: set[h5py.Group]) -> Iterator[Variable]:
    seen.add(group)  # HDF5 lets a group hold itself
    for name in group:
        if not isinstance(name, str) or name.startswith("#"):  # MATLAB's own bookkeeping
            continue
        data = _value(group, name)
        yield (variable := _variable(path, data, name, owner))
        if variable.unusable == "a struct" and depth < MAX_STRUCT_DEPTH and data not in seen:
            yield from _members(path, data, variable.label, depth + 1, seen)


def _value(group: h5py.Group, name: str) -> Any:
    """The dataset or the group of a variable, or else what stands in its place, in words."""
    # A capture must not make us read other files.
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return "a link, which is never followed"
    data = group[name]
    if not (isinstance(data, h5py.Group) and "OCTAVE_NEW_FORMAT" in data.attrs):
        return data
    if not all(isinstance(data.get(part, getlink=True), h5py.HardLink) for part in ("type", "value")):
        return "an Octave variable without its value"
    if not isinstance(label := data["type"], h5py.Dataset) or label.shape != () or label.dtype.itemsize > 100:
        return "an Octave variable without its type"
    kind = _text(label[()])
    if _OCTAVE_READ.fullmatch(kind):
        return data["value"]
    return "text" if kind.endswith("string") else f"Octave's type {kind!r}; use save -v7"


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _variable(path: Path, data: Any, name: str, owner: str) -> Variable:
    if unusable := data if isinstance(data, str) else _why_unusable(data):
        return Variable(name=name, struct=owner, unusable=unusable)
    return _Dataset(
        name=name,
        struct=owner,
        shape=(0, 0) if data.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in data.attrs else data.shape[::-1],
        real=data.dtype.kind in "biuf",
        single=fits_single(data.dtype["real"] if data.dtype.names else data.dtype),
        stored_bytes=min(data.id.get_storage_size(), path.stat().st_size),
        expanded_bytes=math.prod(data.shape) * data.dtype.itemsize,
        path=path,
        location=data.name,
    )


def _why_unusable(data: Any) -> str:
    if isinstance(data, h5py.Group):
        return "a sparse matrix (save full(...))" if "MATLAB_sparse" in data.attrs else "a struct"
    if not isinstance(data, h5py.Dataset):
        return "a type, and no values"
    if data.is_virtual or data.external:
        return "data kept in another file, which is never opened"
    matlab_class = _text(data.attrs.get("MATLAB_class", b""))
    if matlab_class in _NOT_NUMBERS or "MATLAB_object_decode" in data.attrs:
        return _NOT_NUMBERS.get(matlab_class, "a MATLAB object")
    if data.dtype.kind == "O":
        return "a cell or struct array"
    if data.shape is None or not _is_number(data):
        return f"values of type {data.dtype}"
    if math.prod(data.chunks or ()) * data.dtype.itemsize > limits.MAX_EXPANDED_BYTES:
        return f"chunks that expand past the limit of {limits.MAX_EXPANDED_BYTES // 2**20} MiB"
    return ""


def _is_number(data: h5py.Dataset) -> bool:
    """h5py widens a float whose layout is damaged, and the parts of a complex number would then overlap in memory."""
    kind = data.dtype
    if kind.names is None:
        return kind.kind in "biufc" and kind.itemsize == data.id.get_type().get_size()
    if set(kind.names) != {"real", "imag"} or kind["real"] != kind["imag"] or kind["real"].kind not in "iuf":
        return False
    return sorted(offset for _, offset in kind.fields.values()) == [0, kind["real"].itemsize] == [0, kind.itemsize / 2]


def _tile_shape(data: h5py.Dataset) -> list[int]:
    """Whole chunks, gathered from the fastest axis outwards up to about TILE_BYTES."""
    tile = list(data.chunks or (1,) * data.ndim)
    for axis in reversed(range(data.ndim)):
        room = max(1, TILE_BYTES // (math.prod(tile) * data.dtype.itemsize))
        tile[axis] = min(data.shape[axis], tile[axis] * room)
    return tile
