"""What the release stored opens whole, and today's writers keep its keys and their meaning."""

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
from .values import V1, assert_has_keys, assert_holds, plain, records, stored

OLD = stored("contents.json")
PACKED_COLUMNS = 10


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


def command(*words, cwd):
    done = subprocess.run([sys.executable, "-m", "risflow", *words], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("name", "kind"), [("estimates.jsonl", "Estimate"), ("positions.jsonl", "Position")])
def test_records_decode(name, kind):
    assert_holds(plain(records(name, surface.message_types()[kind])), stored(name))


def test_estimates_are_written_as_before(tmp_path):
    for kind in ("jsonl", "csv"):
        run_block(kind, {"path": str(tmp_path / kind)}, records("estimates.jsonl", rf.Estimate))
    lines = (tmp_path / "jsonl").read_text().splitlines()
    assert_holds([json.loads(line) for line in lines], stored("estimates.jsonl"))
    assert_holds(numeric(table(tmp_path / "csv")), numeric(table(V1 / "estimates.csv")))


def test_stored_estimates_give_the_stored_positions(tmp_path):
    survey = tomllib.loads((V1 / "flowgraphs/locate.toml").read_text())["blocks"]["locator"]
    with rf.Harness(internals.block_types()["source"], {"slot_period_s": 125e-6}) as source:
        streams = {"in": source.descriptions["out"]}
    positions = run_block("locator", survey, records("estimates.jsonl", rf.Estimate), streams)
    run_block("positions", {"path": str(tmp_path / "out")}, positions)
    lines = (tmp_path / "out").read_text().splitlines()
    for new, old in zip(map(json.loads, lines), stored("positions.jsonl"), strict=True):
        assert_has_keys(new, old)
        assert (new["status"], new["path_id"]) == (old["status"], old["path_id"])
        assert new["position_m"] == pytest.approx(old["position_m"], abs=1e-3)


@pytest.mark.parametrize("name", ["arrays.npz", "arrays.mat"])
def test_arrays_are_written_as_before(name, tmp_path):
    run_block("arrays", {"path": str(tmp_path / name)}, records("estimates.jsonl", rf.Estimate))
    new = load_arrays(tmp_path / name)
    for key, old in load_arrays(V1 / name).items():
        assert (new[key].shape, new[key].dtype.kind) == (old.shape, old.dtype.kind), key
        np.testing.assert_array_equal(new[key], old, err_msg=key)


def test_estimate_command_saves_the_same_arrays(tmp_path):
    shutil.copy(V1 / "capture.mat", tmp_path)
    command("estimate", "capture.mat", "--method", "ml", "--paths", "2", "--out", "out.npz", cwd=tmp_path)
    new, old = load_arrays(tmp_path / "out.npz"), load_arrays(V1 / "estimate_command.npz")
    assert {key: new[key].shape for key in old} == {key: value.shape for key, value in old.items()}
    for key in ("file", "status", "method", "subframe", "paths"):
        np.testing.assert_array_equal(new[key], old[key], err_msg=key)
    for key in ("delay_s", "doppler_hz", "ms_aoa_rad", "ris_aod_rad"):
        assert (np.abs(new[key] - old[key]) < 0.5 * old[f"std_{key}"]).all(), key


def test_summary_keeps_its_keys():
    new, old = rf.Flowgraph.load(V1 / "flowgraphs/locate.toml").run(3, seed=1, quiet=True), stored("summary.json")
    assert_has_keys(new, old)
    assert_holds(new, {key: old[key] for key in ("version", "seed", "status", "subframes_in", "subframes_out")})


def test_study_resumes_without_redoing_its_trials(tmp_path):
    out = shutil.copytree(V1 / "journal", tmp_path / "out")
    before = (out / "trials.jsonl").read_bytes()
    for name in ("results.csv", "trials.csv"):
        (out / name).unlink()
    rf.run_study(V1 / "journal.toml", out, workers=1, quiet=True)
    assert (out / "trials.jsonl").read_bytes() == before
    for name in ("results.csv", "trials.csv"):
        assert_holds(numeric(table(out / name)), numeric(table(V1 / "journal" / name)), rel=1e-6)

    rf.run_study(V1 / "journal.toml", out, settings={"trials": 3}, workers=1, quiet=True)
    after = (out / "trials.jsonl").read_bytes()
    assert after.startswith(before)
    added = [json.loads(line) for line in after.removeprefix(before).splitlines()]
    assert sorted((line["point"], line["trial"]) for line in added) == [(0, 2), (1, 2)]


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat", "recording.sigmf-meta"])
def test_capture_opens_whole(name):
    with rf.open_capture(V1 / name) as capture:
        assert len(capture) == len(OLD[name])
        assert_holds(plain(capture.link), OLD["link"])
        keys = ("number", "time_s", "y", "missing")
        assert_holds([{key: plain(getattr(each, key)) for key in keys} for each in capture.subframes()], OLD[name])


def test_recording_is_written_as_before(tmp_path):
    with (
        rf.open_capture(V1 / "recording.sigmf-meta") as capture,
        rf.RecordingWriter(tmp_path / "new", capture.link, description="v1", checksum=True) as writer,
    ):
        for each in capture.subframes():
            writer.write(each.y, subframe=each.number, time_s=each.time_s, missing=each.missing)
    assert (tmp_path / "new.sigmf-data").read_bytes() == (V1 / "recording.sigmf-data").read_bytes()
    new, old = json.loads((tmp_path / "new.sigmf-meta").read_text()), stored("recording.sigmf-meta")
    for key in ("core:version", "core:extensions"):
        del old["global"][key]
    assert_holds(new, old)


def test_path_table_opens_whole():
    assert_holds(plain(rf.read_path_table(V1 / "flowgraphs/drives/canyon.csv")), OLD["path_table"])


def packet(kind):
    frames = [bytearray(path.read_bytes()) for path in sorted(V1.glob(f"packets/{kind}.*.bin"))]
    return internals.read_packet(surface.message_types()[kind], frames)


@pytest.mark.parametrize("kind", OLD["messages"])
def test_packet_decodes(kind):
    envelope, message = packet(kind)
    assert_holds(plain(envelope), OLD["envelope"])
    if kind == "Truth":
        assert_holds(plain(message.paths), OLD["true_paths"])
        message = msgspec.structs.replace(message, rows=message.rows[:, :PACKED_COLUMNS])
    if kind == "Steering":
        predicted = tuple(rows[:, :PACKED_COLUMNS] for rows in message.predicted)
        message = msgspec.structs.replace(message, predicted=predicted)
    assert_holds(plain(message), OLD["messages"][kind])


def test_receiver_decodes_with_stored_steering():
    with rf.Harness(internals.block_types()["receiver"]) as harness:
        harness.feed(packet("Steering")[1], port="steering")
        harness.feed(packet("Payload")[1])
        harness.finish()
    assert_holds(plain(harness.emitted["out"]), [OLD["messages"]["Symbols"]])
