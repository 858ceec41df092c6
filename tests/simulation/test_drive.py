from pathlib import Path

import numpy as np
import pytest

from radio_jig import SMALL, Chain
from reference import load_capture
from risflow.errors import InputError
from risflow.formats.path_table import read_path_table
from risflow.model import packed
from risflow.model.link_settings import LinkSettings
from risflow.model.path_table import PathTable
from risflow.model.paths import wrap_angle
from risflow.simulation.channel_settings import ChannelSettings
from risflow.simulation.drive import Drive, one_bs_path

LINK = LinkSettings(slot_period_s=125e-6).draw(np.random.default_rng(0))
CANYON = Path(__file__).parents[2] / "flowgraphs" / "drives" / "canyon.csv"


def table(time_s, path, **columns):
    usual = {"gain": 1e-6, "delay_s": 2e-7, "doppler_hz": 0, "aod_az_rad": -1, "aoa_az_rad": 1}
    full = {name: np.broadcast_to(value, len(time_s)) for name, value in (usual | columns).items()}
    return PathTable(time_s=time_s, path=path, **full)


def test_the_first_subframe_of_the_canyon_is_the_street_capture(shared):
    capture = shared / "captures" / "street.npz"
    data, _, expected = load_capture(capture)
    chain = Chain({"link_file": capture}, {"table": CANYON, "snr_db": np.inf})
    (tensor,) = chain.tensors(1)
    rows = packed.pack(expected)[:, :10]
    rows[:, packed.GAIN_RE :] *= 1e-5  # the capture's scale
    np.testing.assert_allclose(chain.truths[0].rows, rows, rtol=1e-7)
    assert np.var(data["Y"] - 1e5 * tensor.y) == pytest.approx(data["true_noise_variance"], rel=0.02)


@pytest.mark.parametrize("name", ["canyon", "etoile", "munich"])
def test_a_drive_meets_its_snapshots_and_keeps_its_phase_between_them(shared, name):
    snapshots = read_path_table(shared / "drives" / f"{name}.csv")
    drive = Drive(snapshots, LINK, bs_paths=one_bs_path(LINK, delay_s=0))
    history = [drive.paths(n) for n in range(1000)]
    for n, time_s in enumerate(np.unique(snapshots.time_s)):
        paths, here = history[10 * n], snapshots.time_s == time_s
        np.testing.assert_array_equal(paths.ids, snapshots.path[here])
        np.testing.assert_allclose(paths.delay_s, snapshots.delay_s[here], rtol=1e-9)
        np.testing.assert_allclose(np.abs(paths.gain), np.abs(snapshots.gain[here]), rtol=1e-9)
        np.testing.assert_allclose(wrap_angle(paths.ris_aod_rad - snapshots.aod_az_rad[here]), 0, atol=1e-9)
    for now, then in zip(history, history[1:], strict=False):  # noqa: RUF007
        _, old, new = np.intersect1d(now.ids, then.ids, return_indices=True)
        expected = now.gain[old] * np.exp(1j * np.pi * (now.doppler_hz[old] + then.doppler_hz[new]) * 1e-3)
        assert np.abs(np.angle(then.gain[new] / expected)).max() < 1e-6


def test_values_run_straight_and_azimuths_take_the_short_way():
    snapshots = table([5.0, 5.01], [0, 0], aod_az_rad=[3.1, -3.1], gain=[1, -3], doppler_hz=[100, 300])
    paths = Drive(snapshots, LINK).paths(4)
    assert paths.ris_aod_rad[0] == pytest.approx(3.1 + 0.4 * (2 * np.pi - 6.2))
    assert paths.gain[0] == pytest.approx(1.8 * np.exp(2j * np.pi * 140 * 0.004))
    assert paths.delay_s[0] == pytest.approx(300e-9)


def test_heading_and_zeniths():
    snapshots = table([0], [0], aoa_az_rad=2, aoa_zenith_rad=1.2, aod_zenith_rad=1.4)
    paths = Drive(snapshots, LINK, heading_rad=0.5).paths(0)
    assert np.cos(paths.ms_aoa_rad[0]) == pytest.approx(np.sin(1.2) * np.cos(1.5))
    assert paths.ris_elevation_rad[0] == pytest.approx(np.pi / 2 - 1.4)


def test_paths_come_and_go_at_their_snapshots_and_the_drive_loops():
    drive = Drive(table([0, 0, 0.002, 0.004, 0.004], [0, 7, 0, 0, 7]), LINK)
    assert [drive.paths(n).ids.tolist() for n in range(8)] == [[0, 7]] * 2 + [[0]] * 2 + [[0, 7]] * 4
    np.testing.assert_array_equal(drive.rows(6), drive.rows(0))


def test_snapshots_may_be_closer_than_subframes():
    time_s = np.arange(40) * 3e-4
    drive = Drive(table(time_s, np.zeros(40), aod_az_rad=-10 * time_s), LINK)
    np.testing.assert_allclose([drive.paths(n).ris_aod_rad[0] for n in range(12)], -0.01 * np.arange(12), atol=1e-12)


def test_a_setting_that_a_table_would_overrule_is_refused():
    with pytest.raises(InputError, match="speed_kmh: this has no effect on a path table"):
        Chain(SMALL, {"table": CANYON, "speed_kmh": 50})


def played(**settings):
    return ChannelSettings(table="canyon", **settings).drive(read_path_table(CANYON), LINK)


@pytest.mark.parametrize("speed_kmh", [0, 25, 80, 200])
def test_a_drive_from_any_point_at_any_speed(speed_kmh):
    """The line of sight against the geometry in canyon.json."""
    drive = played(start_share=0.5, retime=True, speed_kmh=speed_kmh)
    for n in (0, 7, 100):
        now, later = drive.paths(n), drive.paths(n + 1)
        away_m = np.array([-12 + 16.6667 * 0.5 + speed_kmh / 3.6 * n * 1e-3, -1.5, 1.5]) - [-45, 8.572, 5]
        distance_m = np.linalg.norm(away_m)
        assert (now.delay_s[0] - 100e-9) * 299_792_458 == pytest.approx(distance_m, rel=1e-3)
        doppler_hz = -speed_kmh / 3.6 * away_m[0] / distance_m / LINK.wavelength_m
        assert now.doppler_hz[0] == pytest.approx(doppler_hz, rel=5e-3)
        turn = np.exp(1j * np.pi * (now.doppler_hz[0] + later.doppler_hz[0]) * 1e-3)
        assert np.angle(later.gain[0] / now.gain[0] / turn) == pytest.approx(0, abs=1e-3)


def test_a_table_keeps_its_own_speed_unless_it_is_retimed_to_a_given_one():
    for same in (played(retime=True), played(speed_kmh=80.0)):
        np.testing.assert_array_equal(same.rows(33), played().rows(33))
    np.testing.assert_array_equal(played(start_share=0.9).rows(133), played().rows(33))
    with pytest.raises(InputError, match="speed_kmh: every doppler_hz of the table is 0"):
        Drive(table([0], [0]), LINK, speed_kmh=50)
    with pytest.raises(InputError, match="start_share: this has no effect without a path table"):
        Chain(SMALL, {"start_share": 0.5})
