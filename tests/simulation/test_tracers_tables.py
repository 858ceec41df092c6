"""Path tables with a tracer's padding, with row numbers for ids, and in other units."""

import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from risflow import Flowgraph, InputError, InputWarning, LinkSettings, read_path_table
from risflow.formats.path_table import write_path_table
from risflow.model.path_table import PathTable
from risflow.simulation.drive import Drive, one_bs_path

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")

LINK = LinkSettings(slot_period_s=125e-6, physical=1).draw(np.random.default_rng(0))
CANYON = read_path_table(Path(__file__).parents[2] / "flowgraphs" / "drives" / "canyon.csv")
COLUMNS = {field.name: getattr(CANYON, field.name) for field in fields(CANYON)}


def played(table, subframes):
    drive = Drive(table, LINK, bs_paths=one_bs_path(LINK, delay_s=0))
    return [drive.paths(number) for number in subframes]


def test_a_saved_table_comes_back_exactly(tmp_path):
    write_path_table(tmp_path / "t.csv", CANYON)
    for name, values in COLUMNS.items():
        np.testing.assert_array_equal(getattr(read_path_table(tmp_path / "t.csv"), name), values)


def test_padding_is_dropped_with_one_warning(tmp_path):
    rows = ["0,0,1e-5,0,2e-7,0,-1,1", "0,1,0,1e-5,3e-7,0,-2,2", "0.002,0,1e-5,0,2e-7,0,-1,1", "0.002,1,0,0,-1,0,0,0"]
    rows += ["0.004,-1,0,0,-1,0,0,0"] * 2
    rows.insert(0, "time_s,path,gain_re,gain_im,delay_s,doppler_hz,aod_az_rad,aoa_az_rad")
    (path := tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.warns(InputWarning, match="t.csv: dropped 3 rows of padding") as caught:
        table = read_path_table(path)
    assert len(caught) == 1
    both, one, blocked = played(table, [1, 3, 5])
    np.testing.assert_allclose([both.delay_s, 1 / both.ris_curvature_per_m / 299_792_458], [[2e-7, 3e-7]] * 2)
    np.testing.assert_allclose([*both.gain, *one.gain, *blocked.gain], [1e-5, 1e-5j, 1e-5, 0], atol=1e-15)


@pytest.mark.parametrize("farther", [1, 30])
def test_shuffled_ids_play_no_path_that_the_table_lacks(farther):
    """Thirty times as far, a path and its twin off the ground differ by a hundredth of a radian."""
    columns = COLUMNS | {
        name: np.pi / 2 + (COLUMNS[name] - np.pi / 2) / farther for name in COLUMNS if "zenith" in name
    }
    columns["delay_s"] = CANYON.delay_s + (farther - 1) * 1.2e-7
    noise = np.random.default_rng(0).random(len(CANYON))
    shuffled = PathTable(**columns | {"path": CANYON.path[np.lexsort((noise, CANYON.time_s))]})
    with pytest.warns(InputWarning, match="path: ids jump") as caught:
        found = played(shuffled, range(5, 1000, 10))
    assert len(caught) == 1
    for paths, expected in zip(found, played(PathTable(**columns), range(5, 1000, 10)), strict=True):
        order, wanted = np.argsort(paths.delay_s), np.argsort(expected.delay_s)
        np.testing.assert_allclose(paths.delay_s[order], expected.delay_s[wanted], atol=1e-11)
        for name in ("ris_aod_rad", "ris_elevation_rad", "ms_aoa_rad"):
            np.testing.assert_allclose(getattr(paths, name)[order], getattr(expected, name)[wanted], atol=1e-3)
    for new_id in np.unique(shuffled.unbroken_ids):  # each is one path of the street
        assert np.ptp(shuffled.aod_zenith_rad[shuffled.unbroken_ids == new_id]) < 0.07 / farther


@pytest.mark.parametrize(("name", "later"), [("delay_s", 3e-7), ("aod_az_rad", -2.0), ("aoa_zenith_rad", 1.0)])
def test_a_lone_path_that_jumps_dies_and_is_born(name, later):
    still = {"delay_s": 2e-7, "doppler_hz": 0, "aod_az_rad": -1, "aoa_az_rad": 1, "aoa_zenith_rad": 1.5}
    columns = {key: [value, *[later if key == name else value] * 2] for key, value in still.items()}
    with pytest.warns(InputWarning, match=r"0 at time_s = 0\.01\)"):
        paths = played(PathTable(time_s=[0, 0.01, 0.02], path=[0] * 3, gain=[1, 1j, 1], **columns), [0, 9, 10, 25])
    assert [(each.ids[0], np.round(each.gain[0], 9)) for each in paths] == [(0, 1), (0, 1), (1, 1j), (1, 1j)]
    assert (paths[1].delay_s, paths[1].ris_aod_rad, paths[1].ms_aoa_rad) == (2e-7, -1, paths[0].ms_aoa_rad)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("delay_s", CANYON.delay_s * 1e9, "seconds.*looks like ns"),
        ("delay_s", CANYON.delay_s * 1e6, "seconds.*looks like microseconds"),
        ("delay_s", CANYON.delay_s - 1.2e-7, "seconds from 0 up"),
        ("delay_s", -1 + 0 * CANYON.delay_s, "seconds from 0 up"),
        ("aod_zenith_rad", np.pi / 2 - CANYON.aod_zenith_rad, "radians.*an elevation"),
        ("aoa_zenith_rad", np.pi / 2 - CANYON.aoa_zenith_rad, "radians.*an elevation"),
        ("time_s", 1.8e12 + 1e3 * CANYON.time_s, "seconds.*ticks"),
        ("aod_az_rad", np.degrees(CANYON.aod_az_rad), "radians.*degrees"),
    ],
)
def test_what_cannot_be_is_refused(name, values, cause):
    with pytest.raises(InputError, match=f"{name}: expected {cause}"):
        PathTable(**COLUMNS | {name: values})


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("delay_s", 1e-4 + CANYON.delay_s, "delay_s: .*looks like ms"),
        ("time_s", CANYON.time_s * 1e3, "time_s: .*looks like ms"),
        ("time_s", CANYON.time_s * 100, "doppler_hz: it is 100 times.*time_s must be in seconds"),
        ("doppler_hz", CANYON.doppler_hz / 1e3, r"doppler_hz: it is 0\.001 times.*kHz"),
        ("doppler_hz", CANYON.doppler_hz * 2 * np.pi, r"doppler_hz: it is 6\.28 times.*rad/s"),
        ("doppler_hz", 0 * CANYON.doppler_hz, r"doppler_hz: it is 0, though .* at 16\.\d m/s"),
        ("doppler_hz", -CANYON.doppler_hz, "doppler_hz: it is -1 times.*positive for a path that grows shorter"),
        ("doppler_hz", CANYON.doppler_hz + 30e9, "doppler_hz: .*shift from the carrier"),
        ("aod_zenith_rad", CANYON.aod_zenith_rad - np.pi / 2, "aod_zenith_rad: .*looks like elevations"),
        ("gain", 20 * np.log10(abs(CANYON.gain)), "gain_re: .*looks like dB"),
        ("gain", abs(CANYON.gain) + 1j * np.angle(CANYON.gain), "a magnitude and a phase"),
    ],
)
def test_what_could_be_meant_gets_a_warning(name, values, message):
    with pytest.raises(InputWarning, match=message):
        played(PathTable(**COLUMNS | {name: values}), [0])


@pytest.mark.parametrize("name", ["drives/etoile", "drives/munich", "public/city/drive", "public/nist/L-Room"])
def test_traced_drives_play_as_they_are(shared, name):
    table = read_path_table(shared / f"{name}.csv")
    played(table, [0])
    np.testing.assert_array_equal(table.unbroken_ids, table.path)


def test_a_still_scene_with_rounded_delays_needs_no_doppler():
    still = {"delay_s": 1e-6 + np.spacing(np.float32(1e-6)) * np.arange(2), "time_s": [0, 1e-3], "doppler_hz": [0, 0]}
    played(PathTable(**still, path=[0, 0], gain=[1, 1], aod_az_rad=[-1, -1], aoa_az_rad=[1, 1]), [0])


def test_a_shipped_drive_is_found_by_any_flowgraph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[2] / "flowgraphs" / "street.toml", "mine.toml")
    for graph in ("street", "link", "mine.toml"):
        Flowgraph.load(graph, {"channel*.table": "drives/canyon.csv"}).check()
