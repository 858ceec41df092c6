"""The simulated room, and the loop that it closes."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from risflow import Harness, InputError
from risflow.steering.room import RoomSource

MANUAL = Path(__file__).resolve().parents[2] / "docs/sweeps.md"
SMALL = {"panel": (8, 8), "patterns": 24}


def soundings(count, **params):
    room = Harness(RoomSource, SMALL | params)
    for _ in range(count):
        room.produce()
    return room.emitted["out"], room.emitted["truth"]


def test_a_sounding_is_the_true_channel_in_noise_of_the_stated_level():
    for tensor, truth in zip(*soundings(3, snr_db=10, background_db=6), strict=True):
        noise = tensor.y[0, ..., 0] - tensor.link.ris_patterns.T @ truth.cells - truth.background
        assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1, rel=0.15)
        assert np.sum(np.abs(truth.cells) ** 2) / 32 == pytest.approx(1)
        assert np.mean(np.abs(truth.background) ** 2) == pytest.approx(10**0.6)


def test_without_echoes_each_cell_has_the_phase_of_its_two_distances():
    room = Harness(RoomSource, SMALL | {"wall_db": -100, "scatterers": 0, "cell_phase_error_rad": 0})
    user_m = room.block._room.user_m
    room.produce()
    link, cells = room.emitted["out"][0].link, room.emitted["truth"][0].cells
    places_m = link.ris_array.positions * link.wavelength_m
    to_bs, to_user = (np.linalg.norm(places_m - each, axis=1) for each in ([-2, -3.5, 0.5], user_m))
    expected = np.exp(-2j * np.pi * (to_bs + to_user) / link.wavelength_m) / (to_bs * to_user)
    np.testing.assert_allclose(cells[:, 15] / np.linalg.norm(cells[:, 15]), expected / np.linalg.norm(expected), 1e-3)
    assert np.linalg.norm(room.block._room.user_m - user_m) <= 0.5 + 1e-9


def test_the_user_stays_in_the_room_however_long_the_steps():
    room = Harness(RoomSource, SMALL | {"step_m": 30}).block._room
    for _ in range(200):
        room.walk()
        assert abs(room.user_m[0]) <= 3.5
        assert -6.5 <= room.user_m[1] <= -1.5


@pytest.mark.parametrize("params", [{"bs_position_m": (0, 1, 0)}, {"size_m": (8, 1.5, 3)}])
def test_a_room_that_cannot_be_is_refused_by_its_key(params):
    with pytest.raises(InputError, match=next(iter(params))):
        soundings(1, **params)


def test_the_flowgraph_steers_near_the_ideal_and_the_manuals_driver_gets_each_pattern(tmp_path):
    endpoint, summary = f"ipc://{tmp_path}/p", tmp_path / "summary.json"
    changes = "room.panel=[8,8]", "room.patterns=32", f"patterns.endpoint={endpoint}", "patterns.wait_subscribers=1"
    command = [sys.executable, "-m", "risflow", "run", "room", "--subframes", "4", "--summary", summary]
    (driver,) = re.findall(r"^```py\n(.*?)^```", MANUAL.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    with subprocess.Popen([*command, *(f"--set={each}" for each in changes)]) as run:
        loaded = subprocess.check_output([sys.executable, "-c", driver, endpoint], text=True, timeout=300).split()
    assert (run.returncode, len(set(loaded)), len(driver.splitlines()) <= 20) == (0, 4, True)
    assert all(re.fullmatch("[01]{64}", each) for each in loaded)
    metrics = json.loads(summary.read_text())["metrics"]
    assert metrics["ideal_gain_db"] - 1 < metrics["gain_db"] <= metrics["ideal_gain_db"]
    assert metrics["expected_gain_db"] == pytest.approx(metrics["gain_db"], abs=1.5)
    assert metrics["gain_db"] > 8
