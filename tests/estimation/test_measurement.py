from dataclasses import replace

import numpy as np
import pytest

import risflow as rf
from risflow.estimation.measurement import Folder, compressed
from room_jig import gaussian

CELLS, PATTERNS = 12, 90


def measured(seed=0):
    rng = np.random.default_rng(seed)
    dimensions = {"bs_antennas": 3, "ms_antennas": 3, "streams": 2, "symbols": 3, "pilots": 8, "slots": 2}
    link = rf.LinkSettings(ris_cells=CELLS, half_slots=PATTERNS, **dimensions).draw(rng)
    cells = gaussian(rng, 6, CELLS + 1, 8, 2)
    noise = (np.array([[1, 0], [1j, 2]]) @ gaussian(rng, 3, 2, PATTERNS * 16)).reshape(link.tensor_shape)
    return link, np.einsum("ct,sckm->stkm", np.vstack([np.ones(PATTERNS), link.ris_patterns]), cells) + noise, rng


def least_squares(y, link, heard=slice(None)):
    design = np.column_stack([np.ones(link.half_slots), link.ris_patterns.T])
    return np.linalg.lstsq(design[heard], np.moveaxis(y, 1, 0).reshape(link.half_slots, -1)[heard])[0]


def test_the_few_patterns_give_the_same_cells_and_a_background_that_is_the_same_in_all():
    link, y, _ = measured()
    few = compressed(y, link)
    assert few.link.half_slots == CELLS + 1
    found, expected = least_squares(few.y, few.link), least_squares(y, link)
    np.testing.assert_allclose(found[1:], expected[1:], atol=1e-10)
    np.testing.assert_allclose(found[0], expected[0] * np.sqrt(PATTERNS / (CELLS + 1)), atol=1e-10)
    grams = [each.ris_patterns @ each.ris_patterns.conj().T for each in (few.link, link)]
    np.testing.assert_allclose(*grams, atol=1e-10)


def test_the_dropped_rows_measure_the_noise_across_the_streams():
    link, y, _ = measured()
    # Four standard deviations of the largest entry, from 77·48 samples.
    np.testing.assert_allclose(compressed(y, link).noise_covariance, [[1, -1j], [1j, 5]], atol=4 * 5 / np.sqrt(77 * 48))


def test_folding_in_pieces_changes_nothing():
    link, y, _ = measured()
    folder = Folder(link)
    for part in np.split(np.arange(PATTERNS), [5, 40, 41]):
        folder.add(y[:, part], link.ris_patterns[:, part], None)
        folder.fold()
    pieces, whole = folder.measurement(), compressed(y, link)
    np.testing.assert_allclose(least_squares(*pieces[:2]), least_squares(*whole[:2]), atol=1e-10)
    np.testing.assert_allclose(pieces.noise_covariance, whole.noise_covariance)


def test_missing_samples_are_left_out_exactly():
    link, y, rng = measured()
    missing = rng.random(y.shape) < 0.1
    missing[:, 7], missing[:, :, 3] = True, True
    few = compressed(np.where(missing, np.nan, y), link, missing)
    assert few.patterns == PATTERNS - 1
    assert np.flatnonzero(few.missing.any(axis=(0, 1, 3))).tolist() == [3]
    expected = least_squares(y, link, ~missing[0, :, 0, 0])[1:, 0]
    np.testing.assert_allclose(least_squares(few.y, few.link)[1:, 0], expected, atol=1e-8)


def test_a_record_keeps_the_snr_and_the_noise_of_the_measured_patterns():
    rng = np.random.default_rng(1)
    link = rf.LinkSettings(ris_cells=16, ris_radius_wavelengths=1.2, half_slots=300, pilots=8, slots=2).draw(rng)
    paths = rf.Scenario(paths=2).draw(link, rng)
    few = compressed(rf.simulate(link, paths, 3.0, rng), link)
    record = few.restored(rf.make_estimator(ris_aoa_rad=paths.ris_aoa_rad).estimate(few.y, few.link))
    assert record.snr_db == pytest.approx(3.0, abs=0.1)
    assert record.noise_variance == pytest.approx(rf.noise_variance_at(link, paths, 3.0), rel=0.02)
    assert rf.cascade_nmse(link, paths, record.to_paths(), pilot_band=True) < 1e-3


def test_repeats_of_a_pattern_fold_into_one():
    link, y, rng = measured()
    link, folder = replace(link, ris_patterns=link.ris_patterns[:, :4]), Folder(link)
    for _ in range(3):
        folder.add(y[:, :4] + gaussian(rng, *link.tensor_shape), link.ris_patterns, None)
    few = folder.measurement()
    assert (few.link.half_slots, few.patterns) == (4, 12)
    np.testing.assert_allclose(few.noise_covariance, np.eye(2), atol=4 / np.sqrt(8 * 48))


def test_few_patterns_stay_as_they_are():
    link, y, _ = measured()
    link, y = replace(link, ris_patterns=link.ris_patterns[:, :13]), y[:, :13]
    assert compressed(y, link)[:2] == (y, link)
