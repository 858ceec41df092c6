"""Holes, miswiring, ranges and units: never `ok` and wrong, and never in silence."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from risflow import InputError, InputWarning, make_estimator, simulate
from risflow.errors import told
from trials import Trial, draw_trial

SYMBOL, STREAM, PATTERN, PILOT, SLOT = range(5)


@pytest.fixture(autouse=True)
def _nothing_told_yet():
    told.clear()


def with_five_axes(trial):
    link = trial.link
    return trial.y.reshape(link.symbols, link.streams, *trial.y.shape[1:]).copy()


def estimate(trial, y, method="ml", missing=None, **settings):
    """The record, its NMSE in dB, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        told.clear()
        record = make_estimator(method, **settings).estimate(y.reshape(trial.y.shape), trial.link, missing=missing)
    return record, trial.nmse_db(record, pilot_band=True), [str(each.message) for each in caught]


@pytest.mark.parametrize("physical", [0, 1])
@pytest.mark.parametrize(
    ("axis", "rows", "name"),
    [
        (SYMBOL, [2], "symbol 3"),
        (STREAM, [1], "stream 2"),
        (PATTERN, [7], "pattern 8"),
        (PILOT, [0, 1, 16, 30, 31], "pilots 1, 2, 17, 31, 32"),
        (SLOT, [0], "slot 1"),
    ],
)
def test_a_row_of_zeros_is_missing(physical, axis, rows, name):
    trial = draw_trial(3, link={"physical": physical}, paths=2)
    np.moveaxis(y := with_five_axes(trial), axis, 0)[rows] = 0
    record, error_db, said = estimate(trial, y)
    assert (record.status, len(record.paths), len(said)) == ("ok", 2, 1)
    assert name in said[0]
    assert error_db < -45
    assert record.noise_variance == pytest.approx(estimate(trial, trial.y)[0].noise_variance, rel=0.1)


@pytest.mark.parametrize("method", ["4dstdce", "dlr4dtd", "cp-als-qr"])
@pytest.mark.parametrize("axis", [SYMBOL, STREAM, PATTERN, PILOT, SLOT])
def test_so_it_is_for_the_papers_methods(method, axis):
    trial = draw_trial(3, paths=2)
    np.moveaxis(y := with_five_axes(trial), axis, 0)[1] = 0
    record, error_db, _ = estimate(trial, y, method)
    assert (record.status, error_db < -30) == ("ok", True)


def test_masks_of_any_form_are_one_mechanism():
    trial = draw_trial(3, paths=2)
    mask = np.random.default_rng(0).random(trial.y.shape) < 0.1
    spoilt = np.where(mask, np.nan, trial.y)
    found = [estimate(trial, np.ma.masked_array(spoilt, mask))]
    found += [estimate(trial, spoilt, missing=each) for each in (mask, mask.astype(float), mask.astype(int).tolist())]
    assert len({error_db for _, error_db, _ in found}) == 1
    assert (found[0][0].status, found[0][1] < -45, found[0][2]) == ("ok", True, [])
    for bad, cause in ((mask * 0.5, "True and False"), (mask[0, 0, :3], "shape")):
        with pytest.raises(InputError, match=f"missing: .*{cause}"):
            estimate(trial, trial.y, missing=bad)


def test_silence_stays_no_signal():
    trial = draw_trial(0)
    record, _, said = estimate(trial, 0 * trial.y)
    assert (record.status, record.reason, said) == ("no_signal", "silence", [])


def swap(y):
    y[[0, 1]] = y[[1, 0]]


def turn(y):
    y[1] *= 1j


def conjugate(y):
    y[1] = y[1].conj()


def halves_swapped(y):
    y[:] = np.fft.fftshift(y, axes=0)


@pytest.mark.parametrize(
    ("axis", "fault", "named"),
    [
        *((STREAM, fault, "streams") for fault in (swap, turn, conjugate)),
        (SYMBOL, swap, "symbols"),
        (PATTERN, swap, "patterns"),
        (PILOT, halves_swapped, "pilots"),
        (SLOT, swap, "slots"),
    ],
)
def test_miswiring_is_never_ok_and_wrong_and_the_hint_names_its_axis(axis, fault, named):
    hinted = []
    for trial in (draw_trial(seed, paths=1 + seed % 3) for seed in range(12)):
        fault(np.moveaxis(y := with_five_axes(trial), axis, 0))
        record, error_db, said = estimate(trial, y)
        assert record.status != "ok" or error_db < -15
        hinted += [named in said[0]] if record.status != "ok" else []
    assert np.mean(hinted) >= 0.8


def test_a_combiner_saved_for_the_hermitian_is_doubted_and_can_be_taken():
    for trial in (draw_trial(seed, paths=2) for seed in range(8)):
        saved = trial._replace(link=replace(trial.link, combiner=trial.link.combiner.conj()))
        record, _, said = estimate(saved, trial.y)
        assert (record.status, "hermitian_combiner" in said[0]) == ("poor_fit", True)
        assert estimate(saved, trial.y, hermitian_combiner=True)[1] < -45


@pytest.mark.parametrize("method", ["ml", "4dstdce"])
@pytest.mark.parametrize(
    "outside",
    [{"ris_aod_range_rad": (0.2, 3)}, {"bs_aod_range_rad": (1.7, 3)}, {"ris_aoa_range_rad": (0.2, 2.5)}],
    ids=str,
)
def test_angles_outside_the_papers_quadrants_need_no_setting(method, outside):
    for trial in (draw_trial(seed, paths=3, **outside) for seed in range(4)):
        record, error_db, said = estimate(trial, trial.y, method)
        assert (record.status, error_db < -30, said) == ("ok", True, [])


def test_one_weak_path_outside_is_found_too_and_a_tracker_stays_with_it():
    link, paths, _, _ = draw_trial(0, speed_kmh=0, ris_aoa_range_rad=(-2.2, -2.2))
    paths = replace(paths, ris_aod_rad=[*paths.ris_aod_rad[:3], 2.0], gain=[1, 1, 1, 0.1])
    estimator = make_estimator(ris_aoa_rad=-2.2, track=True)
    for subframe in range(12):
        y = simulate(link, paths, 20, np.random.default_rng(subframe))
        record = estimator.estimate(y, link, subframe=subframe)
        assert Trial(link, paths, y, 20).nmse_db(record, pilot_band=True) < -45


def test_a_range_that_was_given_is_kept_to():
    trial = draw_trial(0, ris_aod_range_rad=(0.2, 3))
    assert estimate(trial, trial.y, ris_aod_range_rad=(-np.pi / 2, 0), ris_aoa_range_rad=(-3.2, -1.5))[0].status != "ok"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay_range_s": (100, 1200)}, "delay_range_s"),
        ({"ris_aoa_rad": -99.1}, "ris_aoa_rad.*degrees"),
        ({"ms_aoa_range_rad": (-1.5708, 1.5708)}, "ms_aoa_range_rad: a line's angles run from 0 to π"),
        ({"doppler_range_hz": (-4, 4)}, "doppler_range_hz.*kHz"),
    ],
)
@pytest.mark.filterwarnings("ignore::risflow.InputWarning")
def test_a_setting_that_is_implausible_in_its_unit_is_named(settings, message):
    trial = draw_trial(0, paths=1)
    with pytest.warns(InputWarning, match=message):
        make_estimator(**settings).estimate(trial.y, trial.link)
