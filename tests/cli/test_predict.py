"""`risflow predict` and `risflow estimate --join`."""

import json
import os
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import risflow as rf
from risflow.cli.main import main
from risflow.formats.joining import Piece, joined
from risflow.formats.stored import Subframe
from risflow.inputs import limits
from room_jig import error_db, rician, room

ROOM = room(0, 120, rf.panel_positions(8, 8), pilots=16)
NEW = np.random.default_rng(0).choice([-1, 1], (64, 50))
OUT = "--for", "new.npz", "--out", "out.npz"
SURVEY = [f"--set={key}={value}" for key, value in ROOM.survey.items()]


@pytest.fixture
def risflow(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("new.npz", Xi=NEW)
    ROOM.save("all.npz")

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            main(list(arguments))
        out, err = capsys.readouterr()
        assert (caught.value.code or 0) == status, err
        return err if status else [json.loads(line) for line in out.splitlines()]

    return run


def save(path, link, y, **more):
    keys = {"F": link.precoder, "W": link.combiner, "X": link.pilot_symbols, "Xi": link.ris_patterns, "Y": y}
    names = "carrier_hz", "scs_hz", "subcarriers", "physical", "redraw_seed", "ris_radius_wavelengths"
    given = {name: getattr(link, name) for name in (*names, "ris_positions_wavelengths")}
    np.savez(path, **keys, **{name: value for name, value in given.items() if value is not None}, **more)


def test_a_room_is_predicted_with_no_setting_alike_from_one_file_from_many_and_from_python(risflow):
    risflow("predict", "all.npz", *OUT)
    whole = dict(np.load("out.npz"))
    true_db = error_db(whole["Y"], ROOM.received(NEW), NEW.T @ ROOM.cells)
    assert (whole["version"], whole["Y"].shape) == (1, (1, 50, 16, 1))
    assert true_db < 10 * np.log10(0.01 * 64 / (120 - 65))  # least squares
    assert abs(whole["expected_error_db"] - true_db) < 3
    files = [ROOM.save(f"{part.start}.npz", part) for part in (slice(0, 90), slice(90, 91), slice(91, 120))]
    risflow("predict", *files, *OUT)
    for other in (np.load("out.npz")["Y"], rf.estimate_channel((ROOM.y, ROOM.link)).predict(NEW).y):
        np.testing.assert_allclose(other, whole["Y"], atol=1e-3)


def test_one_record_for_all_files_has_their_snr_and_noise(risflow):
    made = room(1, 300, rf.panel_positions(8, 8), rays=(0, 0), cell_error_deg=0, pilots=16)
    files = [made.save(f"{start}.npz", slice(start, start + 100)) for start in (0, 100, 200)]
    settings = made.survey | {"direct_paths": "true", "max_elevation_rad": 0.7, "min_distance_m": 2}
    settings |= {"ris_aod_range_rad": "[-3.1416,0]"}
    (record,) = risflow("estimate", *files, "--join", "--out=a.npz", *(f"--set={k}={v}" for k, v in settings.items()))
    assert (record["file"], record["status"], len(record["paths"])) == ("0.npz", "ok", 1)
    assert record["noise_variance"] == pytest.approx(0.01, rel=0.07)
    assert record["snr_db"] == pytest.approx(20, abs=1)
    assert np.load("a.npz")["channel_error_db"].shape == np.load("a.npz")["expected_error_db"].shape == (1,)


def test_redrawn_subframes_all_count(risflow):
    link = replace(ROOM.link, ris_patterns=ROOM.link.ris_patterns[:, :20], redraw_seed=5)
    links = [rf.redrawn(link, number) for number in range(6)]
    save("r.npz", link, [ROOM.received(each.ris_patterns) * each.precoder * each.combiner for each in links])
    risflow("predict", "r.npz", *OUT, *SURVEY)
    assert error_db(np.load("out.npz")["Y"], ROOM.received(NEW)) < -40


def test_beams_that_see_something_else_are_left_out_with_a_warning():
    link, paths, rng = rician(0, speed_kmh=0, ms_antennas=8)
    mixed = replace(link, combiner=link.combiner @ rng.standard_normal((4, 4)))
    other = replace(link, combiner=np.roll(link.combiner, 1, axis=0))
    pieces = [Piece("a", each, 1, [Subframe(0, 0, rf.pilot_tensor(each, paths))]) for each in (link, other, mixed)]
    with pytest.warns(rf.InputWarning, match="32 of 96 patterns were measured through other beams"):
        measurement, _ = joined(pieces, rf.EstimatorSettings())
    assert measurement.patterns == 64
    assert error_db(measurement.y, rf.pilot_tensor(measurement.link, paths)) < -200


def test_one_subframe_of_a_moving_link_is_predicted_for_other_beams_too(risflow):
    rng, settings = np.random.default_rng(0), rf.LinkSettings(physical=1)
    paths, new = rf.Scenario().draw(link := settings.draw(rng), rng), settings.draw(rng)
    save("moving.npz", link, rf.simulate(link, paths, 20, rng))
    np.savez("new.npz", Xi=new.ris_patterns, F=new.precoder, W=new.combiner, X=new.pilot_symbols)
    risflow("predict", "moving.npz", *OUT)
    assert error_db(np.load("out.npz")["Y"], rf.pilot_tensor(new, paths)) < -45


def test_the_patterns_of_a_moving_link_keep_their_times():
    link, paths, rng = rician(0, speed_kmh=30, physical=1)
    new = replace(link, ris_patterns=np.exp(2j * np.pi * rng.random((16, 32))))
    channel = rf.estimate_channel((rf.simulate(link, paths, 20, rng), link))
    assert error_db(channel.predict(new.ris_patterns).y, rf.pilot_tensor(new, paths)) < -25


def test_a_point_that_is_nan_counts_as_missing():
    y = ROOM.y.copy()
    y[0, 5, 3] = np.nan
    with pytest.warns(rf.InputWarning, match="taken as missing"):
        assert ROOM.score_db(rf.estimate_channel((y, ROOM.link), **ROOM.survey))[0] < -19


def test_the_most_patterns_take_a_few_times_their_own_memory():
    made = room(2, limits.MAX_PATTERNS, rf.panel_positions(4, 4), pilots=16)
    tracemalloc.start()
    measurement, _ = joined([Piece("a", made.link, 1, [Subframe(0, 0, made.y)])], rf.EstimatorSettings())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 8 * (made.y.nbytes + made.link.ris_patterns.nbytes)
    assert measurement.noise_covariance.item() == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("command", [("estimate", "--join"), ("predict", *OUT)])
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"carrier_hz": 5.6e9}, "b.npz: carrier_hz: 5600000000, and all.npz has 5500000000"),
        ({"ris_positions_wavelengths": rf.panel_positions(4, 16)}, "b.npz: ris_positions_wavelengths: the elements"),
        ({"Y": ROOM.y[:, :, :8]}, "b.npz: pilots: 8, and all.npz has 16"),
        ({"Y": np.stack([ROOM.y] * 136)}, "16440 patterns in all are past the limit of 16384"),
        ({"Xi": np.ones((64, 16385), np.int8)}, "b.npz: Xi: shape (64, 16385) is past the limit"),
    ],
)
def test_what_cannot_be_joined_is_refused(risflow, command, changes, cause):
    assert cause in risflow(*command, "all.npz", ROOM.save("b.npz", **changes), status=2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"Xi": NEW.T}, "new.npz: Xi: expected 64 rows (N_R, as was measured), got shape (50, 64); transpose it"),
        ({"patterns": NEW}, "new.npz: Xi: this key is missing"),
        ({"Xi": NEW, "F": np.ones((2, 1))}, "new.npz: F: expected numbers in 1 rows"),
    ],
)
def test_bad_new_patterns_are_refused(risflow, keys, cause):
    np.savez("new.npz", **keys)
    assert cause in risflow("predict", "all.npz", *OUT, *SURVEY, status=2)
    assert not os.path.exists("out.npz")


@pytest.mark.parametrize("name", ["all.npz", "new.npz", "gains.npz"])
def test_no_input_is_replaced_under_any_name(risflow, name):
    np.savez("gains.npz", version=1, ris_gains=np.ones(64), bs_gains=[1], ms_gains=[1])
    os.link(name, "out.npz")
    assert "would be overwritten" in risflow("predict", "all.npz", *OUT, "--set=calibration=gains.npz", status=2)
