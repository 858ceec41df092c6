"""Captures that hold only readings, patterns, places and frequencies, through `estimate` and `predict`."""

import numpy as np
import pytest
from scipy.io import savemat

import risflow as rf
from analyser import FREQUENCIES_HZ, LIGHT_MPS, still_room
from capture_files import save_mat73
from command_jig import runner
from risflow.errors import hushed
from risflow.estimation.ml.method import MaximumLikelihood
from risflow.model.band import band_nodes

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")

SEGMENTS_HZ = np.r_[np.linspace(3.4e9, 3.46e9, 7), np.linspace(3.46e9, 3.54e9, 29), np.linspace(3.54e9, 3.6e9, 7)]
SWEEPS_HZ = {
    "even": FREQUENCIES_HZ,
    "falling": FREQUENCIES_HZ[::-1],
    "segments that share their ends": SEGMENTS_HZ,
    "unsorted": np.random.default_rng(0).permutation(SEGMENTS_HZ),
    "logarithmic": np.geomspace(3.2e9, 3.8e9, 41),
}
KEYS, RECEIVED = still_room(FREQUENCIES_HZ, 32)
NEW = np.random.default_rng(1).choice([-1.0, 1.0], (64, 20))
SURVEY = "--set=ris_aoa_rad=-2", "--set=bs_distance_m=4"
OUT = "--for", "new.npz", "--out", "out.npz"


@pytest.fixture
def risflow(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("new.npz", Xi=NEW)
    return runner(capsys)


def save(name, keys, **changes):
    np.savez(name, **{key: value for key, value in (keys | changes).items() if value is not None})
    return name


def error_db(predicted, true):
    return 10 * np.log10(np.sum(np.abs(predicted - true) ** 2) / np.sum(np.abs(true - true.mean(axis=0)) ** 2))


def assert_the_path(record, azimuth_rad=-0.9, delay_s=11 / LIGHT_MPS):
    (path,) = record["paths"]
    assert record["status"] == "ok"
    assert path["ris_aod_rad"] == pytest.approx(azimuth_rad, abs=2e-3)
    assert delay_s is None or path["delay_s"] == pytest.approx(delay_s, abs=5e-11)


@pytest.mark.parametrize("kind", SWEEPS_HZ)
def test_any_frequencies_give_the_path_and_a_prediction_at_them(risflow, kind):
    keys, received = still_room(SWEEPS_HZ[kind], 32)
    assert_the_path(*risflow("estimate", save("a.npz", keys), *SURVEY))
    risflow("predict", "a.npz", *OUT)
    predicted = np.load("out.npz")["Y"]
    assert predicted.shape == (20, len(SWEEPS_HZ[kind]))
    # The background has the noise of 32 readings at 30 dB: −45 dB.
    assert error_db(predicted, received(NEW)) < -40


def test_uneven_sweeps_join_and_need_no_setting(risflow):
    keys, _ = still_room(SEGMENTS_HZ, 300)
    halves = [save(f"{n}.npz", keys, Y=keys["Y"][n::2], Xi=keys["Xi"][:, n::2]) for n in range(2)]
    records = risflow("estimate", *halves, "--join")
    for record in records + risflow("estimate", save("a.npz", keys)):
        assert record["status"] == "ok"
        assert record["paths"][0]["delay_s"] == pytest.approx(11 / LIGHT_MPS, abs=5e-11)
    save("1.npz", keys, frequencies_hz=SEGMENTS_HZ[::-1])
    assert "1.npz: frequencies_hz: they differ" in risflow("estimate", *halves, "--join", status=2)


def test_an_uneven_link_is_stored_whole(risflow):
    channel = rf.estimate_channel(save("a.npz", still_room(SEGMENTS_HZ, 32)[0]))
    rf.write_channel("channel.npz", channel)
    np.testing.assert_array_equal(rf.read_channel("channel.npz").predict(NEW).y, channel.predict(NEW).y)
    with rf.RecordingWriter("drive", channel.link) as writer:
        writer.write(channel.predict().y)
    np.testing.assert_array_equal(rf.read_link("drive.sigmf-meta").frequencies_hz, SEGMENTS_HZ)
    assert channel.link.delay_limit_s == pytest.approx(350e-9)
    with pytest.raises(rf.InputError, match=r"a\.npz: frequencies_hz: .*evenly"):
        rf.calibrate(["a.npz"])


def test_a_wide_band_on_a_fine_raster_has_few_nodes(risflow):
    link = rf.read_link(save("a.npz", still_room(np.linspace(2e9, 6e9, 1000), 2)[0]))
    ratios, band = link.frequency_ratios(link.pilot_subcarriers), band_nodes(link, link.pilot_subcarriers, 8, 1e-4)
    assert 24 < len(band.frequency_ratios) < 50
    followed = np.exp(16j * np.pi * band.frequency_ratios) @ band.weights
    assert np.std(followed - np.exp(16j * np.pi * ratios)) < 2e-4


@pytest.mark.parametrize("write", [savemat, save_mat73])
def test_matlab_files_read_alike_beside_stray_variables(risflow, write):
    power = {"power_dbm": -50.0 - np.arange(32), "carrier_hz": 3.5e9, "y": np.arange(3.0)}
    write("a.mat", KEYS | {"f": FREQUENCIES_HZ, "x": np.arange(3.0)})
    write("b.mat", {"data": {key: KEYS[key] for key in ("Xi", "ris_positions_m")} | power})
    samples, strengths = rf.open_capture("a.mat"), rf.open_capture("b.mat")
    assert samples.link.same_as(rf.read_link(save("a.npz", KEYS)))
    np.testing.assert_array_equal(next(samples.subframes()).y[0, :, :, 0], KEYS["Y"])
    np.testing.assert_array_equal(strengths.sweeps.power_dbm, power["power_dbm"][:, None])
    assert (strengths.link.physical, strengths.link.pilot_frequencies_hz.tolist()) == (1, [3.5e9])


@pytest.mark.parametrize("carrier_hz", [3.5e9, 3.41234e9, 3.7e9])
def test_wavelengths_are_those_of_the_carrier_that_is_given(risflow, carrier_hz):
    places = {"ris_positions_m": None, "ris_positions_wavelengths": KEYS["ris_positions_m"] * carrier_hz / LIGHT_MPS}
    link = rf.read_link(save("a.npz", KEYS, **places, carrier_hz=carrier_hz, physical=0))
    np.testing.assert_allclose(link.pilot_frequencies_hz, FREQUENCIES_HZ, rtol=1e-12)
    np.testing.assert_allclose(link.ris_positions_wavelengths * link.wavelength_m, KEYS["ris_positions_m"])
    assert abs(link.carrier_hz - carrier_hz) <= link.scs_hz / 4
    assert link.physical == 0


def test_new_keys_that_only_repeat_the_old_ones_change_nothing(risflow):
    grid = {"carrier_hz": 3.4975e9, "scs_hz": 5e6, "subcarriers": 41, "F": 1, "W": 1, "X": 1, "Xi": KEYS["Xi"]}
    old = grid | {"Y": KEYS["Y"][None], "ris_positions_wavelengths": rf.panel_positions(8, 8)}
    capture = rf.open_capture(save("a.npz", KEYS | old, power_dbm=10, version=7))
    assert capture.link.same_as(rf.read_link(save("b.npz", old)))
    assert (capture.link.physical, capture.sweeps) == (0, None)


@pytest.mark.parametrize("shape", [(32, 41), (41,), (1, 41)])
def test_a_table_has_a_mask_of_its_own_shape(risflow, shape):
    missing = np.zeros(shape, bool)
    missing[..., 3] = True
    (subframe,) = rf.open_capture(save("a.npz", KEYS, missing=missing)).subframes()
    np.testing.assert_array_equal(subframe.missing[0, :, :, 0], np.broadcast_to(missing, (32, 41)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Y": KEYS["Y"][1:]}, "Y: expected shape (32, K), a row of readings for each of the 32 patterns"),
        ({"Y": KEYS["Y"].T}, "transpose it"),
        ({"X": 1}, "F: this key is missing"),
        ({"frequencies_hz": FREQUENCIES_HZ[1:]}, "frequencies_hz: expected 41 real numbers"),
        ({"frequencies_hz": FREQUENCIES_HZ / 1e9}, "not in GHz"),
        ({"frequencies_hz": np.full(41, 3.5e9)}, "they are all the same"),
        ({"frequencies_hz": None}, "carrier_hz: this key is missing"),
        ({"carrier_hz": 3.5}, "carrier_hz: 3.5 is far from frequencies_hz"),
        ({"ris_positions_m": KEYS["ris_positions_m"] * 1e3}, "the unit is metres"),
        ({"ris_positions_m": KEYS["ris_positions_m"].T}, "ris_positions_m: expected shape (64, 3)"),
        ({"version": 2}, "version 2 is newer"),
        ({"Y": None, "power_dbm": KEYS["Y"]}, "power_dbm: expected real strengths"),
        ({"Y": None, "power_dbm": np.full((32, 41), -999)}, "write NaN"),
        ({"Y": None, "power_dbm": np.tile(-np.arange(41), (32, 1))}, "power_dbm: the strengths never change"),
    ],
)
def test_bad_keys_are_named(risflow, changes, message):
    said = risflow("estimate", save("a.npz", KEYS, **changes), status=2)
    assert said.startswith("risflow: error: a.npz: ")
    assert message in said


@pytest.mark.parametrize("pilots", [(), (41,)])
def test_strengths_reach_the_estimator_and_come_back_as_they_were_laid_out(risflow, monkeypatch, pilots):
    keys, received = still_room(FREQUENCIES_HZ if pilots else [3.5e9], 48, snr_db=60)
    given = []

    class KnowsThePhases(MaximumLikelihood):
        def estimate_powers(self, power_dbm, link):
            given.append((power_dbm, self.settings.direct_paths))
            y = 10 ** (power_dbm / 20) * np.exp(1j * np.angle(received(link.ris_patterns)))
            with hushed():
                return self.estimate(np.ma.masked_invalid(y)[None, :, :, None], link)

    monkeypatch.setattr("risflow.prediction.estimator_for", KnowsThePhases)
    power_dbm = 20 * np.log10(np.abs(keys["Y"]))
    power_dbm[5, 0] = np.nan
    keys |= {"Y": None} if pilots else {"Y": None, "frequencies_hz": None, "carrier_hz": 3.5e9}
    parts = {"a.npz": slice(20), "b.npz": slice(20, None)}
    for name, part in parts.items():
        save(name, keys, power_dbm=power_dbm[part].reshape(-1, *pilots), Xi=keys["Xi"][:, part])

    files = ["a.npz", save("samples.npz", KEYS), "b.npz"]
    assert [record["file"] for record in risflow("estimate", *files)] == files
    risflow("estimate", *parts, "--join", "--set", "direct_paths=false")
    assert [(len(each), direct) for each, direct in given] == [(20, True), (28, True), (48, False)]
    np.testing.assert_array_equal(given[-1][0], power_dbm)
    risflow("predict", *parts, *OUT)
    out = np.load("out.npz")
    assert out["Y"].shape == out["power_dbm"].shape == (20, *pilots)
    assert np.median(np.abs(out["power_dbm"].reshape(20, -1) - 20 * np.log10(np.abs(received(NEW))))) < 0.5
    assert rf.estimate_channel(list(parts)).link.pilots == np.prod(pilots)
    assert "a.npz: power_dbm: it holds strengths, and samples.npz" in risflow("predict", *files, *OUT, status=2)
    with pytest.raises(rf.InputError, match=r"a\.npz: power_dbm: .* strengths alone"):
        next(rf.open_capture("a.npz").subframes())


STILL = "--set=ris_aod_range_rad=[-3.1416,0]", "--set=direct_paths=true", "--set=doppler_range_hz=[0,0]"
NEAR = "--set=min_distance_m=0.5"


def test_a_thousand_patterns(risflow, shared):
    survey = "--set=ris_aoa_rad=-1.5708", "--set=bs_distance_m=2"
    assert_the_path(*risflow("estimate", shared / "faults/sweep-1000.npz", *STILL, *survey, NEAR), -0.785, None)


def test_frequencies_win_over_a_grid_that_they_contradict(risflow, shared):
    assert_the_path(*risflow("estimate", shared / "faults/sweep-segments.npz", *STILL, *SURVEY))


def test_a_point_that_is_nan_is_missing(risflow, shared):
    with pytest.warns(rf.InputWarning, match=r"sweep-nan\.npz: Y: .*NaN.* taken as missing"):
        assert_the_path(*risflow("estimate", shared / "faults/sweep-nan.npz", *STILL, *SURVEY))


def test_wide_steps_are_no_cause_for_a_warning(risflow, shared):
    survey = "--set=ris_aoa_rad=-2", "--set=bs_distance_m=1"
    assert_the_path(*risflow("estimate", shared / "faults/sweep-25mhz.npz", *STILL, *survey, NEAR), delay_s=None)


def test_a_touchstone_file_is_pointed_to_the_command_that_reads_it(risflow, shared):
    said = risflow("estimate", shared / "faults/sweep.s2p", status=2)
    assert "sweep.s2p: this is a Touchstone file" in said
    assert "risflow capture FILE... --patterns" in said
