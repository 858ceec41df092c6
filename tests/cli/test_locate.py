"""`risflow locate`, on lists of paths as sounders write them and on risflow's own records."""

import io
import json
import math
import subprocess
import sys

import msgspec
import numpy as np
import pytest

import risflow as rf
from command_jig import runner
from risflow.cli.main import main
from risflow.formats.estimate_lines import read_estimates
from risflow.formats.link_file import write_link
from scene_jig import C_MPS, street

SOUNDER = ["--set=ris_position_m=[0,0,1]", "--set=antenna_height_m=1", "--set=ms_aoa_is_azimuth=true"]
UNKNOWN = "--set=clock_offset_s=unknown"
STD = {"ris_aod_rad": 0.01, "ms_aoa_rad": 0.01, "delay_s": 1e-10}
RECEIVER, POINTS = 8 + 3j, (2 + 6j, 7 - 4j, 12 + 7j)
# The line of sight and three bounces, with a heading of 1 rad and a clock 40 ns late.
PATHS = [
    {"ris_aod_rad": np.angle(first), "ms_aoa_rad": np.angle(last - RECEIVER) - 1, "std": STD}
    | {"delay_s": (abs(last) + abs(last - RECEIVER)) / C_MPS + 40e-9}
    for first, last in [(RECEIVER, 0), *zip(POINTS, POINTS, strict=True)]
]
LINE = json.dumps({"paths": PATHS})


@pytest.fixture
def stored(tmp_path):
    def store(*lines, encoding="utf-8"):
        texts = [line if isinstance(line, str) else json.dumps(line) for line in lines]
        (tmp_path / "e.jsonl").write_text("\n".join(texts), encoding)
        return str(tmp_path / "e.jsonl")

    return store


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_sounder_needs_no_bs_and_a_record_without_paths_gets_a_status(encoding, stored, capsys):
    file = stored(LINE + "\r", "", {"paths": []}, encoding=encoding)
    found, empty = runner(capsys)("locate", file, *SOUNDER, UNKNOWN)
    assert found["position_m"] == pytest.approx([8, 3, 1], abs=0.05)
    assert (found["clock_offset_s"] * 1e9, found["heading_rad"]) == pytest.approx((40, 1), rel=0.01)
    assert (empty["subframe"], empty["status"], empty["position_m"]) == (1, "no_estimate", None)


def test_own_records_give_what_the_locator_gives_and_another_file_is_another_drive(stored, tmp_path, capsys):
    rng = np.random.default_rng(0)
    scene = street(rng).estimated(rng)
    write_link(tmp_path / "link.npz", scene.link)
    record = msgspec.to_builtins(scene.estimate)
    file = stored(record | {"file": "a"}, record | {"file": "b", "time_s": 0.001})
    survey = [f"--set={key}={json.dumps(value)}" for key, value in scene.settings.items()]
    first, second = runner(capsys)("locate", file, "--link", tmp_path / "link.npz", *survey, UNKNOWN)
    alone = rf.Locator(rf.LocatorSettings(**scene.settings, clock_offset_s="unknown"), scene.link).locate(
        scene.estimate
    )
    assert first == {"file": "a"} | json.loads(msgspec.json.encode(alone))
    assert second == first | {"file": "b", "time_s": 0.001}
    assert math.dist(first["position_m"], scene.position_m) < 0.1


def test_only_records_with_a_time_and_of_one_file_follow_each_other(stored):
    keys = [{}, {}, {"time_s": 0}, {"time_s": 1}, {"time_s": 2, "file": "a"}, {"time_s": 3, "file": "a"}]
    read = read_estimates(stored(*({"paths": []} | each for each in keys)))
    assert [each.follows for each in read] == [False, False, False, True, False, True]


def test_what_matlab_writes(stored):
    path = {"id": 3.0, "ris_aod_rad": 1, "delay_s": 2e-8, "doppler_hz": [], "gain": 0.5, "std": []}
    one, two = (each.estimate for each in read_estimates(stored([{"paths": path}, {"paths": [path, PATHS[0]]}])))
    expected = rf.PathEstimate(id=3, ms_aoa_rad=None, ris_aod_rad=1, delay_s=2e-8, doppler_hz=None, gain=(0.5, 0))
    assert (one.status, one.paths, [each.id for each in two.paths]) == ("ok", [expected], [1, 3])


@pytest.mark.parametrize(
    ("change", "words"), [({"ms_aoa": 1}, "ms_aoa: this key is ignored; did you mean"), ({"gain": -70}, "dB")]
)
def test_what_is_probably_not_meant_gets_a_warning(change, words, stored):
    with pytest.warns(rf.InputWarning, match=words):
        list(read_estimates(stored({"paths": PATHS[0] | change})))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (LINE[:-30], "cut short"),
        ("# Room 2", "no title or comment"),
        ("{", "on one line"),
        ("{'paths': []}", "not valid JSON"),
        ("[" * 10**5, "not valid JSON"),
        ("7", "expected an estimate record"),
        (PATHS[0], "expected an estimate record"),
        ({"version": 2, "paths": "new"}, "version 2 is newer"),
        ({"paths": 5}, "paths: expected array"),
        ({"paths": PATHS * 17}, "past the limit"),
        ({"paths": {"delay_s": 1e-8}}, "paths[0].ris_aod_rad: this key is required"),
        ({"paths": PATHS[0] | {"delay_s": "1"}}, "paths[0].delay_s: expected float"),
        ({"paths": PATHS[0] | {"delay_s": math.nan}}, "NaN"),
        ({"paths": PATHS[0] | {"delay_s": 28.5}}, "expected seconds"),
        ({"paths": PATHS[0] | {"ris_aod_rad": 45}}, "expected radians"),
        ({"paths": PATHS[0] | {"std": {"delay_s": -1}}}, "std.delay_s"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_line_is_named_after_the_records_before_it(line, cause, stored, capsys):
    with pytest.raises(SystemExit) as caught:
        main(["locate", stored(LINE, line, LINE), *SOUNDER, UNKNOWN])
    out, err = capsys.readouterr()
    assert (caught.value.code, len(out.splitlines())) == (2, 1)
    assert "e.jsonl: line 2" in err
    assert cause in err


def test_paths_without_error_bars_cannot_fix_a_clock_and_a_warning_says_so(stored, capsys):
    file = stored({"paths": [path | {"std": None} for path in PATHS]})
    with pytest.warns(rf.InputWarning, match="paths.std"):
        assert runner(capsys)("locate", file, *SOUNDER, UNKNOWN)[0]["status"] == "no_line_of_sight"


def test_a_missing_survey_or_file_is_named(stored, capsys, monkeypatch):
    run, file = runner(capsys), stored(LINE)
    assert "ris_position_m: the survey is missing" in run("locate", file, UNKNOWN, status=2)
    assert "A sounder has none" in run("locate", file, *SOUNDER, status=2)
    assert "did you mean 'ris_position_m'" in run("locate", file, "--set=ris_position=[0,0,1]", status=2)
    assert "none.jsonl: cannot read it" in run("locate", "none.jsonl", *SOUNDER, UNKNOWN, status=2)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(b"?"))))
    assert "standard input: line 1" in run("locate", "-", *SOUNDER, UNKNOWN, status=2)


def test_a_pipe_is_answered_line_by_line():
    command = [sys.executable, "-m", "risflow", "locate", "-", *SOUNDER, UNKNOWN]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        for subframe in range(2):
            print(LINE, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["subframe"] == subframe
    assert process.returncode == 0
