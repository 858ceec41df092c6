"""`risflow steer`."""

import numpy as np
import pytest
from scipy.io import loadmat

import risflow as rf
from risflow.cli.main import main
from risflow.errors import told
from room_jig import LIGHT_MPS, room
from strength_jig import band_power, best_bits, db, read

ROOM = room(0, 64, rf.panel_positions(8, 8), pilots=16)
LINK = ROOM.link
PLACES = {"ris_positions_m": LINK.ris_array.positions * LIGHT_MPS / LINK.carrier_hz}


@pytest.fixture
def risflow(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROOM.save("all.npz")
    told.clear()

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            main(list(arguments))
        out, err = capsys.readouterr()
        assert (caught.value.code or 0) == status, err
        return err if status else out

    return run


def gain_db(pattern):
    return db(band_power(pattern.reshape(-1, 1), ROOM.cells, ROOM.background)[0] / np.mean(np.abs(ROOM.y) ** 2))


BEST_DB = gain_db(best_bits(ROOM.cells, ROOM.background))


@pytest.mark.filterwarnings("error::risflow.InputWarning")
def test_each_format_holds_the_pattern_and_the_terminal_its_gain(risflow):
    shown = risflow("steer", "all.npz", "--out", "p.npz", "--plot", "p.svg")
    found = dict(np.load("p.npz"))
    assert {key: value.shape for key, value in found.items()} == {
        **{"version": (), "pattern": (64,), "states": (64,)},
        **{"precoder": (1,), "combiner": (1,), "expected_gain_db": ()},
    }
    assert gain_db(found["pattern"]) > BEST_DB - 0.3
    assert found["expected_gain_db"] == pytest.approx(gain_db(found["pattern"]), abs=0.5)
    assert f"expected gain {found['expected_gain_db']:.1f} dB" in shown
    assert "states: 0 is 1@0, 1 is 1@180" in shown
    risflow("steer", ROOM.save("a.npz", slice(1)), ROOM.save("b.npz", slice(1, None)), "--out", "p.csv")
    np.testing.assert_array_equal(np.loadtxt("p.csv", delimiter=","), found["states"])
    risflow("steer", "all.npz", "--out", "p.mat", "--bits", "3")
    assert gain_db(loadmat("p.mat")["pattern"]) > BEST_DB + 2


def test_among_gives_the_index_of_the_best_column(risflow):
    codebook = np.random.default_rng(0).choice([-1.0, 1.0], (64, 40))
    codebook[:, 23] = best_bits(ROOM.cells, ROOM.background)[:, 0]
    np.savez("codebook.npz", Xi=codebook)
    assert "column 23 of codebook.npz" in risflow("steer", "all.npz", "--among", "codebook.npz", "--out", "p.npz")
    assert np.load("p.npz")["index"] == 23


def test_a_laboratorys_own_numbers_of_the_states_are_kept(risflow):
    np.savetxt("patterns.csv", (LINK.ris_patterns.real.T > 0).astype(int), "%d", ",")
    np.savetxt("s21.csv", ROOM.y[0, :, :, 0], delimiter=",")
    np.savetxt("cells.csv", PLACES["ris_positions_m"], delimiter=",")
    band = ":".join(map(str, LINK.pilot_frequencies_hz[[0, -1]]))
    files = "s21.csv", "--patterns", "patterns.csv", "--positions", "cells.csv"
    risflow("capture", *files, "--states=-1,1", "--frequency", band, "--out", "own.npz")
    assert "states: 0 is 1@180, 1 is 1@0" in risflow("steer", "own.npz", "--out", "p.csv")
    assert gain_db(2 * np.loadtxt("p.csv", delimiter=",") - 1) > BEST_DB - 0.3
    np.savez("odd.npz", **dict(np.load("own.npz")) | {"cell_states": [1, 1j]})
    assert "odd.npz: cell_states: expected finite states, and among them Xi's -1" in risflow(
        "steer", "odd.npz", "--out", "p.csv", status=2
    )


def test_strengths_alone_steer_and_warn_of_the_mirror_image_for_other_states(risflow):
    np.savez("rssi.npz", power_dbm=read(ROOM, 0).power_dbm, Xi=LINK.ris_patterns, carrier_hz=LINK.carrier_hz, **PLACES)
    risflow("steer", "rssi.npz", "--out", "p.npz", "--plot", "p.png")
    found = np.load("p.npz")
    assert gain_db(found["pattern"]) > BEST_DB - 1.5
    assert found["expected_gain_db"] == pytest.approx(gain_db(found["pattern"]), abs=1.5)
    with pytest.warns(rf.InputWarning, match="rssi.npz: .*mirror image"):
        risflow("steer", "rssi.npz", "--out", "p.npz", "--bits", "2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "all.npz"], "all.npz is a capture, and would be overwritten"),
        (["--out", "p.txt"], "p.txt: expected a name that ends in .npz, .mat or .csv"),
        (["--out", "p.npz", "--plot", "p.bmp"], "--plot: p.bmp: expected a name that ends in .png"),
        (["--out", "p.npz", "--bits", "12"], "bits: expected 1 to 8"),
        (["--out", "p.npz", "--states", "1,one"], "--states: "),
        (["--out", "p.npz", "--among", "few.npz"], "few.npz: Xi: expected 64 rows"),
        (["--out", "p.npz", "small.npz"], "small.npz: Xi: 16 rows, and all.npz has 64"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(risflow, tmp_path, options, message):
    np.savez("few.npz", Xi=np.ones((5, 3)))
    ROOM.save("small.npz", Xi=LINK.ris_patterns[:16], ris_positions_wavelengths=rf.panel_positions(4, 4))
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    assert message in risflow("steer", "all.npz", *options, status=2)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
