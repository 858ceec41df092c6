import json
from pathlib import Path

import numpy as np
import pytest

from bench import SMALL_RING, Bench, save_capture
from risflow.cli.main import main

SURVEY = ["--set", "ris_aoa_rad=-2.2", "--set", "bs_distance_m=30"]
GAINS = {"version": 1, "ris_gains": np.ones(40), "bs_gains": np.ones(8), "ms_gains": np.ones(9)}


@pytest.fixture
def risflow(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_capture("new.npz", *Bench(0, SMALL_RING).captures(1)[0])

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            main(list(arguments))
        printed = capsys.readouterr()
        assert (caught.value.code or 0) == status, printed.err
        return printed

    return run


def test_files_become_gains_and_a_figure_and_estimate_applies_them(risflow):
    bench = Bench(0, SMALL_RING)
    files = [save_capture(f"{n}.npz", *capture) for n, capture in enumerate(bench.captures(13)[1:])]
    tensors, links = zip(*bench.captures(4, bench.links.draw(bench.rng)), strict=True)
    printed = risflow("calibrate", *files, save_capture("many.npz", tensors, links[0]), "--out", "gains.npz", *SURVEY)
    assert "round 2: misfit" in printed.err
    assert "subframes with paths: 16" in printed.err
    assert "The gains improved the fit by 3" in printed.out
    assert Path("gains.png").read_bytes().startswith(b"\x89PNG")
    with np.load("gains.npz") as stored:
        assert {key: stored[key].shape for key in stored} == {key: np.shape(value) for key, value in GAINS.items()}
    before, after = (
        json.loads(risflow("estimate", "new.npz", *SURVEY, *more).out)
        for more in ([], ["--set", "calibration=gains.npz"])
    )
    assert before["unexplained_db"] > -25
    assert (after["status"], len(after["paths"])) == ("ok", 4)
    assert (after["unexplained_db"] or -99) < -35


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "new.npz"], "new.npz is a capture, and would be overwritten"),
        (["--out", "nowhere/gains.npz"], "there is no directory"),
        (["--out", "gains.npz", "--figure", "gains.doc"], "ends in .png"),
        (["--out", "gains.npz", "--set", "track=true"], "track: "),
        (["--out", "gains.npz", "lost.npz"], "lost.npz"),
    ],
)
def test_bad_usage_is_refused_before_anything_is_written(risflow, arguments, cause):
    assert cause in risflow("calibrate", "new.npz", *arguments, status=2).err
    assert [path.name for path in Path().iterdir()] == ["new.npz"]


@pytest.mark.parametrize(
    ("changed", "kept_bytes", "cause"),
    [
        ({"ris_gains": np.ones(256)}, None, "ris_gains: expected 40 values"),
        ({"version": 3}, None, "newer"),
        ({}, 700, "cut short"),
        ({}, 0, "cut short"),
        ({"bs_gains": np.full(8, np.nan)}, None, "bs_gains: expected finite"),
        ({"ms_gains": np.array([{}])}, None, "damaged"),
    ],
)
def test_a_bad_file_of_gains_is_refused_with_its_name_and_the_cause(risflow, changed, kept_bytes, cause):
    np.savez("bad.npz", **GAINS | changed)
    Path("bad.npz").write_bytes(Path("bad.npz").read_bytes()[:kept_bytes])
    for command in (["estimate", "new.npz"], ["calibrate", "new.npz", "--out", "gains.npz"]):
        printed = risflow(*command, "--set", "calibration=bad.npz", status=2)
        assert "bad.npz" in printed.err
        assert cause in printed.err
        assert not printed.out


def test_out_never_takes_the_place_of_a_capture_that_is_not_listed(risflow):
    """As with `--out *.npz`."""
    Path("first.npz").write_bytes(before := Path("new.npz").read_bytes())
    assert "first.npz is a capture" in risflow("calibrate", "--out", "first.npz", "new.npz", status=2).err
    assert Path("first.npz").read_bytes() == before
