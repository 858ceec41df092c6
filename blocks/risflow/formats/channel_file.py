"""A `Channel` as a .npz file: `version`, and each array under the dotted name of its field."""

import dataclasses
import os
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from risflow.errors import InputError, hushed
from risflow.formats.captures import refuse_to_overwrite
from risflow.formats.npz import npz_variables
from risflow.formats.output import check_writable, replacing
from risflow.formats.stored import Variable, blaming
from risflow.inputs.text import check_version
from risflow.model.channel import Channel, Part
from risflow.model.gains import ElementGains
from risflow.model.link import LinkSetup
from risflow.model.paths import BS_PATH_FIELDS, PATH_FIELDS, BsPaths, Paths
from risflow.model.record import PathCovariance

CHANNEL_VERSION = 1

_GROUPS: dict[str, Any] = {"link": LinkSetup, "paths": Paths, "paths.bs_echoes": BsPaths, "gains": ElementGains}
_GROUPS |= {"dense": Part, "background": Part, "path_covariance": PathCovariance}
_OPTIONAL = {"gains", "dense", "background", "path_covariance", "link.cyclic_prefix_samples", "link.redraw_seed"}
_OPTIONAL |= {f"link.{end}_positions_wavelengths" for end in ("ris", "bs", "ms")} | {"link.frequencies_hz"}
_OPTIONAL |= {"link.phase_compensation_hz"}
_COMPLEX = {"precoder", "combiner", "pilot_symbols", "ris_patterns", "gain", "bs_seen", "ms_seen"}
_COMPLEX |= {*ElementGains._fields, "core", "bs", "ms", "cells", "pilots", "slots"}
# A covariance's row is stored as three numbers: its list, its place there, and its field.
_LISTS = "paths", "bs_paths"
_FIELDS = (*dict.fromkeys((*PATH_FIELDS[:-1], *BS_PATH_FIELDS[:-1])), "gain_re", "gain_im")


def _names(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "__struct_fields__", None) or kind._fields


def write_channel(path: str | os.PathLike, channel: Channel) -> None:
    """Save a channel as .npz. An older file stays until the new one is whole, and a capture is never replaced.

    Args:
        path: The file.
        channel: What to save.
    """
    check_writable(path := Path(path).expanduser())
    refuse_to_overwrite(path)
    arrays: dict[str, Any] = {"version": CHANNEL_VERSION}

    def add(owner: Any, prefix: str) -> None:
        for name in _names(type(owner)):
            if (value := getattr(owner, name)) is not None and prefix + name in _GROUPS:
                add(value, f"{prefix}{name}.")
            elif value is not None:
                arrays[prefix + name] = value

    add(channel, "")
    if channel.path_covariance is not None:
        rows = [(_LISTS.index(kind), place, _FIELDS.index(name)) for kind, place, name in channel.path_covariance.names]
        arrays["path_covariance.names"] = np.array(rows, np.int64).reshape(-1, 3)
    if channel.link.redraw_seed is not None:
        del arrays["link.redraw_seed"]  # a channel is of one subframe
    with replacing(path) as file:
        np.savez(file, **arrays)


def read_channel(path: str | os.PathLike) -> Channel:
    """The channel that `write_channel` saved. A damaged or later file raises InputError; nothing is unpickled.

    Args:
        path: The file.
    """
    with blaming(os.fspath(path)), hushed():
        found = {each.label: each for each in npz_variables(Path(path).expanduser())}
        version = _value(found, "version")
        check_version(
            int(version) if np.ndim(version) == 0 and version % 1 == 0 else version, CHANNEL_VERSION, "channel"
        )
        channel = _built(found, Channel, "")
        _check_shapes(channel)
        flags = {"hermitian_combiner": bool(channel.hermitian_combiner), "subframe": int(channel.subframe)}
        return msgspec.structs.replace(channel, **flags)


def _value(found: dict[str, Variable], key: str) -> Any:
    if key not in found:
        raise InputError(f"{key}: this key is missing; expected a file from `write_channel`")
    if found[key].unusable:
        raise InputError(f"{key}: expected numbers, got {found[key].unusable}")
    values = found[key].whole() if all(found[key].shape) else np.zeros(found[key].shape, complex)
    if not np.isfinite(values).all():
        raise InputError(f"{key}: expected finite values, found NaN or infinity")
    if values.ndim and key.rpartition(".")[2] in _COMPLEX:
        return values.astype(complex)
    return values.real.astype(float) if values.ndim else values.real.item()


def _built(found: dict[str, Variable], kind: Any, prefix: str) -> Any:
    values = {}
    for name in _names(kind):
        key = prefix + name
        if key not in _OPTIONAL or any(each == key or each.startswith(f"{key}.") for each in found):
            values[name] = _built(found, _GROUPS[key], f"{key}.") if key in _GROUPS else _value(found, key)
    if kind is LinkSetup:
        values["relative"] = bool(values["relative"])
    if kind is PathCovariance:
        rows = np.reshape(values["names"], (-1, 3)).astype(int)
        if (rows < 0).any() or (rows[:, [0, 2]] >= (len(_LISTS), len(_FIELDS))).any():
            raise InputError(f"{prefix}names: expected the numbers of a list and of a field")
        values["names"] = tuple((_LISTS[which], place, _FIELDS[name]) for which, place, name in rows.tolist())
    return kind(**values)


def _check_shapes(channel: Channel) -> None:
    link, scalar = channel.link, ()
    bs, ms = len(link.precoder), len(link.combiner)
    shapes: dict[str, tuple[int | None, ...]] = {"cell_variance": (link.ris_cells,), "bs_seen": (bs, None)}
    shapes |= {"ms_seen": (ms, None), "expected_error_db": scalar, "measured_power": scalar, "time_s": scalar}
    for name, cells in (("dense", link.ris_cells), ("background", 1)):
        if (part := getattr(channel, name)) is not None:
            if np.ndim(part.core) != 5:
                raise InputError(f"{name}.core: expected five axes, got shape {np.shape(part.core)}")
            rows = {"bs": bs, "ms": ms, "cells": cells, "pilots": link.pilots, "slots": link.slots}
            shapes |= {f"{name}.{key}": (rows[key], size) for key, size in zip(rows, part.core.shape, strict=True)}
            shapes |= {f"{name}.doppler_hz": part.core.shape[4:], f"{name}.power": scalar}
    if channel.gains is not None:
        shapes |= {"gains.ris_gains": (link.ris_cells,), "gains.bs_gains": (bs,), "gains.ms_gains": (ms,)}
    if channel.path_covariance is not None:
        shapes["path_covariance.matrix"] = (len(channel.path_covariance.names),) * 2
    for key, shape in shapes.items():
        given = np.shape(attrgetter(key)(channel))
        if len(given) != len(shape) or any(b not in (None, a) for a, b in zip(given, shape, strict=True)):
            raise InputError(f"{key}: expected shape {shape}, got {given}".replace("None", "any"))
