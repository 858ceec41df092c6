import json
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy.io import loadmat

from capture_files import save_mat73, simulated
from risflow import Estimate, Paths, cascade_nmse, make_estimator, open_capture
from risflow.cli.main import main

VARIABLES, LINK, PATHS = simulated(3)


@pytest.fixture
def estimate(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", **VARIABLES)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            main(["estimate", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert (caught.value.code or 0) == status, err
        records = [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()]
        return (records, err) if status else records

    return run


def nmse_db(record, link=LINK, truth=PATHS):
    return 10 * np.log10(cascade_nmse(link, truth, msgspec.convert(record, Estimate).to_paths()))


def test_records_come_file_by_file_and_equal_the_librarys(estimate):
    save_mat73("./b c.1.mat", VARIABLES | {"Y": np.moveaxis(VARIABLES["Y"], 0, -1)})
    records = estimate("./b c.1.mat", "a.npz")
    assert [(r["file"], r["subframe"]) for r in records] == [(f, n) for f in ("./b c.1.mat", "a.npz") for n in range(3)]
    for record in records:
        direct = make_estimator().estimate(VARIABLES["Y"][record["subframe"]], LINK)
        assert (record["method"], record["status"]) == ("ml", "ok")
        assert record["paths"] == json.loads(msgspec.json.encode(direct.paths))
        assert nmse_db(record) < -30


def test_options_reach_the_estimator(estimate):
    record = estimate("a.npz", "--method", "4dstdce", "--paths", "1", "--set", "ris_aoa_rad=-2")[0]
    assert (record["method"], len(record["paths"]), record["ris_aoa_rad"]) == ("4dstdce", 1, -2)


def test_each_file_is_a_track_of_its_own(estimate):
    records = estimate("a.npz", "a.npz", "--set", "track=true")
    assert [r["paths"] for r in records[:3]] == [r["paths"] for r in records[3:]]


@pytest.mark.parametrize("scale", [1e-9, 1e9, 1e-60, 1e60])
def test_any_overall_scale(estimate, scale):
    np.savez("b.npz", **VARIABLES | {"Y": VARIABLES["Y"][0].astype(complex) * scale})
    scaled, plain = estimate("b.npz", "a.npz")[:2]
    assert len(scaled["paths"]) == len(plain["paths"]) == 2
    for one, other in zip(scaled["paths"], plain["paths"], strict=True):
        for key in ("delay_s", "doppler_hz", "ris_aod_rad", "ms_aoa_rad"):
            assert abs(one[key] - other[key]) < 0.1 * other["std"][key]
        assert complex(*one["gain"]) / scale == pytest.approx(complex(*other["gain"]), rel=1e-3)


def test_a_bad_subframe_does_not_end_the_stream(estimate):
    y = VARIABLES["Y"][[0, 1, 1, 2]].copy()
    y[1, 2, 3, 4, 5], y[2] = np.nan, 0
    np.savez("b.npz", **VARIABLES | {"Y": y})
    records = estimate("b.npz", "a.npz")
    assert [(r["status"], len(r["paths"])) for r in records[:4]] == [
        ("ok", 2),
        ("invalid", 0),
        ("no_signal", 0),
        ("ok", 2),
    ]
    assert records[3]["paths"] == records[6]["paths"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.npz"], "absent.npz: cannot read it"),
        (["--method", "dlr4dt"], "did you mean 'dlr4dtd'"),
        (["--paths", "0"], "paths: expected"),
        (["--paths", "1", "--set", "paths=2"], "--paths says 1, and --set says 2"),
        (["--paths", "60", "--method", "4dstdce"], "a.npz: paths"),
        (["--set", "trak=true"], "did you mean 'track'"),
        (["--out", "a.npz"], "a.npz is the input a.npz"),
        (["--out", "x.txt"], "ends in .npz or .mat"),
        (["--out", "no/x.mat"], "there is no directory"),
    ],
)
def test_bad_input_is_refused_before_any_record(estimate, arguments, message):
    records, error = estimate("a.npz", *arguments, status=2)
    assert not records
    assert message in error


def test_out_saves_what_was_printed(estimate):
    records = estimate("a.npz", "--out", "e.npz")
    with np.load("e.npz") as saved:
        assert saved["file"].tolist() == ["a.npz"] * 3
        assert saved["delay_s"].tolist() == [[path["delay_s"] for path in r["paths"]] for r in records]


def test_a_reader_that_leaves_is_no_error(estimate):
    command = [sys.executable, "-m", "risflow", "estimate", *["a.npz"] * 40]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert json.loads(process.stdout.readline())["status"] == "ok"
        process.stdout.close()
        assert b"rror" not in process.stderr.read()
        assert process.wait() == 0


def test_both_matlab_versions_give_the_same_good_estimate(estimate, shared):
    old, new = estimate(shared / "captures/small.mat", shared / "captures/small-v73.mat")
    assert old["paths"] == new["paths"]
    data = loadmat(shared / "captures/small.mat")
    truth = {key[5:]: data[key].squeeze() for key in data if key.startswith("true_") and "noise" not in key}
    assert nmse_db(old, open_capture(old["file"]).link, Paths(**truth)) < -33


def test_out_never_takes_the_place_of_a_link_file(estimate):
    np.savez("link.npz", **{key: value for key, value in VARIABLES.items() if key != "Y"}, pilots=9, slots=6)
    assert "link.npz is a link file" in estimate("a.npz", "--out", "link.npz", status=2)[1]


@pytest.mark.parametrize("replicas", [1, 2])
def test_the_subframes_before_a_damaged_one_are_printed(estimate, replicas):
    y = simulated(41)[0]["Y"]
    np.savez("b.npz", **VARIABLES | {"Y": y})
    data = bytearray(Path("b.npz").read_bytes())
    data[data.index(y[-1].tobytes()[-64:])] ^= 1  # the checksum tells at the end
    Path("b.npz").write_bytes(data)
    records, error = estimate("b.npz", "--method", "4dstdce", "--set", f"replicas={replicas}", status=2)
    assert [record["subframe"] for record in records] == list(range(40))
    assert "b.npz: the file is cut short or damaged" in error
