"""A small simulated capture, and writers for the ways in which users save one. None of them uses risflow's formats."""

import struct
import zlib

import h5py
import numpy as np

from risflow import LinkSettings, Scenario, simulate

SCALARS = {
    "carrier_hz": 28e9,
    "scs_hz": 240e3,
    "subcarriers": 64,
    "ris_radius_wavelengths": 4.0,
    "slot_period_s": 2.0**-13,
    "pilot_stride": 2,
}
DIMENSIONS = {"bs_antennas": 12, "ms_antennas": 10, "ris_cells": 64, "streams": 3, "symbols": 4, "half_slots": 7}


def simulated(subframes=None, seed=0, **changes):
    """The variables of a capture, its link and its paths. With a count, Y has the subframes on its first axis."""
    rng = np.random.default_rng(seed)
    link = LinkSettings(**{**DIMENSIONS, "pilots": 9, "slots": 6, **SCALARS, **changes}).draw(rng)
    paths = Scenario(paths=2).draw(link, rng)
    y = np.array([simulate(link, paths, 25.0, rng) for _ in range(subframes or 1)])
    matrices = {"F": link.precoder, "W": link.combiner, "X": link.pilot_symbols, "Xi": link.ris_patterns}
    return {"Y": y if subframes else y[0], **matrices, **{key: getattr(link, key) for key in SCALARS}}, link, paths


def as_matlab(value):
    """At least two axes, no trailing ones of length 1, and doubles for scalars."""
    value = np.atleast_2d(float(value) if np.isscalar(value) else value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def save_mat73(path, variables, **storage):
    def fill(group, table):
        for name, value in table.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
                group[name].attrs["MATLAB_class"] = np.bytes_("struct")
                continue
            if isinstance(value, str):
                data, kind = np.array([[ord(c)] for c in value], np.uint16), "char"
            else:
                data = as_matlab(value).T
                kind = "single" if data.real.dtype.itemsize == 4 else "double"
            if np.iscomplexobj(data):
                data = np.ascontiguousarray(data).view([("real", data.real.dtype), ("imag", data.real.dtype)])
            group.create_dataset(name, data=data, **(storage if name == "Y" else {}))
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def mat5_element(kind, data, order="<"):
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat5_header(order="<"):
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)


def save_mat5(path, variables, order, compress=False):
    """Doubles in either byte order, and small whole numbers packed into bytes as MATLAB does."""
    out = mat5_header(order)
    for name, value in variables.items():
        value = as_matlab(value)
        parts = [value.real, value.imag] if np.iscomplexobj(value) else [value]
        body = mat5_element(6, struct.pack(order + "II", 6 | 0x800 * (len(parts) - 1), 0), order)
        body += mat5_element(5, np.array(value.shape, order + "i4").tobytes(), order)
        body += mat5_element(1, name.encode(), order)
        for part in parts:
            kind, dtype = (2, "u1") if np.isin(part, range(256)).all() else (9, order + "f8")
            body += mat5_element(kind, part.astype(dtype).tobytes("F"), order)
        element = mat5_element(14, body, order)
        if compress:
            packed = zlib.compress(element)
            element = struct.pack(order + "II", 15, len(packed)) + packed
        out += element
    path.write_bytes(out)
