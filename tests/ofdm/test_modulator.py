import numpy as np
import pytest

from ofdm_jig import LINK, Receiver, random_edges, small
from radio_jig import relative_error
from risflow import Harness, InputError, InputWarning, LinkSettings
from risflow.model.timeline import nr_prefixes
from risflow.ofdm.demodulator import Demodulator
from risflow.ofdm.modulator import Modulator
from risflow.source import NomaSource


def modulated(source, params=None, subframes=1):
    sender = Harness(NomaSource, source)
    modulator = Harness(Modulator, params, streams={"in": sender.descriptions["out"]})
    grids = sender.produce(subframes)
    return grids, modulator.run(grids), modulator.descriptions["out"]


def demodulated(stream, messages):
    receiver = Receiver(stream, first_sample=0, remove_dc=False)
    bursts = Harness(Demodulator).run(receiver.synchroniser.run(messages))
    return np.concatenate([each.samples for each in bursts]).reshape(-1, stream.link.streams, stream.link.subcarriers)


def test_samples_and_grid_are_those_of_py3gpp():
    py3gpp = pytest.importorskip("py3gpp")
    # One millisecond at 30 kHz, of which py3gpp fills 20 resource blocks; its subcarrier 120 is our k = N/2.
    source = {"scs_hz": 30e3, "subcarriers": 512, "half_slots": 2, "slots": 2, "pilot_offset": 200, "data": True}
    (grid,), (samples,), stream = modulated(source, {"guard_subcarriers": 137})
    carrier, used = py3gpp.nrCarrierConfig(NSizeGrid=20, SubcarrierSpacing=30), slice(135, 375)
    sent = grid.symbols.reshape(28, 4, 512)[:, 0].copy()
    sent[:, :137] = sent[:, -137:] = 0
    theirs, _ = py3gpp.nrOFDMModulate(carrier, sent[:, used].T, Nfft=512, SampleRate=15_360_000)
    assert relative_error(samples.values[:, 0], theirs * np.sqrt(512)) < 1e-4
    their_grid = py3gpp.nrOFDMDemodulate(carrier, samples.values[:, 0], Nfft=512, SampleRate=15_360_000)
    samples.values[:, 0] = theirs * np.sqrt(512)
    assert relative_error(demodulated(stream, [samples])[:, 0, used], their_grid.T / np.sqrt(512)) < 1e-4


def test_the_phase_compensation_is_that_of_py3gpp():
    py3gpp = pytest.importorskip("py3gpp")
    # py3gpp starts the phase anew in each slot and TS 38.211 in each millisecond; at 15 kHz the two are the same.
    carrier_hz, options = 3_549_995_000, {"Nfft": 512, "SampleRate": 7_680_000}
    source = {"scs_hz": 15e3, "subcarriers": 512, "half_slots": 2, "slots": 2, "pilot_offset": 200}
    source |= {"data": True, "phase_compensation_hz": carrier_hz}
    (grid,), (samples,), stream = modulated(source, {"guard_subcarriers": 137})
    carrier, used = py3gpp.nrCarrierConfig(NSizeGrid=20, SubcarrierSpacing=15), slice(135, 375)
    sent = grid.symbols.reshape(28, 4, 512)[:, 0].copy()
    sent[:, :137] = sent[:, -137:] = 0
    theirs, _ = py3gpp.nrOFDMModulate(carrier, sent[:, used].T, CarrierFrequency=carrier_hz, **options)
    assert relative_error(samples.values[:, 0], theirs * np.sqrt(512)) < 1e-4
    samples.values[:, 0] = theirs * np.sqrt(512)
    assert relative_error(demodulated(stream, [samples])[:, 0], sent) < 1e-4


@pytest.mark.parametrize(("scs_hz", "size", "expected"), [(480e3, 256, (82, 18, 224)), (120e3, 1024, (136, 72, 56))])
def test_the_prefixes_of_nr(scs_hz, size, expected):
    first, *rest = nr_prefixes(LinkSettings(scs_hz=scs_hz, subcarriers=size).draw(np.random.default_rng(0)))
    assert (first, *set(rest), len(rest) + 1) == expected


def test_any_prefixes_go_on_through_the_subframes_and_come_back_in_any_pieces():
    sender = small({"cyclic_prefix_samples": [11, 0, 5], "data": True})
    grids = sender.source.produce(2)
    values = np.concatenate([each.values for each in sender.modulator.run(grids)])
    symbols, at = np.concatenate([each.symbols for each in grids]).reshape(-1, 3, 128), 0
    for number, symbol in enumerate(symbols):
        times = np.arange(-[11, 0, 5][number % 3], 128)
        expected = np.exp(2j * np.pi * np.outer(times, np.arange(1, 129) - 64) / 128) @ symbol.T / np.sqrt(128)
        np.testing.assert_allclose(values[at : at + len(times)], expected, atol=1e-5)
        at += len(times)
    assert at == len(values)
    assert relative_error(demodulated(sender.stream, sender.pieces(values, random_edges(at))), symbols) < 1e-5


def test_guards_and_dc_stay_empty_and_the_peak_holds():
    _, samples, stream = modulated(LINK | {"data": True}, {"guard_subcarriers": 20, "empty_dc": True, "peak": 0.5})
    power = (np.abs(demodulated(stream, samples)) ** 2).sum(axis=(0, 1))
    assert (np.flatnonzero(power < 1e-9 * power.max()) + 1).tolist() == [*range(1, 21), 128, *range(237, 257)]
    assert 0.1 < np.abs(samples[0].values).max() <= 0.5


@pytest.mark.parametrize(
    ("source", "params", "message"),
    [
        ({}, {"guard_subcarriers": 2}, "guard_subcarriers: subcarrier 1 carries a pilot"),
        ({"pilot_offset": 110}, {"empty_dc": True}, "empty_dc: subcarrier 128 carries a pilot"),
        ({"scs_hz": 100e3}, {}, "cyclic_prefix_samples: this is not set.*100 kHz"),
        ({"subcarriers": 255, "cyclic_prefix_samples": 9}, {}, "an even N, got 255"),
        ({"phase_compensation_hz": 3.5}, {}, "phase_compensation_hz: expected a multiple of 1000 Hz"),
    ],
)
def test_refusals(source, params, message):
    with pytest.raises(InputError, match=message):
        modulated(source, params)


def test_the_prefixes_set_the_slot_period():
    with pytest.warns(InputWarning, match="slot_period_s is 0.0002, but symbols and prefixes take 0.000125"):
        assert modulated({"slot_period_s": 2e-4})[2].link.slot_period_s == pytest.approx(125e-6)
