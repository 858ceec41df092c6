import hashlib
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf

from capture_files import simulated
from risflow import InputError, InputWarning, RecordingWriter, RunError, open_capture
from risflow.formats.link_file import write_link

VARIABLES, LINK, _ = simulated(4)
Y = VARIABLES["Y"]
# Subframe, slot, half slot, symbol, stream, pilot.
STREAM = Y.reshape(4, 4, 3, 7, 9, 6).transpose(0, 5, 3, 1, 2, 4)


def record(base, tensors=Y, **options):
    with RecordingWriter(base, LINK, **options) as writer:
        for y in tensors:
            writer.write(y)
    return base.with_name(base.name + ".sigmf-meta"), base.with_name(base.name + ".sigmf-data")


def edit(meta, changes, segment=None):
    content = json.loads(meta.read_text())
    content["global"] = {key: value for key, value in (content["global"] | changes).items() if value is not None}
    content["captures"][0] |= segment or {}
    meta.write_text(json.dumps(content))


def tensors(path):
    return np.array([subframe.y for subframe in open_capture(path).subframes()])


@pytest.mark.filterwarnings("error")
def test_the_sigmf_package_validates_and_reads_it(tmp_path):
    meta, _ = record(tmp_path / "r", checksum=True, description='a "quoted" run')
    sigmf.validate.validate(json.loads(meta.read_text()))
    recording = sigmf.fromfile(meta)
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples(), STREAM.ravel())
    assert recording.get_global_field("core:description") == 'a "quoted" run'
    assert recording.sample_count / recording.get_global_field("core:sample_rate") == 4 * LINK.subframe_period_s
    assert recording.get_captures()[0]["core:frequency"] == 28e9


@pytest.mark.parametrize("ending", ["", ".sigmf-meta", ".sigmf-data"])
def test_it_opens_by_any_of_its_names(tmp_path, ending):
    record(tmp_path / "run 1.5 GHz.v2")
    path = tmp_path / f"run 1.5 GHz.v2{ending}"
    assert open_capture(path).link.same_as(LINK)
    np.testing.assert_array_equal(tensors(path), Y)


def test_an_archive_made_by_the_sigmf_package(tmp_path):
    meta, _ = record(tmp_path / "r")
    sigmf.fromfile(meta).archive(str(tmp_path / "packed.sigmf"))
    np.testing.assert_array_equal(tensors(tmp_path / "packed.sigmf"), Y)


def test_double_precision_is_kept(tmp_path):
    tiny = Y.astype(complex) * 1e-60
    np.testing.assert_array_equal(tensors(record(tmp_path / "r", tiny)[0]), tiny)


def test_numbers_times_and_lost_samples_come_back(tmp_path):
    rng = np.random.default_rng(0)
    masks = [None, rng.random(LINK.tensor_shape) < 0.1, np.ones(LINK.tensor_shape, bool), None, None, None]
    starts = list(zip([3, 4, 5, 9, 10, 11], np.array([6, 8, 10, 18, 20, 40]) * LINK.slot_period_s, strict=True))
    with RecordingWriter(tmp_path / "r", LINK) as writer:
        for (number, time_s), mask in zip(starts, masks, strict=True):
            writer.write(Y[0], subframe=np.int64(number), time_s=time_s, missing=mask)
    found = list(open_capture(tmp_path / "r").subframes())
    assert [(each.number, each.time_s) for each in found] == starts
    np.testing.assert_equal([each.missing for each in found], masks)
    recording = sigmf.fromfile(tmp_path / "r.sigmf-meta")
    recording.validate()
    assert len(recording.get_captures()) == 3


@pytest.mark.parametrize(
    ("datatype", "dtype", "zero", "scale"),
    [
        ("cf32_be", ">f4", 0, 1),
        ("cf64_le", "<f8", 0, 1),
        ("ci16_le", "<i2", 0, 2**15),
        ("ci32_be", ">i4", 0, 2**31),
        ("ci8", "i1", 0, 2**7),
        ("cu8", "u1", 128, 2**7),
    ],
)
def test_other_sample_types(tmp_path, datatype, dtype, zero, scale):
    meta, data = record(tmp_path / "r")
    factor = 100 / np.abs(Y).max()
    (np.round(STREAM.ravel().view(np.float32) * factor) + zero).astype(dtype).tofile(data)
    edit(meta, {"core:datatype": datatype})
    np.testing.assert_array_equal(tensors(meta), np.round(Y * factor) / scale)


def test_one_channel_a_stream_in_a_file_with_a_header(tmp_path):
    meta, _ = record(tmp_path / "r")
    (tmp_path / "raw.bin").write_bytes(b"head" + STREAM.swapaxes(-1, -2).tobytes() + b"end")
    edit(meta, {"core:num_channels": 3, "core:dataset": "raw.bin", "core:trailing_bytes": 3}, {"core:header_bytes": 4})
    np.testing.assert_array_equal(tensors(meta), Y)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_by_notepad(tmp_path, encoding):
    meta, _ = record(tmp_path / "r")
    meta.write_text(meta.read_text(), encoding, newline="\r\n")
    np.testing.assert_array_equal(tensors(meta), Y)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda meta, data: data.unlink(), "the data file r.sigmf-data is missing"),
        (lambda meta, data: meta.unlink(), "the metadata file r.sigmf-meta is missing"),
        (lambda meta, data: data.write_bytes(data.read_bytes()[:-8]), "cut short: expected 4 subframes of 36288"),
        (lambda meta, data: data.write_bytes(data.read_bytes()[:36288]), "cut short: expected 4 subframes"),
        (lambda meta, data: data.write_bytes(data.read_bytes()[::-1]), "core:sha512"),
        (lambda meta, data: meta.write_text(meta.read_text()[:-20]), "cut short or not valid JSON"),
        (lambda meta, data: edit(meta, {"risflow:link": None}), "risflow:link: this key is missing"),
        (lambda meta, data: edit(meta, {"risflow:link": {}}), "missing required field `F`.*risflow:link"),
        (lambda meta, data: edit(meta, {"core:datatype": "rf32_le"}), "core:datatype: expected complex"),
        (lambda meta, data: edit(meta, {"core:num_channels": 2}), "core:num_channels: expected 1, or 3"),
        (lambda meta, data: edit(meta, {"core:dataset": "../r.sigmf-data"}), "core:dataset: expected the name"),
        (lambda meta, data: edit(meta, {}, {"core:sample_start": 5}), "core:sample_start: expected a multiple"),
        (
            lambda meta, data: edit(
                meta, {"core:extensions": [{"name": "risflow", "version": "2.0.0"}], "risflow:link": 1}
            ),
            "version 2 is newer",
        ),
    ],
)
def test_refusals(tmp_path, spoil, message):
    meta, data = record(tmp_path / "r", checksum=True)
    spoil(meta, data)
    with pytest.raises(InputError, match=f"r.sigmf-meta: .*{message}"):
        tensors(meta)


def test_an_old_recording_stays_until_there_is_something_new(tmp_path):
    meta, _ = record(tmp_path / "r")
    record(tmp_path / "r", [])
    np.testing.assert_array_equal(tensors(meta), Y)


def test_a_recording_that_was_never_closed_replays(tmp_path):
    with RecordingWriter(tmp_path / "r", LINK) as writer:
        writer.write(Y[0])
        writer.write(Y[1], subframe=7)
        writer.flush()
        assert [each.number for each in open_capture(tmp_path / "r").subframes()] == [0, 7]


def test_a_full_disk_leaves_whole_subframes(tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with RecordingWriter(tmp_path / "r", LINK) as writer:
        writer.write(Y[0])
        resource.setrlimit(resource.RLIMIT_FSIZE, (Y[0].nbytes + 100, before[1]))
        try:
            with pytest.raises(RunError, match=r"cannot write .*r\.sigmf-data"):
                writer.write(Y[1])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    np.testing.assert_array_equal(tensors(tmp_path / "r"), Y[:1])


def test_ten_times_the_length_takes_the_same_memory(tmp_path):
    peaks = []
    for count in (30, 300):
        tracemalloc.start()
        meta, _ = record(tmp_path / "r", (Y[0] for _ in range(count)))
        assert sum(1 for _ in open_capture(meta).subframes()) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < Y[0].nbytes


LENGTH = Y[0].size


def rewrite(meta, data, samples, captures=({},), annotations=(), changes=None):
    """As another program would have written it, with no key of ours but the link."""
    content = json.loads(meta.read_text())
    content["captures"] = [{"core:sample_start": 0} | each for each in captures]
    meta.write_text(json.dumps(content | {"annotations": list(annotations)}))
    edit(meta, {"risflow:subframes": None} | (changes or {}))
    data.write_bytes(samples if isinstance(samples, bytes) else samples.tobytes())
    return meta


def flat(values):
    return values.transpose(3, 1, 0, 2).ravel()


@pytest.mark.filterwarnings("ignore:.*the radio was tuned to 3500000000 Hz")
def test_the_carrier_is_where_the_radio_was_tuned_unless_the_link_names_one(tmp_path):
    meta, _ = record(tmp_path / "r")
    edit(meta, {}, {"core:frequency": 3.5e9})
    assert open_capture(meta).link.carrier_hz == 28e9
    link = json.loads(meta.read_text())["global"]["risflow:link"]
    edit(meta, {"risflow:link": {key: value for key, value in link.items() if key != "carrier_hz"}})
    assert open_capture(meta).link.carrier_hz == 3.5e9
    edit(meta, {}, {"core:frequency": None})
    with pytest.warns(InputWarning, match="r.sigmf-meta: assumed carrier_hz = 30e9"):
        open_capture(meta)


@pytest.mark.parametrize(("extra_bytes", "left"), [(800, 100), (803, 100), (0, 0)])
def test_a_recording_that_stopped_anywhere(tmp_path, extra_bytes, left):
    meta, data = record(tmp_path / "r")
    data.write_bytes(data.read_bytes()[: 2 * Y[0].nbytes + extra_bytes])
    with pytest.warns(InputWarning, match=f"after 2 whole subframes of the 4 .*; {left} samples are left over"):
        np.testing.assert_array_equal(tensors(meta), Y[:2])


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("gap", "origin"), [(0, 0), (30, 0), (100 * LENGTH, 0), (10**6 * LENGTH + 30, 777)])
def test_an_overflow_shifts_nothing(tmp_path, channels, gap, origin):
    skipped, lost = divmod(gap, LENGTH)
    stream, cut = (STREAM if channels == 1 else STREAM.swapaxes(-1, -2)).ravel(), LENGTH + (540 if lost else 0)
    after = {"core:sample_start": cut // channels, "core:global_index": origin + (cut + gap) // channels}
    samples, captures = np.delete(stream, slice(cut, cut + lost)), [{"core:global_index": origin}, after]
    capture = open_capture(rewrite(*record(tmp_path / "r"), samples, captures, (), {"core:num_channels": channels}))
    found = list(capture.subframes())
    numbers = sorted({0, *range(1 + skipped, 4 + skipped), *[1] * bool(lost)})
    assert [(each.number, each.time_s) for each in found] == [
        (number, pytest.approx(number * LINK.subframe_period_s)) for number in numbers
    ]
    assert len(capture) == len(found)
    assert sum(each.missing.sum() for each in found if each.missing is not None) == lost + LENGTH * bool(
        lost and skipped
    )
    for each in found:
        expected = Y[each.number - skipped * (each.number > skipped)]
        np.testing.assert_array_equal(each.y, expected if each.missing is None else np.where(each.missing, 0, expected))


def test_an_annotation_without_a_count_runs_to_the_end_of_its_capture(tmp_path):
    captures, lost = [{}, {"core:sample_start": 2 * LENGTH + 5}], {"risflow:lost": True}
    annotations = [lost | {"core:sample_start": at} for at in (LENGTH - 3, 4 * LENGTH - 2)] + [{"core:sample_start": 0}]
    found = open_capture(rewrite(*record(tmp_path / "r"), STREAM, captures, annotations)).subframes()
    missing = np.flatnonzero(np.concatenate([flat(each.missing) for each in found]))
    assert missing.tolist() == [*range(LENGTH - 3, 2 * LENGTH + 5), 4 * LENGTH - 2, 4 * LENGTH - 1]


def test_a_header_before_each_capture_counts_in_the_checksum(tmp_path):
    data = b"one" + STREAM.ravel()[:100].tobytes() + b"other" + STREAM.ravel()[100:].tobytes()
    captures = [{"core:header_bytes": 3}, {"core:sample_start": 100, "core:header_bytes": 5}]
    meta = rewrite(*record(tmp_path / "r"), data, captures, (), {"core:sha512": hashlib.sha512(data).hexdigest()})
    np.testing.assert_array_equal(tensors(meta), Y)
    (tmp_path / "r.sigmf-data").write_bytes(data[:-1] + b"?")
    with pytest.raises(InputError, match="core:sha512"):
        open_capture(meta)  # and so before any subframe


def test_only_an_optional_extension_may_be_unknown(tmp_path):
    meta, _ = record(tmp_path / "r")
    edit(meta, {"core:extensions": [{"name": "scrambler", "version": "1.0.0", "optional": True}]})
    assert len(open_capture(meta)) == 4
    edit(meta, {"core:extensions": [{"name": "scrambler", "version": "1.0.0", "optional": False}]})
    with pytest.raises(InputError, match="'scrambler' is not optional"):
        open_capture(meta)


@pytest.mark.parametrize("packing", ["zip", "gztar", "xztar", "bztar"])
def test_packed_archives(tmp_path, packing):
    (tmp_path / "r").mkdir()
    record(tmp_path / "r/r", checksum=True)
    archive = Path(shutil.make_archive(str(tmp_path / "packed"), packing, tmp_path, "r"))
    np.testing.assert_array_equal(tensors(archive), Y)
    archive.write_bytes(archive.read_bytes()[:-9000])
    with pytest.raises(InputError, match=archive.name):
        tensors(archive)


def test_a_recording_of_pilots_takes_its_link_from_a_file(tmp_path):
    meta = rewrite(*record(tmp_path / "r"), STREAM, changes={"risflow:link": None})
    write_link(tmp_path / "link.npz", LINK)
    np.testing.assert_array_equal([each.y for each in open_capture(meta, link=tmp_path / "link.npz").subframes()], Y)
