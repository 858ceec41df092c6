import numpy as np
import pytest
from scipy.io import loadmat

from risflow import Estimate, Harness, InputError, PathEstimate
from risflow.model.record import PathStd
from risflow.sinks.arrays import ArraysSink


def path(n):
    std = PathStd(delay_s=n * 1e-9)
    return PathEstimate(id=n, ms_aoa_rad=n, ris_aod_rad=-n, delay_s=n / 8, doppler_hz=9 * n, gain=(n, -2 * n), std=std)


RECORDS = [
    Estimate(subframe=4, time_s=0.5, method="ml", status="ok", snr_db=20.0, paths=[path(1), path(2)]),
    Estimate(subframe=5, time_s=0.75, method="ml", status="invalid"),
    Estimate(subframe=7, time_s=1.0, method="ml", status="poor_fit", snr_db=3.0, relative=True, paths=[path(3)]),
]
NAN = np.nan


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("name", ["my run.1.npz", "e.MAT"])
def test_one_row_a_record_and_one_column_a_path(tmp_path, name, pieces):
    harness = Harness(ArraysSink, {"path": tmp_path / name})
    for first in range(0, 3, 3 // pieces):
        harness.feed(*RECORDS[first : first + 3 // pieces])
        harness.block.idle()
    harness.finish()
    saved = dict(np.load(tmp_path / name)) if name.endswith("npz") else loadmat(tmp_path / name, squeeze_me=True)
    expected = {
        "version": 1,
        "subframe": [4, 5, 7],
        "time_s": [0.5, 0.75, 1],
        "status": ["ok", "invalid", "poor_fit"],
        "method": ["ml"] * 3,
        "snr_db": [20, NAN, 3],
        "relative": [0, 0, 1],
        "paths": [2, 0, 1],
        "id": [[1, 2], [NAN, NAN], [3, NAN]],
        "doppler_hz": [[9, 18], [NAN, NAN], [27, NAN]],
        "gain": [[1 - 2j, 2 - 4j], [NAN, NAN], [3 - 6j, NAN]],
        "std_delay_s": np.array([[1, 2], [NAN, NAN], [3, NAN]]) * 1e-9,
        "std_gain": np.full((3, 2), NAN),
    }
    for key, values in expected.items():
        np.testing.assert_array_equal(saved[key], values, key)
    assert [each.name for each in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["e.npz", "e.mat"])
def test_an_empty_stream_gives_empty_arrays(tmp_path, name):
    Harness(ArraysSink, {"path": tmp_path / name}).run([])
    assert (np.load if name == "e.npz" else loadmat)(tmp_path / name)["delay_s"].size == 0


def test_a_failed_run_keeps_its_records_or_else_the_old_file(tmp_path):
    (file := tmp_path / "e.npz").write_text("old")
    Harness(ArraysSink, {"path": file}).close()
    assert file.read_text() == "old"
    with Harness(ArraysSink, {"path": file}) as harness:
        harness.feed(RECORDS[0])
    assert np.load(file)["subframe"].tolist() == [4]


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"path: .*e\.h5: expected a name that ends in"):
        Harness(ArraysSink, {"path": tmp_path / "e.h5"})
