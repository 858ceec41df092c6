"""What each release stored opens whole, and today's writers keep its keys and their meaning."""

import csv
import json
import shutil
import subprocess
import sys
import tomllib

import msgspec
import numpy as np
import pytest
import scipy.io

import risflow as rf

from . import internals, surface
from .values import RELEASES, V1, V2, assert_has_keys, assert_holds, every_release, plain, records, stored

RAW = V2 / "raw"
CONTENTS = {release: stored(release / "contents.json") for release in RELEASES}
PACKED_COLUMNS = {V1: 10, V2: 14}
SURVEY = ("--set", "ris_aoa_rad=-2.2", "--set", "bs_distance_m=30")
ESTIMATE_OPTIONS = {V1: (), V2: (*SURVEY, "--set", f"calibration={V2 / 'gains.npz'}")}


def run_block(name, params, messages, streams=None):
    return rf.Harness(internals.block_types()[name], params, streams=streams).run(messages)


def load_arrays(path):
    if path.suffix == ".mat":
        return {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__")}
    with np.load(path) as file:
        return dict(file)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def numeric(rows):
    def cell(text):
        try:
            return text if text == "nan" else float(text)
        except ValueError:
            return text

    return [{key: cell(text) for key, text in row.items()} for row in rows]


def assert_metadata_kept(new_path, old_path):
    old = stored(old_path)
    for key in ("core:version", "core:extensions"):
        del old["global"][key]
    assert_holds(stored(new_path), old)


def assert_arrays_kept(new_path, old_path):
    new = load_arrays(new_path)
    for key, old in load_arrays(old_path).items():
        assert (new[key].shape, new[key].dtype.kind) == (old.shape, old.dtype.kind), key
        if old.dtype == object:  # MATLAB's cells of text, some of them empty
            assert [each.tolist() for each in new[key].flat] == [each.tolist() for each in old.flat], key
        else:
            np.testing.assert_array_equal(new[key], old, err_msg=key)


def command(*words, cwd):
    done = subprocess.run([sys.executable, "-m", "risflow", *words], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("name", "kind"), [("estimates.jsonl", "Estimate"), ("positions.jsonl", "Position")])
@every_release
def test_records_decode(release, name, kind):
    assert_holds(plain(records(release / name, surface.message_types()[kind])), stored(release / name))


@every_release
def test_estimates_are_written_as_before(release, tmp_path):
    for kind in ("jsonl", "csv"):
        run_block(kind, {"path": str(tmp_path / kind)}, records(release / "estimates.jsonl", rf.Estimate))
    lines = (tmp_path / "jsonl").read_text().splitlines()
    assert_holds([json.loads(line) for line in lines], stored(release / "estimates.jsonl"))
    assert_holds(numeric(table(tmp_path / "csv")), numeric(table(release / "estimates.csv")))


@every_release
def test_stored_estimates_give_the_stored_positions(release, tmp_path):
    blocks = tomllib.loads((release / "flowgraphs/locate.toml").read_text())["blocks"]
    with rf.Harness(internals.block_types()["source"], blocks["source"]) as source:
        streams = {"in": source.descriptions["out"]}
    positions = run_block("locator", blocks["locator"], records(release / "estimates.jsonl", rf.Estimate), streams)
    run_block("positions", {"path": str(tmp_path / "out")}, positions)
    lines = (tmp_path / "out").read_text().splitlines()
    for new, old in zip(map(json.loads, lines), stored(release / "positions.jsonl"), strict=True):
        assert_has_keys(new, old)
        assert (new["status"], new["path_id"]) == (old["status"], old["path_id"])
        assert new["position_m"] == pytest.approx(old["position_m"], abs=1e-3)


@pytest.mark.parametrize("name", ["arrays.npz", "arrays.mat"])
@every_release
def test_arrays_are_written_as_before(release, name, tmp_path):
    run_block("arrays", {"path": str(tmp_path / name)}, records(release / "estimates.jsonl", rf.Estimate))
    assert_arrays_kept(tmp_path / name, release / name)


@every_release
def test_estimate_command_saves_the_same_arrays(release, tmp_path):
    shutil.copy(release / "capture.mat", tmp_path)
    options = "--method", "ml", "--paths", "2", *ESTIMATE_OPTIONS[release]
    command("estimate", "capture.mat", *options, "--out", "out.npz", cwd=tmp_path)
    new, old = load_arrays(tmp_path / "out.npz"), load_arrays(release / "estimate_command.npz")
    assert {key: new[key].shape for key in old} == {key: value.shape for key, value in old.items()}
    for key in ("file", "status", "method", "subframe", "paths"):
        np.testing.assert_array_equal(new[key], old[key], err_msg=key)
    for key in ("delay_s", "doppler_hz", "ms_aoa_rad", "ris_aod_rad"):
        assert (np.abs(new[key] - old[key]) < 0.5 * old[f"std_{key}"]).all(), key


@every_release
def test_summary_keeps_its_keys(release):
    new, old = (
        rf.Flowgraph.load(release / "flowgraphs/locate.toml").run(3, seed=1, quiet=True),
        stored(release / "summary.json"),
    )
    assert_has_keys(new, old)
    assert_holds(new, {key: old[key] for key in ("version", "seed", "status", "subframes_in", "subframes_out")})


@every_release
def test_study_resumes_without_redoing_its_trials(release, tmp_path):
    out = shutil.copytree(release / "journal", tmp_path / "out")
    before = (out / "trials.jsonl").read_bytes()
    for name in ("results.csv", "trials.csv"):
        (out / name).unlink()
    rf.run_study(release / "journal.toml", out, workers=1, quiet=True)
    assert (out / "trials.jsonl").read_bytes() == before
    for name in ("results.csv", "trials.csv"):
        assert_holds(numeric(table(out / name)), numeric(table(release / "journal" / name)), rel=1e-6)

    rf.run_study(release / "journal.toml", out, settings={"trials": 3}, workers=1, quiet=True)
    after = (out / "trials.jsonl").read_bytes()
    assert after.startswith(before)
    added = [json.loads(line) for line in after.removeprefix(before).splitlines()]
    assert sorted((line["point"], line["trial"]) for line in added) == [(0, 2), (1, 2)]


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat", "recording.sigmf-meta"])
@every_release
def test_capture_opens_whole(release, name):
    with rf.open_capture(release / name) as capture:
        assert len(capture) == len(CONTENTS[release][name])
        assert_holds(plain(capture.link), CONTENTS[release]["link"])
        keys = ("number", "time_s", "y", "missing")
        assert_holds(
            [{key: plain(getattr(each, key)) for key in keys} for each in capture.subframes()], CONTENTS[release][name]
        )


@every_release
def test_recording_is_written_as_before(release, tmp_path):
    with (
        rf.open_capture(release / "recording.sigmf-meta") as capture,
        rf.RecordingWriter(tmp_path / "new", capture.link, description=release.name, checksum=True) as writer,
    ):
        for each in capture.subframes():
            writer.write(each.y, subframe=each.number, time_s=each.time_s, missing=each.missing)
    assert (tmp_path / "new.sigmf-data").read_bytes() == (release / "recording.sigmf-data").read_bytes()
    assert_metadata_kept(tmp_path / "new.sigmf-meta", release / "recording.sigmf-meta")


@every_release
def test_path_table_opens_whole(release):
    assert_holds(plain(rf.read_path_table(release / "flowgraphs/drives/canyon.csv")), CONTENTS[release]["path_table"])


@pytest.mark.parametrize("name", ["table.csv", "table-spreadsheet.csv"])
def test_written_path_table_opens_whole(name):
    assert_holds(plain(rf.read_path_table(V2 / name)), CONTENTS[V2]["table"])


@pytest.mark.parametrize(
    ("name", "key"),
    [("link.npz", "link"), ("raw/received-link.npz", "raw_link"), ("raw/waveform.sigmf-meta", "raw_link")],
)
def test_link_file_opens_whole(name, key):
    assert_holds(plain(rf.read_link(V2 / name)), CONTENTS[V2][key])


def test_gains_correct_a_link_and_are_written_as_before(tmp_path):
    link, old = rf.read_link(V2 / "link.npz"), load_arrays(V2 / "gains.npz")
    corrected = rf.EstimatorSettings(calibration=str(V2 / "gains.npz")).corrected(link)
    assert_holds(plain(corrected), CONTENTS[V2]["calibrated_link"])
    gains = rf.ElementGains(old["ris_gains"], old["bs_gains"], old["ms_gains"])
    rf.Calibration(gains=gains, rounds=(), errors_db={}, link=link).save(tmp_path / "gains.npz")
    assert_arrays_kept(tmp_path / "gains.npz", V2 / "gains.npz")


def test_waveform_is_written_as_before(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("setup.npz", "waveform.toml"):
        shutil.copy(RAW / name, tmp_path)
    rf.Flowgraph.load("waveform.toml").run(1, seed=1, in_process=True, quiet=True)
    new, old = (np.fromfile(folder / "waveform.sigmf-data", "<i2") for folder in (tmp_path, RAW))
    np.testing.assert_allclose(new, old, rtol=0, atol=1)  # another CPU's transform may round the other way
    assert_metadata_kept(tmp_path / "waveform.sigmf-meta", RAW / "waveform.sigmf-meta")
    assert_arrays_kept(tmp_path / "waveform-link.npz", RAW / "waveform-link.npz")
    assert_holds(*(numeric(table(folder / "waveform-patterns.csv")) for folder in (tmp_path, RAW)))


@pytest.mark.parametrize("header", [True, False])
def test_raw_samples_give_the_stored_paths(header, tmp_path):
    files = [str(RAW / "received.sigmf-meta")]
    if not header:
        channels = np.fromfile(RAW / "received.sigmf-data", "<i2").reshape(-1, 2, 2)
        for number in range(2):
            channels[:, number].tofile(tmp_path / f"{number}.dat")
        files = ["0.dat", "1.dat", "--format", "ci16", "--rate", "15.36e6", "--link", str(RAW / "received-link.npz")]
    command("estimate", *files, *SURVEY, "--out", "out.npz", cwd=tmp_path)
    new, old = load_arrays(tmp_path / "out.npz"), load_arrays(RAW / "estimates.npz")
    for key in ("status", "subframe", "time_s", "relative", "paths"):
        np.testing.assert_array_equal(new[key], old[key], err_msg=key)
    # A receiver may place its windows elsewhere, and so see other noise. Only differences are free of its clock.
    for key in ("ms_aoa_rad", "ris_aod_rad"):
        assert (np.abs(new[key] - old[key]) < 3 * old[f"std_{key}"]).all(), key
    for key in ("delay_s", "doppler_hz"):
        assert (np.abs(np.diff(new[key] - old[key]))[:, 0] < 3 * np.hypot(*old[f"std_{key}"].T)).all(), key


def packet(release, kind):
    frames = [bytearray(path.read_bytes()) for path in sorted(release.glob(f"packets/{kind}.*.bin"))]
    return internals.read_packet(surface.message_types()[kind], frames)


@pytest.mark.parametrize(
    ("release", "kind"),
    [(release, kind) for release in RELEASES for kind in CONTENTS[release]["messages"]],
    ids=lambda value: getattr(value, "name", value),
)
def test_packet_decodes(release, kind):
    envelope, message = packet(release, kind)
    columns = PACKED_COLUMNS[release]
    assert_holds(plain(envelope), CONTENTS[release]["envelope"])
    if kind == "Truth":
        assert_holds(plain(message.paths), CONTENTS[release]["true_paths"])
        message = msgspec.structs.replace(message, rows=message.rows[:, :columns])
    if kind == "Steering":
        predicted = tuple(rows[:, :columns] for rows in message.predicted)
        message = msgspec.structs.replace(message, predicted=predicted)
    assert_holds(plain(message), CONTENTS[release]["messages"][kind])


@every_release
def test_receiver_decodes_with_stored_steering(release):
    with rf.Harness(internals.block_types()["receiver"]) as harness:
        harness.feed(packet(release, "Steering")[1], port="steering")
        harness.feed(packet(release, "Payload")[1])
        harness.finish()
    assert_holds(plain(harness.emitted["out"]), [CONTENTS[release]["messages"]["Symbols"]])
