import csv
import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import sigmf

import ofdm_jig as jig
from ofdm_jig import RADIO, SMALL_SAMPLES, Receiver, random_edges, small
from radio_jig import relative_error
from risflow import Harness, InputError, InputWarning, Paths, make_estimator, open_capture, read_link
from risflow.file_source import FileSource
from risflow.formats.link_file import write_link
from risflow.formats.sigmf_meta import Link
from risflow.model.packed import advance, pack, unpack
from risflow.sinks.recorder import Recorder


def record(path, messages, **params):
    recorder = Harness(Recorder, {"path": path, **params}, unconnected=["in"])
    recorder.feed(*messages, port="raw")
    recorder.finish()
    return path.with_suffix(".sigmf-meta")


def edit(meta, **changes):
    content = json.loads(meta.read_text())
    content["global"] |= {f"core:{key}": value for key, value in changes.items()}
    meta.write_text(json.dumps(content))


@pytest.fixture(scope="module")
def received():
    sender = small({"data": True}, radio=RADIO | {"start_sample": 999.5, "reference_ppm": -1.2})
    values = sender.received(5)
    return sender, values, np.array([each.y for each in Receiver(sender.stream).tensors(sender.pieces(values))])


def tensors(capture):
    return np.array([each.y for each in capture.subframes()])


def test_a_waveform_with_its_set_up_and_the_times_of_the_patterns(tmp_path):
    sender = small({"data": True}, modulator={"peak": 0.9})
    messages = sender.waveform(2)
    values = np.concatenate([each.values for each in messages])
    pieces = sender.pieces(values, random_edges(len(values)))
    for piece in pieces:
        piece.sent_scale = messages[0].sent_scale
    recording = sigmf.fromfile(record(tmp_path / "w", pieces, checksum=True))
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples(), values)
    assert recording.get_global_field("core:sample_rate") == 30.72e6
    assert read_link(tmp_path / "w-link.npz").same_as(sender.link)
    rows = list(csv.DictReader((tmp_path / "w-patterns.csv").read_text().splitlines()))
    assert [int(row["sample"]) for row in rows] == [959 * n + 16 * -(-n // 16) for n in range(64)]
    assert [(int(row["subframe"]), int(row["pattern"])) for row in rows] == [(n // 32, n % 8) for n in range(64)]
    assert float(rows[32]["time_s"]) == pytest.approx(1e-3)


@pytest.mark.parametrize("sample_format", ["cf32", "ci16"])
def test_a_recording_reads_as_the_blocks_receive_it(tmp_path, received, sample_format):
    sender, values, expected = received
    capture = open_capture(record(tmp_path / "r", sender.pieces(values), sample_format=sample_format))
    assert relative_error(tensors(capture), expected) < 1e-5
    assert capture.link.relative
    assert len(capture) == 4
    assert capture.report().startswith("locked for 4 of 4 subframes")


def test_raw_samples_that_hold_their_own_link(tmp_path, received):
    sender, values, expected = received
    content = json.loads((meta := record(tmp_path / "r", sender.pieces(values))).read_text())
    link = msgspec.to_builtins(Link.of(sender.link))
    content["global"] |= {"risflow:link": link, "risflow:link_file": None, "core:recorder": "uhd"}
    meta.write_text(json.dumps(content))
    assert relative_error(tensors(open_capture(meta)), expected) < 1e-5


def test_an_overflow_keeps_the_time(tmp_path, received):
    sender, values, expected = received
    pieces = sender.pieces(values, [70_000, 110_000])
    found = list(open_capture(record(tmp_path / "r", pieces[::2])).subframes())
    assert [(each.number, each.missing is None) for each in found] == [(0, True), (1, False), (3, False)]
    assert relative_error(found[2].y[~found[2].missing], expected[3][~found[2].missing]) < 0.01


def headerless(folder, values, dtype="<f4", scale=1):
    for channel, column in enumerate(values.T):
        (column.copy().view(np.float32) * scale).astype(dtype).tofile(folder / f"rx{channel}.dat")
    return sorted(folder.glob("rx*.dat"))


@pytest.mark.parametrize(("name", "dtype", "scale"), [("fc32", "<f4", 1), ("sc16", "<i2", 2**15)])
def test_one_file_a_channel_without_a_header(tmp_path, received, name, dtype, scale):
    sender, values, expected = received
    files = headerless(tmp_path, values, dtype, scale)
    capture = open_capture(files, link=sender.link, sample_format=name, sample_rate_hz=30.72e6)
    assert relative_error(tensors(capture), expected) < 1e-5


def test_the_file_source_gives_pilots_or_the_samples_themselves(tmp_path, received):
    sender, values, expected = received
    write_link(tmp_path / "link.npz", sender.link)
    params = {"path": headerless(tmp_path, values), "link_file": tmp_path / "link.npz"}
    source = Harness(FileSource, params | {"sample_format": "cf32", "sample_rate_hz": 30.72e6})
    assert relative_error(np.array([each.y for each in source.produce(99)]), expected) < 1e-5
    np.testing.assert_array_equal(np.concatenate([each.values for each in source.emitted["raw"]]), values)


def test_pilots_recorded_behind_a_synchroniser_stay_relative(tmp_path, received):
    sender, values, expected = received
    Harness(Recorder, {"path": tmp_path / "p"}, unconnected=["raw"]).run(
        Receiver(sender.stream).tensors(sender.pieces(values))
    )
    capture = open_capture(tmp_path / "p")
    assert capture.link.relative
    np.testing.assert_array_equal(tensors(capture), expected)


def test_what_does_not_fit_the_link(tmp_path, received):
    sender, values, _ = received
    meta, files = record(tmp_path / "r", sender.pieces(values[:99])), headerless(tmp_path, values[:99])
    options = {"link": sender.link, "sample_format": "cf32", "sample_rate_hz": 30.72e6}
    for paths, changes, message in (
        (files[:2], {}, r"expected 3 channels .*got 2"),
        (files, {"sample_rate_hz": 30.72}, r"rate: expected 30720000 .*got 30.72"),
        (files, {"sample_rate_hz": None}, "needs its sample rate"),
        (files, {"sample_format": "f32"}, "format: expected complex samples"),
        (files, {"link": replace(sender.link, cyclic_prefix_samples=None)}, "has cyclic_prefix_samples"),
        (files[0], {"sample_format": None, "sample_rate_hz": None}, "name their format and rate"),
        (meta, {}, "neither for any other"),
    ):
        with pytest.raises(InputError, match=message):
            open_capture(paths, **options | changes)
    edit(meta, sample_rate=7.68e6)
    with pytest.raises(InputError, match=r"core:sample_rate: expected 30720000 .*got 7680000"):
        open_capture(meta)
    edit(meta, num_channels=4)
    with pytest.raises(InputError, match=r"core:num_channels: expected 3 channels .*got 4"):
        open_capture(meta)


def test_noise_alone_gives_no_subframe_and_says_why(tmp_path, received):
    noise = np.random.default_rng(0).standard_normal((2 * SMALL_SAMPLES, 6), np.float32).view(np.complex64)
    capture = open_capture(record(tmp_path / "r", received[0].pieces(noise)))
    with pytest.warns(InputWarning, match="r.sigmf-meta: no lock: no pilots"):
        assert list(capture.subframes()) == []


def test_ten_times_the_length_takes_the_same_memory(tmp_path):
    sender, peaks = small(channel={"speed_kmh": 0}), []
    subframe = sender.received(2)[SMALL_SAMPLES : 2 * SMALL_SAMPLES]
    for count in (4, 40):
        capture = open_capture(record(tmp_path / "r", sender.pieces(np.tile(subframe, (count, 1)))))
        tracemalloc.start()
        assert sum(1 for _ in capture.subframes()) >= count - 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + subframe.nbytes


def test_the_command_on_a_recording_from_an_independent_simulator(shared):
    air = shared / "air"
    settings = [f"--set={key}={value}" for key, value in jig.SURVEY.items()]
    command = [sys.executable, "-m", "risflow", "estimate", "radio.sigmf-meta", "--link", "radio-link.npz", *settings]
    done = subprocess.run(command, cwd=air, capture_output=True, text=True, check=True)
    assert [(each["status"], each["relative"]) for each in map(json.loads, done.stdout.splitlines())] == [
        ("ok", True)
    ] * 2
    assert "locked for 2 of 2 subframes" in done.stderr
    assert "warning" not in done.stderr

    capture, stored = (
        open_capture(air / "radio.sigmf-meta", link=air / "radio-link.npz"),
        np.load(air / "radio-link.npz"),
    )
    names = ("ms_aoa_rad", "ris_aod_rad", "ris_curvature_per_m", "delay_s", "doppler_hz", "gain")
    true = {name: stored[f"true_{name}"] for name in names}
    # That simulator refers its gains to the carrier and to its first sample; the first slot starts 0.5 ms after that.
    true["gain"] = true["gain"] * np.exp(2j * np.pi * 128 * 480e3 * true["delay_s"])
    rows = pack(
        Paths(bs_aod_rad=stored["true_bs_paths_bs_aod_rad"][0], ris_aoa_rad=-2.2, bs_curvature_per_m=1 / 30, **true)
    )
    for _, time_s, y, _ in capture.subframes():
        truth = unpack(advance(rows, time_s + 0.5e-3 - 62.5e-6))
        assert jig.relative_nmse_db(capture.link, truth, make_estimator(**jig.SURVEY).estimate(y, capture.link)) < -35
