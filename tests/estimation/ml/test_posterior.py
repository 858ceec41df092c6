"""The expected error, the error bars and the joint covariance, against what happens over many draws."""

from dataclasses import replace

import numpy as np
import pytest

from risflow import (
    Impairments,
    InputError,
    InputWarning,
    LinkSettings,
    Scenario,
    make_estimator,
    open_capture,
    panel_positions,
    pilot_tensor,
    simulate,
)
from risflow.errors import told
from trials import AT_SURVEY, SURVEY, Trial, draw_trial

pytestmark = pytest.mark.filterwarnings("ignore::risflow.InputWarning")

FRONT = {"ris_aoa_elevation_rad": 0.1, "ris_aod_range_rad": (-np.pi, 0)}
PANEL = {"physical": 1, "ris_positions_wavelengths": panel_positions(16, 16), "ris_bits": 1}


@pytest.mark.parametrize("snr_db", [-10, 5, 30])
@pytest.mark.parametrize("method", ["ml", "4dstdce"])
def test_the_expected_error_follows_the_true_one(method, snr_db):
    gaps_db = []
    for trial in (draw_trial(seed, snr_db, paths=3) for seed in range(20)):
        record = make_estimator(method).estimate(trial.y, trial.link)
        gaps_db.append(record.expected_error_db - trial.nmse_db(record, pilot_band=True))
        assert (record.status == "ok") == (record.expected_error_db < -15)
    assert abs(np.median(gaps_db)) < 3
    assert np.mean(np.abs(gaps_db) < 5) >= 0.7


@pytest.mark.parametrize(
    ("name", "settings", "is_ok"),
    [
        ("four-patterns", {}, False),
        ("panel-late", FRONT | {"max_elevation_rad": 0.6}, False),
        ("noisy-stream", {}, True),
        ("interferer", {}, True),
    ],
)
def test_captures_that_invite_a_wrong_ok(shared, name, settings, is_ok):
    file = shared / f"faults/{name}.npz"
    record = make_estimator(**SURVEY, **settings).estimate(np.load(file)["Y"], open_capture(file).link)
    assert (record.status == "ok") == is_ok
    assert not is_ok or (3 <= len(record.paths) <= 4 and record.expected_error_db < -23)


def test_a_survey_that_is_half_a_degree_off_is_not_ok_at_a_low_snr():
    estimator = make_estimator(ris_aoa_rad=-2.2 + np.radians(0.5), bs_distance_m=30)
    for trial in (draw_trial(seed, -15, link={"physical": 1}, **AT_SURVEY) for seed in range(10)):
        assert estimator.estimate(trial.y, trial.link).status != "ok"


def test_a_rician_link_is_not_ok_and_its_whole_channel_gains_from_the_snr():
    settings = LinkSettings(
        bs_antennas=4, ms_antennas=4, ris_positions_wavelengths=panel_positions(4, 4), half_slots=32, pilots=16, slots=4
    )
    link = settings.draw(rng := np.random.default_rng(0))
    paths = Scenario(paths=60).draw(link, rng)
    paths = replace(paths, gain=np.append(10**0.5, paths.gain[1:] / np.linalg.norm(paths.gain[1:])))
    new, errors_db = replace(link, ris_patterns=settings.draw(rng).ris_patterns), []
    for snr_db in (-5, 5, 20):
        record = (estimator := make_estimator()).estimate(simulate(link, paths, snr_db, rng), link)
        found, true = estimator.last_channel().predict(new.ris_patterns).y, pilot_tensor(new, paths)
        errors_db.append(20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true)))
        assert record.status == "poor_fit"
        assert record.channel_error_db == pytest.approx(errors_db[-1], abs=4)
    assert errors_db[0] > errors_db[1] > errors_db[2]
    assert errors_db[2] < -30


def test_small_errors_of_cells_make_no_paths_behind_many_patterns():
    counts, frame = [], {"physical": 1, "half_slots": 28, "symbols": 2}
    estimator = make_estimator(**SURVEY, max_elevation_rad=0.6, ris_aod_range_rad=(-1.6, 0))
    for seed in range(8):
        link, paths, _, _ = draw_trial(seed, link=frame, **AT_SURVEY)
        cells = Impairments(hardware_seed=seed, cell_phase_error_rad=np.radians(3))
        y = cells.simulate(link, paths, 20, np.random.default_rng(seed))
        counts.append(len(estimator.estimate(y, link).paths))
    assert counts.count(4) >= 7


@pytest.mark.parametrize("track", [False, True])
def test_the_error_bars_take_in_the_surveys_tolerance(track):
    std_rad, covered = np.radians(0.1), {0.0: [], np.radians(0.1): []}
    for seed in range(25):
        trial = draw_trial(seed, link=PANEL, paths=2, **AT_SURVEY, ris_aoa_elevation_rad=0.1)
        survey = SURVEY | {"ris_aoa_rad": -2.2 + std_rad * np.random.default_rng(seed).standard_normal()}
        for stated_rad, found in covered.items():
            estimator = make_estimator(**survey, **FRONT, ris_aoa_std_rad=stated_rad, track=track)
            for subframe in range(1 + 4 * track):
                record = estimator.estimate(trial.y, trial.link, subframe=subframe)
            path = record.paths[0]
            found.append(np.abs(trial.paths.ris_aod_rad - path.ris_aod_rad).min() < 1.96 * path.std.ris_aod_rad)
    assert np.mean(covered[0.0]) < 0.5
    assert np.mean(covered[std_rad]) >= 0.85


def test_the_joint_covariance_is_that_of_the_estimates_over_the_noise():
    link, paths, _, _ = draw_trial(0, link={"physical": 1}, paths=2, **AT_SURVEY)
    paths, estimator, values = replace(paths, gain=[1, 0.5j]), make_estimator(**SURVEY), []
    for rng in map(np.random.default_rng, range(400)):
        record = estimator.estimate(simulate(link, paths, 20, rng), link)
        if not values:
            names, matrix = estimator.last_channel().path_covariance
        items = [(getattr(record, group)[index], field) for group, index, field in names]
        values.append([each.gain[f == "gain_im"] if f.startswith("gain") else getattr(each, f) for each, f in items])
    stds, measured = np.sqrt(matrix.diagonal()), np.array(values).T
    assert names[-2:] == (("paths", 1, "gain_re"), ("paths", 1, "gain_im"))
    np.testing.assert_allclose(measured.std(axis=1), stds, rtol=0.15)
    np.testing.assert_allclose(np.corrcoef(measured), matrix / np.outer(stds, stds), atol=0.2)


def test_a_weak_signal_is_named_as_the_cause():
    told.clear()
    trial = draw_trial(0, -22, link={"physical": 1}, **AT_SURVEY)
    with pytest.warns(InputWarning, match="the signal is too weak"):
        record = make_estimator(**SURVEY).estimate(trial.y, trial.link)
    assert (record.status, record.reason) == ("poor_fit", "low_snr")


def test_there_is_no_channel_before_a_tensor_or_of_an_invalid_one():
    trial, estimator = draw_trial(0), make_estimator()
    with pytest.raises(InputError, match="nothing has been estimated"):
        estimator.last_channel()
    estimator.estimate(trial.y * np.nan, trial.link)
    with pytest.raises(InputError, match="not_finite"):
        estimator.last_channel()


def test_many_patterns_of_a_still_channel_give_what_they_would_unfolded():
    small = {"ris_cells": 32, "ris_radius_wavelengths": 2.5, "pilots": 8, "slots": 2, "symbols": 4}
    link = LinkSettings(**small, half_slots=1000).draw(rng := np.random.default_rng(0))
    paths = Scenario(paths=2, speed_kmh=0).draw(link, rng)
    record = (estimator := make_estimator()).estimate(y := simulate(link, paths, 0, rng), link)
    assert (record.status, len(record.paths), record.snr_db) == ("ok", 2, pytest.approx(0, abs=0.2))
    assert Trial(link, paths, y, 0).nmse_db(record, pilot_band=True) == pytest.approx(record.expected_error_db, abs=5)
    assert record.expected_error_db < -40
    assert estimator.last_channel().predict().y.shape == y.shape
