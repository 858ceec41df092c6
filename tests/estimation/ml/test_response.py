"""The receiver is not a path. `tools/accuracy --only receiver` measures on raw samples, with more trials."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from bench import SMALL_RING, Bench
from ofdm_jig import CHANNEL, LINK, relative_nmse_db
from risflow import Impairments, InputError, InputWarning, Scenario, calibrate, make_estimator, simulate
from risflow.estimation.holes import five_axes
from risflow.model.gains_file import read_response
from trials import AT_SURVEY, SURVEY, draw_trial

SETTINGS = SURVEY | {"delay_range_s": (-20e-9, 200e-9)}


def received(y, link, droop=0.0, skew=0.0, step_db=0.0, step_at=200):
    """Through a CIC filter of `droop` stages, with every other stream `skew` samples late."""
    symbols, streams, patterns, _, slots = five_axes(link)
    f = link.pilot_subcarriers / link.subcarriers - 0.5
    band = np.sinc(f) ** droop * np.exp(-2j * np.pi * skew * np.outer(np.arange(streams) % 2, f))
    gains = 10 ** (step_db / 20 * (np.arange(symbols * patterns * slots) >= step_at)).reshape(slots, patterns, symbols)
    return np.einsum("nstkm,sk,mtn->nstkm", y.reshape(five_axes(link)), band, gains).reshape(y.shape)


def trial(seed, snr_db=20, **scenario):
    return draw_trial(seed, snr_db, LINK, **AT_SURVEY, delay_range_s=CHANNEL["delay_range_s"], **scenario)[:3]


def with_warnings(estimator, y, link, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        return estimator.estimate(y, link, **more), [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"droop": 4}, ["a filter shapes all paths alike, by 3.4 dB"]),
        ({"droop": 0.6}, ["by 0.5 dB"]),
        ({"skew": 0.2}, ["late by 0.0, 1.6, 0.0, 1.6 ns, up to 0.20 samples"]),
        ({"skew": 0.5}, ["up to 0.50 samples"]),
        ({"step_db": -3}, ["the gain steps by -3.0 dB in slot 4"]),
        ({"droop": 4, "skew": 0.5, "step_db": 2}, ["filter", "skew", "+2.0 dB"]),
    ],
    ids=str,
)
def test_a_response_is_named_once_and_leaves_the_clean_result(fault, named):
    estimator, said = make_estimator(**SETTINGS), []
    for seed, (count, snr_db) in enumerate([(4, 30), (4, 5), (1, 20), (6, 40)]):
        link, paths, y = trial(seed, snr_db, paths=count)
        clean = estimator.estimate(y, link)
        record, new = with_warnings(estimator, received(y, link, **fault), link)
        said += new
        assert (record.status, len(record.paths)) == ("ok", count)
        assert relative_nmse_db(link, paths, record) < relative_nmse_db(link, paths, clean) + 3
        assert record.expected_error_db < clean.expected_error_db + 3
        assert estimator.last_channel().expected_error_db < clean.expected_error_db + 3
    assert len(said) == len(named)
    assert all(part in text for part, text in zip(named, said, strict=True))


@pytest.mark.filterwarnings("ignore::risflow.InputWarning")
def test_it_is_found_beside_phase_noise_holes_and_a_direct_path():
    link, paths, _ = trial(5)
    y = Impairments(phase_noise_db=0, direct_db=0).simulate(link, paths, 20, rng := np.random.default_rng(5))
    missing = rng.random(y.shape) < 0.02
    missing[:, :, 0] = True
    record = make_estimator(**SETTINGS, direct_paths=True).estimate(received(y, link, 4, 0.3), link, missing=missing)
    assert (record.status, len(record.paths)) == ("ok", 4)
    assert relative_nmse_db(link, paths, record) < -45


@pytest.mark.filterwarnings("ignore::risflow.InputWarning")
@pytest.mark.parametrize("fixed", [{}, {"droop": 4, "skew": 0.5}], ids=str)
def test_a_tracker_keeps_its_paths_through_steps_of_the_gain(fixed):
    (link, paths, _), rng = trial(6, speed_kmh=0), np.random.default_rng(6)
    estimator = make_estimator(**SETTINGS, track=True)
    for subframe in range(12):
        step = {"step_db": -3, "step_at": 40 * subframe} if subframe in (4, 9) else {}
        y = received(simulate(link, paths, 20, rng), link, **fixed, **step) * 0.5 ** ((subframe + 0.5) // 5 / 2)
        record = estimator.estimate(y, link, subframe=subframe)
        assert (record.status, sorted(path.id for path in record.paths)) == ("ok", [0, 1, 2, 3])
        assert relative_nmse_db(link, paths, record) < -48


@pytest.mark.parametrize("apart", [{"delay_s": 5e-9}, {"doppler_hz": 300}], ids=str)
def test_two_paths_close_together_are_no_response(apart):
    link, paths, _ = trial(7, paths=1)
    pair, gaps = paths.take([0, 0]), apart | {"ris_aod_rad": 0.004}
    pair = replace(
        pair, gain=pair.gain * [1, 0.3j], **{key: np.add(getattr(pair, key), [0, gaps[key]]) for key in gaps}
    )
    record, said = with_warnings(make_estimator(**SETTINGS), simulate(link, pair, 20, np.random.default_rng(7)), link)
    assert (len(record.paths), said) == (2, [])


def test_calibrate_learns_the_filter_and_the_skew_beside_the_gains(tmp_path):
    bench, file = Bench(3, SMALL_RING | {"pilot_stride": 10, "pilot_offset": 63}, errors=0.5), tmp_path / "gains.npz"
    bench.scenario = Scenario(**AT_SURVEY, paths=2, delay_range_s=(5e-9, 180e-9))
    *captures, (y, link) = [(received(y, link, 4, 0.4), link) for y, link in bench.captures(17)]
    calibrate(captures, **bench.settings).save(file)
    offsets_hz, gains, skews_s = read_response(file)
    rate_hz = link.subcarriers * link.scs_hz
    assert (skews_s - skews_s[0]) * rate_hz == pytest.approx([0, 0.4, 0, 0.4], abs=0.005)
    assert gains / gains[0] == pytest.approx(
        (np.sinc(offsets_hz / rate_hz) / np.sinc(offsets_hz[0] / rate_hz)) ** 4, 0.005
    )
    record, said = with_warnings(make_estimator(**bench.settings, calibration=str(file)), y, link)
    assert (record.status, len(record.paths), said) == ("ok", 2, [])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"skews_s": np.zeros(3)}, "skews_s: expected 4 values"),
        ({"skews_s": np.zeros(4, complex)}, "skews_s: expected a vector of real numbers"),
        ({"filter_offsets_hz": [-1e6, 1e6]}, "filter_offsets_hz: they reach from"),
        ({"filter_offsets_hz": [1e8, -1e8]}, "filter_offsets_hz: expected frequencies that rise"),
        ({"filter_gains": [1, 0]}, "filter_gains: expected 2 gains that are not 0"),
    ],
)
def test_a_response_that_does_not_fit_is_refused_by_its_key(tmp_path, changes, cause):
    link, _, y = trial(0)
    gains = {"ris_gains": np.ones(256), "bs_gains": np.ones(32), "ms_gains": np.ones(32)}
    response = {"filter_offsets_hz": [-1e8, 1e8], "filter_gains": [1, 1], "skews_s": np.zeros(4)}
    np.savez(file := tmp_path / "gains.npz", version=2, **gains, **response | changes)
    with pytest.raises(InputError, match=f"gains.npz: {cause}"):
        make_estimator(calibration=str(file)).estimate(y, link)
