"""Misfit never becomes paths. tools/accuracy measures with more trials."""

from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import Impairments, make_estimator, open_capture
from risflow.estimation.ml.order import work_limit
from risflow.model.metrics import match_paths
from risflow.model.signal import pilot_tensor
from trials import AT_SURVEY, SURVEY, Trial, complex_normal, draw_trial

pytestmark = pytest.mark.filterwarnings("ignore::risflow.InputWarning")

CELLS = {"cell_phase_error_rad": 0.1745, "cell_gain_error": 0.09}
# The impairments, the median NMSE to beat in dB, and the counts of paths that are right.
CASES = {
    "jammer": ({"jammer_db": 20, "jammed_pilot": 14}, -48, {4}),
    "direct": ({"direct_db": 10}, -48, {4}),
    "phase noise": ({"phase_noise_db": 0}, -30, {4}),  # no method can know the phase that a whole subframe shares
    "cells": (CELLS, -16, {3, 4, 5}),
    "antennas too": (CELLS | {"antenna_phase_error_rad": 0.087}, -12.5, {3, 4, 5}),
    "diffuse": ({"diffuse_db": -10}, -13, set(range(3, 13))),  # the strongest of the 60 rays are paths too
}


def impaired(seed, **impairments):
    link, paths, _, _ = draw_trial(seed, link={"physical": 1}, **AT_SURVEY)
    y = Impairments(hardware_seed=seed, **impairments).simulate(link, paths, 20, np.random.default_rng(seed))
    return Trial(link, paths, y, 20)


@pytest.mark.parametrize("name", CASES)
def test_the_paths_are_found_and_no_others(name):
    impairments, below_db, counts = CASES[name]
    estimator, trials = (
        make_estimator(**SURVEY, direct_paths=name == "direct"),
        [impaired(n, **impairments) for n in range(30)],
    )
    records = [estimator.estimate(trial.y, trial.link) for trial in trials]
    assert np.median([t.nmse_db(r, pilot_band=True) for t, r in zip(trials, records, strict=True)]) < below_db
    assert np.mean([len(record.paths) in counts for record in records]) >= 0.85
    assert all((record.status == "ok") == (record.reason is None) for record in records)


@pytest.mark.parametrize(
    ("name", "settings", "below_db"),
    [("spur", {}, -48), ("direct", {"direct_paths": True}, -48), ("phase-noise", {}, -30), ("cell-errors", {}, -16)],
)
def test_captures_of_the_independent_simulator(shared, name, settings, below_db):
    data, link, truth = load_capture(shared / f"air/{name}.npz")
    record = make_estimator(**SURVEY, **settings).estimate(data["Y"], link)
    # Cells that are 10° and 9% off put the channel itself 14 dB from any paths.
    assert (record.status, len(record.paths)) == ("poor_fit" if name == "cell-errors" else "ok", 4)
    assert Trial(link, truth, data["Y"], 20).nmse_db(record, pilot_band=True) < below_db


def test_errors_of_cells_widen_the_error_bars_and_are_reported():
    estimator, covered, left_db = make_estimator(**SURVEY), [], []
    for trial in (impaired(seed, **CELLS) for seed in range(40)):
        record = estimator.estimate(trial.y, trial.link)
        left_db.append(record.unexplained_db)
        for true, own in zip(*match_paths(trial.link, trial.paths, record.to_paths()), strict=True):
            path = record.paths[own]
            covered.append(abs(path.ris_aod_rad - trial.paths.ris_aod_rad[true]) < 1.96 * path.std.ris_aod_rad)
    assert 0.85 < np.mean(covered) < 0.99
    # Of eight patterns, a path's gain, direction and curvature take in two.
    assert np.median(left_db) == pytest.approx(10 * np.log10((0.1745**2 + 0.09**2) * 6 / 8), abs=1)


def test_the_tolerance_decides_what_is_ok():
    trial = impaired(1, **CELLS)
    loose, strict = (make_estimator(**SURVEY, max_error_db=db).estimate(trial.y, trial.link) for db in (-10, -30))
    assert (loose.status, strict.status, strict.reason) == ("ok", "poor_fit", "misfit")
    noisy = draw_trial(1, snr_db=-10)
    assert make_estimator(max_error_db=-40).estimate(noisy.y, noisy.link).reason == "low_snr"


def test_phases_far_larger_than_an_oscillators_are_a_fault():
    for trial in (impaired(seed, phase_noise_db=26) for seed in range(5)):
        assert make_estimator(**SURVEY).estimate(trial.y, trial.link).reason == "common_phase"


@pytest.mark.parametrize("name", ["jammer", "direct", "phase noise", "cells"])
def test_tracking_keeps_its_paths(name):
    impairments, below_db, counts = CASES[name]
    held = []
    for link, paths, _, _ in (draw_trial(seed, link={"physical": 1}, **AT_SURVEY) for seed in range(5)):
        estimator, ids = make_estimator(**SURVEY, track=True, direct_paths=name == "direct"), set()
        for subframe in range(12):
            y = Impairments(**impairments).simulate(link, paths, 20, np.random.default_rng(subframe))
            record = estimator.estimate(y, link, subframe=subframe)
            ids |= {path.id for path in record.paths}
        held.append(len(ids) in counts and Trial(link, paths, y, 20).nmse_db(record, pilot_band=True) < below_db + 3)
    assert sum(held) >= 4


@pytest.mark.parametrize("kind", ["shuffled", "many paths", "impulses"])
def test_the_work_on_nonsense_is_bounded(kind):
    trial, rng = draw_trial(0, link={"physical": 1}, paths=40 if kind == "many paths" else 4), np.random.default_rng(0)
    y = rng.permuted(trial.y, axis=1) if kind == "shuffled" else trial.y
    y = y + (rng.random(y.shape) < 1e-3) * complex_normal(rng, *y.shape) * 100 * (kind == "impulses") * abs(y).mean()
    estimator = make_estimator(**SURVEY, ris_aod_range_rad=(-1.6, 0))
    problem = estimator.fit_behind(estimator.estimate(y, trial.link)).problem
    assert problem.effort.spent < 1.5 * work_limit(problem.space)  # the moves that are under way may finish


def test_a_still_background_is_removed_in_the_papers_model_too():
    link, paths, y, _ = draw_trial(0)
    steady = pilot_tensor(replace(link, ris_patterns=np.ones_like(link.ris_patterns)), draw_trial(1).paths)
    record = make_estimator(direct_paths=True).estimate(y + steady * np.linalg.norm(y) / np.linalg.norm(steady), link)
    assert (record.status, len(record.paths)) == ("ok", 4)
    assert Trial(link, paths, y, 20).nmse_db(record, pilot_band=True) < -48


def test_the_measured_wifi_circle(shared):
    errors_rad = []
    for file in sorted((shared / "public/wifi-circle").glob("*.npz")):
        capture, data = open_capture(file), np.load(file)
        record = make_estimator(ris_aoa_rad=0, ris_aod_range_rad=(-np.pi, np.pi)).estimate(data["Y"], capture.link)
        found_rad = record.paths[0].ris_aod_rad if record.paths else data["true_ris_aod_rad"] + np.pi
        errors_rad.append(abs(np.angle(np.exp(1j * (found_rad - data["true_ris_aod_rad"])))))
    assert np.degrees(np.median(errors_rad)) < 2


def test_error_bars_take_in_what_the_errors_of_cells_leave_around_the_other_paths():
    estimator, misses = make_estimator(**SURVEY), {"delay_s": [], "ms_aoa_rad": [], "doppler_hz": []}
    for seed in range(12):
        link, paths, _, _ = draw_trial(seed, link={"physical": 1}, paths=2, **AT_SURVEY)
        near = replace(
            paths, delay_s=np.array([3e-7, 3.3e-7]), doppler_hz=np.array([0.0, 500]), gain=np.ones(2, complex)
        )
        y = Impairments(cell_phase_error_rad=0.1, hardware_seed=seed).simulate(
            link, near, 30, np.random.default_rng(seed)
        )
        record = estimator.estimate(y, link)
        for true, own in zip(*match_paths(link, near, record.to_paths()), strict=True):
            for name, found in misses.items():
                path = record.paths[own]
                found.append(abs(getattr(path, name) - getattr(near, name)[true]) / getattr(path.std, name))
    assert all(0.3 < np.median(each) < 1.1 for each in misses.values()), misses  # 0.67 for a normal error
