#!/usr/bin/env python3
"""Time and peak memory of `risflow estimate` on a capture, and on one ten times as long.

usage: python tools/long_recording.py [--subframes N] [--format sigmf|npz|mat73]...
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import risflow

LINK = risflow.LinkSettings(slot_period_s=125e-6).draw(np.random.default_rng(0))
KEYS = {"F": LINK.precoder, "W": LINK.combiner, "X": LINK.pilot_symbols, "Xi": LINK.ris_patterns}
KEYS["slot_period_s"] = np.array([[LINK.slot_period_s]])


def tensors(count: int) -> Iterator[np.ndarray]:
    """Twenty subframes over and over, so that both lengths are equally hard."""
    rng = np.random.default_rng(1)
    some = [risflow.simulate(LINK, risflow.Scenario().draw(LINK, rng), 20.0, rng) for _ in range(20)]
    return (some[index % len(some)] for index in range(count))


def write_sigmf(folder: Path, count: int) -> Path:
    with risflow.RecordingWriter(folder / "capture", LINK) as writer:
        for y in tensors(count):
            writer.write(y)
    return folder / "capture"


def write_npz(folder: Path, count: int) -> Path:
    np.savez(path := folder / "capture.npz", **KEYS)
    header = {"descr": "<c8", "fortran_order": False, "shape": (count, *LINK.tensor_shape)}
    with zipfile.ZipFile(path, "a") as archive, archive.open("Y.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for y in tensors(count):
            member.write(y.tobytes())
    return path


def write_mat73(folder: Path, count: int) -> Path:
    import h5py

    with h5py.File(path := folder / "capture.mat", "w") as file:
        file.update({key: value.T for key, value in KEYS.items()})
        data = file.create_dataset("Y", (count, *LINK.tensor_shape[::-1]), np.complex64)
        for index, y in enumerate(tensors(count)):
            data[index] = y.T
    return path


WRITERS = {"sigmf": write_sigmf, "npz": write_npz, "mat73": write_mat73}


def measure(kind: str, count: int) -> tuple[float, float]:
    """Seconds from the first record to the last, and the process's peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "risflow", "estimate", str(WRITERS[kind](Path(folder), count))]
        os.sync()  # or writing the file out would be timed too
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            times_s = [time.perf_counter() for _ in process.stdout or ()]
            _, status, usage = os.wait4(process.pid, 0)
    if status or len(times_s) != count:
        sys.exit(f"risflow estimate gave {len(times_s)} of {count} records")
    return times_s[-1] - times_s[0], usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subframes", type=int, default=200, help="of the short capture; one takes 459 kB of disk")
    parser.add_argument("--format", action="append", choices=WRITERS, help="default: all")
    options = parser.parse_args()
    print("| Format | Subframes | Time (s) | Ratio | Peak memory (MB) | Ratio |\n|---|---|---|---|---|---|")
    for kind in options.format or WRITERS:
        count = options.subframes
        (short_s, short_mb), (long_s, long_mb) = measure(kind, count), measure(kind, 10 * count)
        print(
            f"| {kind} | {count}, {10 * count} | {short_s:.2f}, {long_s:.2f} | {long_s / short_s:.1f} "
            f"| {short_mb:.0f}, {long_mb:.0f} | {long_mb / short_mb:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
