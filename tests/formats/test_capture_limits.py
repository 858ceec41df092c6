import io
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from capture_files import mat5_element, mat5_header, save_mat5, save_mat73, simulated
from risflow import InputError, open_capture

ONE, _, _ = simulated()


def zeros_deflated(head, size):
    """A zlib stream of `head` and then `size` zeros, made without touching that many bytes. Its checksum is wrong."""
    packer = zlib.compressobj()
    start = packer.compress(head) + packer.flush(zlib.Z_FULL_FLUSH)
    return start + (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH)) * (size >> 20) + packer.flush()


def write_bombs(folder, shape):
    rest = {key: value for key, value in ONE.items() if key != "Y"} | {"subcarriers": 65536}
    size = 8 * int(np.prod(shape))

    np.savez(folder / "bomb.npz", **rest)
    np.lib.format.write_array_header_1_0(head := io.BytesIO(), {"descr": "<c8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(folder / "bomb.npz", "a") as archive:
        archive.writestr("Y.npy", zeros_deflated(head.getvalue(), size)[2:])
        member = archive.getinfo("Y.npy")
        member.compress_type, member.file_size = zipfile.ZIP_DEFLATED, size + head.tell()

    head = (
        mat5_element(6, struct.pack("<II", 6, 0)) + mat5_element(5, np.int32(shape).tobytes()) + mat5_element(1, b"Y")
    )
    packed = zeros_deflated(struct.pack("<II", 14, len(head) + 8 + size) + head + struct.pack("<II", 9, size), size)
    save_mat5(folder / "bomb.mat", rest, "<")
    others = (folder / "bomb.mat").read_bytes()[128:]
    (folder / "bomb.mat").write_bytes(mat5_header() + struct.pack("<II", 15, len(packed)) + packed + others)

    save_mat73(folder / "bomb-v73.mat", rest)
    with h5py.File(folder / "bomb-v73.mat", "r+") as file:
        file.create_dataset("Y", shape[::-1], "f8", compression="gzip")
    return [str(folder / name) for name in ("bomb.npz", "bomb.mat", "bomb-v73.mat")]


def test_bombs_are_refused_under_a_memory_cap(tmp_path):
    files = []
    for name, shape in (("wide", (12, 7, 2000, 2500)), ("long", (90_000, 12, 7, 9, 6))):
        (tmp_path / name).mkdir()
        files += write_bombs(tmp_path / name, shape)
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import risflow
for name in sys.argv[1:]:
    try:
        risflow.open_capture(name)
    except risflow.InputError as error:
        print(error)
"""
    lines = subprocess.run([sys.executable, "-c", script, *files], capture_output=True, text=True, check=True).stdout
    reasons = ["elements of one tensor: 420000000 is past the limit"] * 3 + ["past the limit of 512 MiB"] * 3
    for line, file, reason in zip(lines.splitlines(), files, reasons, strict=True):
        assert line.startswith(f"{file}: Y of shape")
        assert reason in line


def test_an_oversized_field_is_refused_before_it_is_inflated(tmp_path):
    def array_header(kind, shape, name):
        flags = mat5_element(6, struct.pack("<II", kind, 0))
        return flags + mat5_element(5, np.int32(shape).tobytes()) + mat5_element(1, name)

    tag = struct.pack("<II", 14, 2**28)
    names = mat5_element(5, struct.pack("<I", 8)) + mat5_element(1, b"Y".ljust(8, b"\0"))
    # Y's values are left out, so any attempt to pass them would end in another error.
    packed = zlib.compress(tag + array_header(2, (1, 1), b"c") + names + tag + array_header(6, (12, 7, 400, 400), b""))
    (path := tmp_path / "c.mat").write_bytes(mat5_header() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match=r"c\.Y of shape \(12, 7, 400, 400\): 13440000 elements is past the limit"):
        open_capture(path)


def test_a_damaged_float_layout_is_refused_before_hdf5_converts_it(tmp_path):
    save_mat73(path := tmp_path / "c.mat", ONE)
    data = path.read_bytes()
    bias = data.index(struct.pack("<I", 1023), data.index(b"real"))
    path.write_bytes(data[:bias] + struct.pack("<I", 1022) + data[bias + 4 :])
    with pytest.raises(InputError, match=r"expected numbers.*got values of type"):
        open_capture(path)
