"""The files that the real GNU Radio's sinks write."""

import numpy as np
import pytest

from ofdm_jig import small
from risflow import InputError, InputWarning, open_capture
from risflow.inputs.run_files import note_output, one_run

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")
RATE_HZ = 30.72e6
VALUES = np.random.default_rng(0).uniform(-1, 1, (1000, 6)).astype(np.float32).view(np.complex64)
# gr-uhd's tags, an overflow of 2672 samples, and a tag whose header repeats the time before it.
TAGS = [(0, "rx_time", [1_700_000_000, 0.99995]), (0, "rx_rate", RATE_HZ), (0, "rx_freq", 30e9), (130, "burst", 1)]
TAGS += [(400, "rx_time", [1_700_000_001, 0.00005]), (400, "rx_rate", RATE_HZ)]


@pytest.fixture
def save(gnuradio, tmp_path):
    def files(sink, count, **options):
        for at, values in enumerate(np.hsplit(VALUES, count)):
            np.save(tmp_path / "in.npy", values)
            options = {"rate": RATE_HZ} | options
            gnuradio("save", file=str(tmp_path / "in.npy"), out=str(tmp_path / f"rx{at}"), sink=sink, **options)
        return [tmp_path / f"rx{at}" for at in range(count)]

    return files


def read(paths, **form):
    pieces = list(open_capture(paths, link=small().link, **form).raw.samples())
    return np.concatenate([np.arange(each.offset, each.end) for each in pieces]), np.vstack([p.values for p in pieces])


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("sink", ["inline", "detached"])
def test_a_file_meta_sink_with_an_overflow(save, sink, count):
    files = save(sink, count, tags=TAGS, segment=100, rate=32e3)
    for form in ({}, {"sample_format": "cf32", "sample_rate_hz": RATE_HZ}):
        offsets, values = read(files, **form)
        np.testing.assert_array_equal(offsets, np.r_[:400, 3072:3672])
        np.testing.assert_array_equal(values, VALUES)


def test_detached_headers_name_the_file_too_and_no_output_replaces_either(save):
    (data,) = save("detached", 1)
    for path in (data, header := data.with_suffix(".hdr")):
        with one_run():
            np.testing.assert_array_equal(read(path)[1], VALUES)
            for each in (data, header):
                with pytest.raises(InputError, match="would be overwritten"):
                    note_output(each)


def test_a_meta_sink_that_was_killed_or_told_another_rate(save):
    (path,) = save("inline", 1, segment=600, rate=32e3)
    length = b"bytes\x0b" + (400 * 24).to_bytes(8, "big")
    assert length in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(length, length[:6] + bytes(8)))
    with pytest.raises(InputError, match=r"rx_rate: expected 30720000 .*got 32000"):
        read(path)
    with pytest.warns(InputWarning, match="header says 32000"):
        offsets, values = read(path, sample_rate_hz=RATE_HZ)
    np.testing.assert_array_equal(offsets, np.arange(1000))
    np.testing.assert_array_equal(values, VALUES)


def test_a_vector_file_sink_and_sigmf_sinks(save):
    np.testing.assert_array_equal(read(save("file", 1), sample_format="cf32", sample_rate_hz=RATE_HZ)[1], VALUES)
    np.testing.assert_array_equal(read([each.with_suffix(".sigmf-meta") for each in save("sigmf", 3)])[1], VALUES)


@pytest.mark.parametrize(
    ("count", "form", "subformat", "bits"),
    [(3, "WAV", "PCM_16", 16), (1, "WAV", "FLOAT", 24), (1, "RF64", "PCM_24", 24), (3, "WAV", "PCM_U8", 8)],
)
def test_a_wav_file_sink(save, count, form, subformat, bits):
    files = save("wav", count, form=f"FORMAT_{form}", subformat=f"FORMAT_{subformat}")
    np.testing.assert_allclose(read(files)[1], VALUES, rtol=0, atol=2.0 ** (3 - bits))
