"""Raw samples in several files, at other rates and with time stamps. tests/gnuradio has GNU Radio's own files."""

import json
import warnings
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import sigmf
from scipy.io import wavfile

from command_jig import runner
from ofdm_jig import RADIO, SMALL_SAMPLES, small
from radio_jig import relative_error
from risflow import InputError, InputWarning, RecordingWriter, open_capture
from risflow.formats import raw
from risflow.formats.captures import by_recording
from risflow.formats.link_file import write_link
from risflow.formats.sigmf_meta import Link
from risflow.inputs.run_files import note_output, one_run
from risflow.sync.state import SyncSettings

RATE_HZ = 30.72e6
LINK = small().link
NOISE = np.random.default_rng(0).standard_normal((1000, 6), np.float32).view(np.complex64) / 8
HEADERLESS = {"sample_format": "cf32", "sample_rate_hz": RATE_HZ}


def recording(path, values, *segments, **more):
    info = {"datatype": "cf32_le", "sample_rate": RATE_HZ, "num_channels": values.shape[1], "version": "1.2.0"} | more
    info, *segments = ({f"core:{key}": value for key, value in each.items()} for each in (info, *segments))
    values.astype(np.complex64).tofile(path.with_suffix(".sigmf-data"))
    (meta := path.with_suffix(".sigmf-meta")).write_text(json.dumps({"global": info, "captures": segments}))
    return meta


def channels(folder, values=NOISE, *segments):
    segments = segments or [{"sample_start": 0}]
    return [recording(folder / f"rx{at}", values[:, [at]], *segments) for at in range(3)]


def placed(path, action="error"):
    """The samples at their offsets, with NaN in the gaps."""
    with warnings.catch_warnings():
        warnings.simplefilter(action, InputWarning)
        pieces = list(open_capture(path, link=LINK).raw.samples())
    values = np.full((pieces[-1].end, 3), np.nan, np.complex64)
    for piece in pieces:
        values[piece.offset : piece.end] = piece.values
    return values


@pytest.fixture(scope="module")
def received():
    return small(radio=RADIO | {"start_sample": 25_000}).received(3)


def test_one_recording_a_channel_and_the_sigmf_packages_collection(tmp_path):
    files = channels(tmp_path)
    np.testing.assert_array_equal(placed(files), NOISE)
    sigmf.SigMFCollection([each.name for each in files[::-1]], base_path=tmp_path).tofile(tmp_path / "all")
    np.testing.assert_array_equal(placed(collection := tmp_path / "all.sigmf-collection"), NOISE[:, ::-1])
    files[1].write_text(files[1].read_text() + " ")
    with pytest.warns(InputWarning, match="rx1.sigmf-meta has changed"):
        open_capture(collection, link=LINK)
    files[1].unlink()
    with pytest.raises(InputError, match=r"all.sigmf-collection: core:streams: .*rx1.sigmf-meta is missing"):
        open_capture(collection, link=LINK)


def test_files_go_together_until_they_hold_the_links_channels(tmp_path):
    write_link(link := tmp_path / "link.npz", LINK)
    parts, whole = list(map(str, channels(tmp_path))), str(recording(tmp_path / "whole", NOISE))
    assert by_recording([whole, *parts, *parts, whole], link) == [[whole], parts, parts, [whole]]
    write_link(link, replace(LINK, cyclic_prefix_samples=None))
    assert by_recording(parts, link) == [[each] for each in parts]


def test_channels_are_lined_up_by_the_radios_count(tmp_path):
    files = channels(tmp_path, NOISE, {"sample_start": 0, "global_index": 70})
    recording(files[1], NOISE[5:, [1]], {"sample_start": 0, "global_index": 75})
    np.testing.assert_array_equal(placed(files), NOISE[5:])


def test_no_output_replaces_any_of_the_files(tmp_path):
    channels(tmp_path)
    streams = [[f"rx{at}", ""] for at in range(3)]
    (tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    with one_run():
        open_capture(tmp_path / "all.sigmf-collection", link=LINK)
        for each in tmp_path.iterdir():
            with pytest.raises(InputError, match="would be overwritten"):
                note_output(each)


@pytest.mark.parametrize("dtype", ["u1", "<i2", "<i4", "<f4", "<f8"])
def test_a_wav_file_whole_or_from_a_recorder_that_was_killed(tmp_path, dtype):
    scale, zero = (1, 0) if "f" in dtype else (2 ** (8 * np.dtype(dtype).itemsize - 1), dtype == "u1")
    wavfile.write(path := tmp_path / "a.wav", int(RATE_HZ), ((NOISE.view("f4") + zero) * scale).astype(dtype))
    whole = path.read_bytes()
    at = whole.index(b"data") + 4
    for content in (whole + b"LIST\2\0\0\0ab", whole[:at] + bytes(4) + whole[at + 4 :]):
        path.write_bytes(content)
        np.testing.assert_allclose(placed(path), NOISE, atol=2 / scale if scale > 1 else 0, rtol=1e-6)


@pytest.mark.parametrize("rate_hz", [46.08e6, 25e6, 200e6, 100e6 / 3])
def test_another_rate_gives_the_same_tones_at_the_same_times_through_a_gap(tmp_path, rate_hz):
    def tones(count, rate_hz):
        return np.exp(
            2j * np.pi * np.arange(count)[:, None] / rate_hz * 240e3 * (LINK.pilot_subcarriers[[0, 7, -1]] - 64)
        )

    kept = np.r_[:70_000, 80_001:100_000]
    segments = {"sample_start": 0, "global_index": 0}, {"sample_start": 70_000, "global_index": 80_001}
    found = placed(recording(tmp_path / "a", tones(100_000, rate_hz)[kept], *segments, sample_rate=rate_hz))
    at = np.arange(len(found)) * rate_hz / RATE_HZ
    np.testing.assert_array_equal(np.isnan(found[:, 0]), (at >= 70_000) & (at < 80_001))
    inner = ~np.isnan(found[:, 0]) & (abs(at[:, None] - [0, 70_000, 80_001, 100_000]).min(1) > 50 * rate_hz / RATE_HZ)
    assert abs(found - tones(len(found), RATE_HZ))[inner].max() < 10 ** (-70 / 20)


@pytest.mark.parametrize(
    ("first", "second", "offset"),
    [
        ("2025-01-01T00:00:00Z", "2025-01-01T00:00:00.5Z", 15_360_000),
        ("2024-12-31T23:59:59.999999900Z", "2025-01-01T01:00:00.000099900+01:00", 3072),
        ("2025-01-01T00:00:00Z", "2025-01-01T00:00:01Z", 30_720_000),
        ("2025-01-01T00:00:00.00000Z", "2025-01-01T00:00:00.00001Z", 500),  # 16 µs, cut to the last digit
        ("2025-01-01T00:00:00.000000Z", "2025-01-01T00:00:00.000000Z", 500),
    ],
)
def test_the_gap_that_datetime_tells_of(tmp_path, first, second, offset):
    segments = {"sample_start": 0, "datetime": first}, {"sample_start": 500, "datetime": second}
    for path in (recording(tmp_path / "a", NOISE, *segments), channels(tmp_path, NOISE, *segments)):
        assert [each.offset for each in open_capture(path, link=LINK).raw.samples()] == [0, offset]


def test_two_takes_keep_their_times_and_no_subframe_crosses_the_cut(tmp_path, received):
    one = list(open_capture(recording(tmp_path / "one", received), link=LINK).subframes())
    takes = [{"sample_start": n * len(received), "datetime": f"2025-01-01T00:00:00.{n * 5002:04}Z"} for n in (0, 1)]
    capture = open_capture(recording(tmp_path / "two", np.r_[received, received], *takes), link=LINK)
    two = list(capture.subframes())
    assert [each.number for each in two] == [0, 1, 500, 501]
    assert [each.time_s for each in two] == pytest.approx([0, 0.001, 0.5002, 0.5012], abs=1e-7)
    assert all(each.missing is None for each in two)
    assert relative_error(two[3].y, one[1].y) < 1e-3
    assert capture.report().startswith("locked for 4 of 4")


def test_takes_of_pilots_keep_their_times(tmp_path):
    with RecordingWriter(tmp_path / "p", LINK) as writer:
        for _ in range(2):
            writer.write(y := np.ones(LINK.tensor_shape, np.complex64))
    content = json.loads((meta := tmp_path / "p.sigmf-meta").read_text())
    content["captures"] = [
        {"core:sample_start": n * y.size, "core:datetime": f"2025-01-01T00:00:0{n}.0Z"} for n in (0, 1)
    ]
    meta.write_text(json.dumps(content))
    assert [each.time_s for each in open_capture(meta).subframes()] == pytest.approx([0, 1])


def test_a_recordings_own_link_keeps_the_phase_compensation():
    assert Link.of(replace(LINK, phase_compensation_hz=30e9)).setup().phase_compensation_hz == 30e9


def test_the_extensions_of_sigmf_0_0_2(tmp_path):
    np.testing.assert_array_equal(placed(recording(tmp_path / "a", NOISE, extensions={"antenna": "optional"})), NOISE)
    with pytest.raises(InputError, match="'packed' is not optional"):
        placed(recording(tmp_path / "a", NOISE, extensions={"packed": "v1.0.0"}))


def test_what_is_amiss_is_named(tmp_path):
    def second(name, *segments, values=NOISE[:, [1]], **more):
        return [files[0], recording(tmp_path / name, values, *segments, **more), files[2]]

    files = channels(tmp_path)
    cut = second("cut")
    cut[1].with_suffix(".sigmf-data").write_bytes(NOISE[:, 1].tobytes() + b"abc")
    back = [{"sample_start": 9 * n, "datetime": f"2025-01-01T00:00:0{5 - n}Z"} for n in (0, 1)]
    for paths, message in (
        (cut, "cut.sigmf-meta: the data stops inside a sample: 3 of its 8 bytes"),
        (second("nan", values=NOISE[:, [1]] * np.nan), "nan.sigmf-meta: it holds nothing but NaN or 0"),
        (second("short", values=NOISE[:900, [1]]), "short.sigmf-meta has the fewest"),
        (second("tuned", {"sample_start": 0, "frequency": 28e9}), r"tuned.sigmf-meta: core:frequency: .*2.8e\+10"),
        (recording(tmp_path / "dead", NOISE * [1, 1, 0]), r"channel 2 \(from 0\) holds nothing"),
        (recording(tmp_path / "back", NOISE, *back), "core:datetime: the clock was set at sample 9"),
    ):
        with pytest.warns(InputWarning, match=message):
            placed(paths, "always")
    for paths, message in (
        (second("empty", values=NOISE[:0, [1]]), "empty.sigmf-meta: there is no sample"),
        (second("fast", sample_rate=4e7), "expected one rate .* in fast.sigmf-meta"),
        ([files[0], files[1], files[1]], "rx1.sigmf-meta is named twice"),
    ):
        with pytest.raises(InputError, match=message):
            placed(paths)


@pytest.mark.filterwarnings("ignore:.*no lock")
@pytest.mark.parametrize(("dtype", "told", "guess"), [("<i2", "cf32", "integers"), ("<f4", "ci16", "cf32")])
def test_another_format_gets_a_hint(tmp_path, dtype, told, guess):
    (NOISE.view("f4")[:960] * 2048).astype(dtype).tofile(tmp_path / "a")
    with pytest.warns(InputWarning, match=f"they look like {guess}.*--format"):
        assert not list(open_capture(tmp_path / "a", link=LINK, **HEADERLESS | {"sample_format": told}).subframes())


@pytest.mark.filterwarnings("ignore:.*no lock")
def test_estimate_reaches_every_setting_of_the_receiver(tmp_path, capsys, monkeypatch):
    seen, receiver = [], raw.Receiver
    monkeypatch.setattr(raw, "Receiver", lambda link, settings, survey: seen.append(settings) or receiver(link))
    write_link(tmp_path / "link.npz", LINK)
    command = ["estimate", *channels(tmp_path), "--link", tmp_path / "link.npz"]
    usual = {key: value for key, value in msgspec.structs.asdict(SyncSettings()).items() if value is not None}
    given = usual | {"max_offset_ppm": 7, "first_sample": SMALL_SAMPLES}
    for prefix in ("", "synchroniser."):
        runner(capsys)(*command, *(f"--set={prefix}{key}={json.dumps(value)}" for key, value in given.items()))
        assert seen.pop() == SyncSettings(**given)
    assert "max_offset_ppm" in runner(capsys)(*command, "--set=max_ofset_ppm=1", status=2)
    for key in SyncSettings.__struct_fields__:
        assert f"{key}: expected" in runner(capsys)(*command, f"--set={key}=[1]", status=2)
