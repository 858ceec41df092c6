"""Against the real Sionna RT, on a street that it ships with."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from radio_jig import Chain
from risflow import read_path_table
from risflow.formats.path_ids import PathIds, Snapshot

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")

ALONE = {"bs_antennas": 1, "ms_antennas": 1, "ris_positions_wavelengths": [[0.0, 0.0, 0.0]], "streams": 1}
SOURCE = ALONE | {"symbols": 1, "half_slots": 1, "pilots": 256, "slot_period_s": 125e-6}
C_MPS = 299_792_458.0


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    if importlib.util.find_spec("sionna") is None:
        pytest.skip('Sionna RT is not installed: pip install ".[sionna]"')
    folder, script = tmp_path_factory.mktemp("sionna"), Path(__file__).parents[1] / "jigs" / "sionna_scenes.py"
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[:3000]
    return folder


def test_with_the_real_tracer(traced):
    """One test, so that parallel workers trace only once."""
    responses = np.load(traced / "responses.npz")
    for physical in (0, 1):
        for table, name in (("drive.csv", "first"), ("chosen.csv", "chosen")):
            assert played_error_db(traced / table, responses[name], physical) < -50
    drive, together = (read_path_table(traced / name) for name in ("drive.csv", "together.csv"))
    assert_ids_follow_the_mirrors(drive, 10)
    assert_ids_follow_the_mirrors(read_path_table(traced / "reloaded.csv"), 3)

    assert (responses["padded"] == -1).any()
    for time_s in (0, 0.5, 0.9):
        delays_s = (np.sort(each.delay_s[np.isclose(each.time_s, time_s)]) for each in (together, drive))
        np.testing.assert_allclose(*delays_s, rtol=1e-5)
    assert together.gain[together.time_s == 1].tolist() == [0]
    strongest = read_path_table(traced / "strongest.csv")
    np.testing.assert_allclose(
        np.sort(abs(strongest.gain)), np.sort(abs(drive.gain[drive.time_s == 0]))[-2:], rtol=1e-5
    )

    said = json.loads((traced / "said.json").read_text())
    assert said["sets of handles"] > 1
    assert said["no times"].startswith("times_s: expected one time for each snapshot")
    assert said["no paths"].startswith("paths: expected the Paths of Sionna RT")
    assert said["which receiver"].startswith("receiver: expected an index from 0 to 3")
    assert "found no path" in said["blocked"]
    assert "`velocity`" in said["no velocity"]
    assert "one antenna" in said["antennas"]


def played_error_db(table, response, physical):
    chain = Chain(SOURCE | {"physical": physical}, {"table": table, "snr_db": np.inf, "bs_delay_s": 0})
    (tensor,) = chain.tensors(1)
    link = chain.link
    known = (link.precoder * link.combiner * link.pilot_symbols * link.ris_patterns).item()
    error = tensor.y[0, 0] / known - response[1:].T
    error_db = 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(response[1:]))
    print(f"{table.name}, physical = {physical}: {error_db:.1f} dB")
    return error_db


def assert_ids_follow_the_mirrors(table, snapshots):
    """Each id's length is the distance to one fixed image of the RIS, and no two ids have the same."""
    vehicle_m = np.array([-12.0, -1.5, 1.5]) + np.outer(table.time_s, [16.7, 0, 0])
    level, azimuth = np.sin(table.aoa_zenith_rad), table.aoa_az_rad
    arrival = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), np.cos(table.aoa_zenith_rad)])
    images_m = vehicle_m + C_MPS * table.delay_s[:, None] * arrival
    same_image = np.linalg.norm(images_m[:, None] - images_m, axis=2) < 0.01
    np.testing.assert_array_equal(same_image, table.path[:, None] == table.path)
    np.testing.assert_allclose(images_m[table.path == 0], [[-45, 7.5, 5]] * snapshots, atol=1e-3)
    assert len(set(table.path)) > 4
    np.testing.assert_array_equal(table.unbroken_ids, table.path)


def test_ids_survive_a_new_order_a_new_triangle_a_gap_and_a_moving_mirror():
    def snapshot(*paths):
        lengths_m, faces = np.transpose(paths)
        columns = {"delay_s": lengths_m / C_MPS, "aoa_az_rad": 0 * faces, "aoa_zenith_rad": 0 * faces + np.pi / 2}
        return Snapshot(columns, [(1,)] * len(paths), faces.tolist(), np.zeros((2, 3)))

    route = [[(40, 1), (41, 2)], [(41, 3), (40, 1)], [(41.4, 3), (40.5, 9)], [(40, 1), (41.8, 3)]]
    ids = PathIds()
    found = [ids.ids(snapshot(*paths), 0.01 * number).tolist() for number, paths in enumerate(route)]
    assert found == [[1, 2], [2, 1], [2, 3], [1, 2]]
