"""`risflow capture` and `risflow patterns`."""

import sys
from pathlib import Path

import numpy as np
import pytest

import risflow as rf
from analyser import FREQUENCIES_HZ, LIGHT_MPS, PITCH_M
from command_jig import runner

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")

PANEL = "--panel", "3x2", "--pitch", "43mm"
CAPTURE = "capture", "r.csv", "--patterns", "p.csv", "--out", "c.npz"
GOOD = {"p.csv": "0,1,0,1,1,0\n1,1,0,0,1,0\n0,0,0,1,1,1\n", "r.csv": "freq_hz,dbm\n3.5e9,-50\n3.5e9,-52\n3.5e9,-51\n"}


@pytest.fixture
def risflow(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in GOOD.items():
        Path(name).write_text(text)
    return runner(capsys)


def write_touchstone(name, s21, form="RI"):
    parts = (s21.real, s21.imag) if form == "RI" else (20 * np.log10(np.abs(s21)), np.angle(s21, deg=True))
    rows = [f"{hz / 1e9} 0 0 {a} {b} 0.5 0 0 0" for hz, a, b in zip(FREQUENCIES_HZ, *parts, strict=True)]
    Path(name).write_text("\n".join(["! 23 °C", f"# GHz S {form} R 50", *rows]), encoding="cp1252")


@pytest.mark.parametrize("out", ["c.npz", "c.mat"])
def test_from_patterns_over_touchstone_files_to_a_direction(risflow, out):
    risflow("patterns", "--panel", "8x6", "--count", "12", "--bits", "2", "--out", "load.csv")
    row, column = np.divmod(np.arange(48), 8)
    cells_m = PITCH_M * np.column_stack([column - 3.5, 0 * row, 2.5 - row])
    ends_m = [[4 * np.cos(-2), 4 * np.sin(-2), 0], [7 * np.cos(-0.9), 7 * np.sin(-0.9), 7 * np.tan(0.2)]]
    lengths_m = sum(np.linalg.norm(cells_m - end_m, axis=1) for end_m in ends_m)
    cells = np.exp(-2j * np.pi * np.outer(lengths_m, FREQUENCIES_HZ) / LIGHT_MPS)
    s21 = 1j ** np.loadtxt("load.csv", delimiter=",") @ cells + 5
    s21 += np.random.default_rng(0).normal(0, 0.1, (*s21.shape, 2)) @ [1, 1j]
    for number, sweep in enumerate(s21):
        write_touchstone(f"p{number}.s2p", sweep, ["RI", "DB"][number % 2])
    panel = "--panel", "8x6", "--pitch", PITCH_M, "--bits", 2
    risflow("capture", *sorted(Path().glob("*.s2p")), "--patterns", "load.csv", *panel, "--out", out)
    np.testing.assert_allclose(next(rf.open_capture(out).subframes()).y[0, :, :, 0], s21)
    (record,) = risflow("estimate", out, "--set=ris_aoa_rad=-2", "--set=bs_distance_m=4")
    path = record["paths"][0]
    assert (path["ris_aod_rad"], path["ris_elevation_rad"]) == pytest.approx((-0.9, 0.2), abs=5e-3)


def test_the_s_parameter_is_chosen_and_checked(risflow, monkeypatch):
    for number in range(3):
        write_touchstone(f"{number}.s2p", np.full(41, number + 1j))
    command = "capture", "*.s2p", *CAPTURE[2:], *PANEL
    assert "never change" in risflow(*command, "--parameter", "S12", status=2)
    assert "0.s2p: S11 is zero throughout" in risflow(*command, "--parameter", "S11", status=2)
    assert "S11 to S22" in risflow(*command, "--parameter", "S31", status=2)
    Path("2.s2p").write_bytes(Path("2.s2p").read_bytes()[:-6])
    assert "2.s2p: this is no valid Touchstone file" in risflow(*command, status=2)
    monkeypatch.setitem(sys.modules, "skrf.io", None)
    assert "risflow[touchstone]" in risflow(*command, status=2)


@pytest.mark.parametrize(
    ("options", "first_three_mm"),
    [
        (PANEL, [[-43, 0, 21.5], [0, 0, 21.5], [43, 0, 21.5]]),
        (("--panel", "3x2", "--pitch", "40x20mm", "--order", "columns"), [[-40, 0, 10], [-40, 0, -10], [0, 0, 10]]),
        (("--positions", "cells.csv"), [[0, 0, 5], [40, 0, 5], [80, 0, 5]]),
    ],
)
def test_the_capture_has_the_keys(risflow, options, first_three_mm):
    Path("cells.csv").write_text("cell;Z (cm);X (mm)\n" + "".join(f"{n};0,5;{40 * n}\n" for n in range(6)[::-1]))
    risflow(*CAPTURE, *options)
    made = dict(np.load("c.npz"))
    np.testing.assert_allclose(made.pop("ris_positions_m")[:3] * 1e3, first_three_mm)
    np.testing.assert_array_equal(made.pop("Xi").T, 1 - 2 * np.loadtxt("p.csv", delimiter=","))
    expected = {"version": 1, "power_dbm": [-50, -52, -51], "frequencies_hz": [3.5e9]}
    assert {key: value.tolist() for key, value in made.items()} == expected


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"r.csv": "-50\n-52\n"}, (), "r.csv: there are readings for 2 patterns, and p.csv has 3"),
        ({"r.csv": "-50\n-52\n-51\n"}, (), "r.csv: it names no frequencies; give --frequency HZ"),
        ({"r.csv": "-50\n-50\n-50\n"}, ("--frequency", "3.5GHz"), "r.csv: power_dbm: the strengths never change"),
        ({"p.csv": GOOD["p.csv"] + "0,0,2,0,0,0"}, ("--states", "1,0.9@165"), "p.csv: line 4: cell 2: state 2: the"),
        ({"p.csv": GOOD["p.csv"] + "0,0,2,0,0,0"}, (), "give --bits or --states"),
        ({"p.csv": "0,1,0,1,1,0\n" * 3}, (), "p.csv: the patterns never change"),
        ({}, ("--bits", "1", "--degrees"), "at most one"),
        ({}, ("--panel", "2x2"), "p.csv: expected a column for each of the RIS's 4 cells, got 6"),
        ({}, ("--pitch", "430"), "the unit is metres"),
        ({}, ("--pitch", "4,3cm"), "--pitch: expected a number"),
        ({}, ("--out", "r.csv"), "expected a name that ends in"),
        ({}, ("--states", "absent.csv"), "absent.csv: cannot read it"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(risflow, files, options, message):
    for name, text in files.items():
        Path(name).write_text(text)
    assert message in risflow(*CAPTURE, *PANEL, *options, status=2)
    assert {each.name: each.read_text() for each in Path().iterdir()} == GOOD | files


def test_patterns_follow_their_seed_and_replace_no_others(risflow):
    def drawn(name, *options):
        risflow("patterns", "--panel", "16x16", "--out", name, *options)
        return np.loadtxt(name, delimiter=",", skiprows=options.count("--header"))

    few, more = drawn("a.csv", "--count", 8), drawn("a.csv", "--count", 64)
    np.testing.assert_array_equal(few, more[:8])
    assert np.unique(more).tolist() == [0, 1]
    assert np.linalg.matrix_rank(1 - 2 * more) == 64
    assert np.mean(drawn("b.csv", "--count", 64, "--seed", 1, "--header") == more) == pytest.approx(0.5, abs=0.02)
    assert np.unique(drawn("c.csv", "--count", 8, "--states", "1,1j,-1")).tolist() == [0, 1, 2]
    assert drawn("d.csv", "--count", 64, "--degrees").max() == 359
    assert "r.csv holds something else" in risflow("patterns", "--panel=2x2", "--count=2", "--out=r.csv", status=2)
