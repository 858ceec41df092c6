"""`ml` from cold. tools/accuracy measures the same things with more trials."""

from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import InputError, make_estimator, pilot_tensor, simulate
from risflow.model.metrics import match_paths
from trials import ODD_LINK, Trial, complex_normal, draw_trial

NAMES = ("ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz", "gain")


def estimate(trial, **settings):
    return make_estimator(**settings).estimate(trial.y, trial.link)


@pytest.mark.parametrize(("name", "below_db"), [("clean", -100), ("snr20", -37), ("snr-10", -7), ("parked", -45)])
@pytest.mark.parametrize("paths", ["auto", 4])
def test_captures_of_the_independent_simulator(shared, name, below_db, paths):
    data, link, truth = load_capture(shared / f"captures/{name}.npz")
    trial = Trial(link, truth, data["Y"], 0)
    record = estimate(trial, paths=paths)
    assert (record.status, len(record.paths)) == ("ok", 4)
    assert trial.nmse_db(record) < below_db
    if name != "clean":
        assert record.noise_variance == pytest.approx(data["true_noise_variance"], rel=0.05)


@pytest.mark.parametrize(("snr_db", "speed_kmh"), [(-15, 80), (0, 80), (40, 80), (20, 0)])
def test_it_sits_on_the_bound(snr_db, speed_kmh):
    trials, estimator = [draw_trial(seed, snr_db, speed_kmh=speed_kmh) for seed in range(100)], make_estimator()
    found = np.array([trial.nmse_db(estimator.estimate(trial.y, trial.link)) for trial in trials])
    bounds = np.array([trial.bound_db() for trial in trials])
    assert np.median(found) < np.median(bounds) + 1
    assert not (found > bounds + 15).any()


def test_error_bars_are_the_bound_and_cover_the_truth():
    covered, estimator = [], make_estimator(paths=4)
    for trial in (draw_trial(seed, 10.0) for seed in range(60)):
        record, variances = estimator.estimate(trial.y, trial.link), trial.bound().variances
        found = record.to_paths()
        for name in ("bs_aod_rad", "ris_aoa_rad"):
            assert getattr(record.std, name) == pytest.approx(np.sqrt(variances[name][0]), rel=0.1)
        for true, own in zip(*match_paths(trial.link, trial.paths, found), strict=True):
            for name in NAMES:
                std, error = (
                    getattr(record.paths[own].std, name),
                    getattr(found, name)[own] - getattr(trial.paths, name)[true],
                )
                assert std == pytest.approx(np.sqrt(variances[name][true]), rel=0.3)
                covered.append(abs(error) < 1.96 * std)
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize("count", range(1, 7))
def test_auto_counts_the_paths(count):
    assert [len(estimate(draw_trial(seed, 10.0, paths=count)).paths) for seed in range(10)] == [count] * 10


@pytest.mark.parametrize("paths", ["auto", 4])
def test_pure_noise_is_no_signal(paths):
    link, rng = draw_trial(0).link, np.random.default_rng(0)
    estimator = make_estimator(paths=paths)
    for _ in range(30):
        noise = link.combiner.T @ complex_normal(rng, link.symbols, 32, 8 * 32 * 8)
        record = estimator.estimate(noise.reshape(link.tensor_shape), link)
        assert (record.status, record.paths) == ("no_signal", [])
        assert record.noise_variance == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("paths", [1, 2, 3, 6])
def test_a_fixed_count_is_kept_and_too_few_is_a_poor_fit(paths):
    trial = draw_trial(1)
    record = estimate(trial, paths=paths)
    assert (len(record.paths), record.status) == (paths, "poor_fit" if paths < 4 else "ok")
    assert paths < 4 or trial.nmse_db(record) < trial.bound_db() + 10


@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e-9, 1e9, 1e30, 1e150])
def test_scale_changes_only_the_gains(scale):
    trial = draw_trial(2)
    plain, scaled = (estimate(trial._replace(y=trial.y.astype(complex) * factor)) for factor in (1, scale))
    assert scaled.snr_db == pytest.approx(plain.snr_db, abs=1e-3)
    for one, other in zip(plain.paths, scaled.paths, strict=True):
        for name in NAMES[:4]:
            assert getattr(other, name) == pytest.approx(getattr(one, name), abs=0.01 * getattr(one.std, name))
        assert complex(*other.gain) / scale == pytest.approx(complex(*one.gain), rel=1e-4)


@pytest.mark.parametrize("key", ["precoder", "combiner", "pilot_symbols", "ris_patterns"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_set_up_does_not_matter(key, scale):
    trial = draw_trial(3)
    scaled = trial._replace(link=replace(trial.link, **{key: getattr(trial.link, key) * scale}), y=trial.y * scale)
    assert scaled.nmse_db(estimate(scaled)) == pytest.approx(trial.nmse_db(estimate(trial)), abs=0.5)


@pytest.mark.parametrize(
    "link",
    [
        ODD_LINK,
        {"symbols": 2},
        {"streams": 2},
        {"streams": 8, "half_slots": 4},
        {"half_slots": 18},
        {"pilots": 3, "slots": 2},
        {"pilots": 200},
        {"slots": 40},
        {"ris_cells": 1000, "ris_radius_wavelengths": 60.0},
        {"ris_cells": 16, "ris_radius_wavelengths": 1.0},
        {"bs_antennas": 4, "ms_antennas": 4},
        {"pilot_stride": 2},
    ],
    ids=str,
)
def test_other_dimensions(link):
    trials = [draw_trial(seed, link=link, paths=3) for seed in range(7)]
    gaps = [trial.nmse_db(estimate(trial)) - trial.bound_db() for trial in trials]
    assert np.median(gaps) < 4


@pytest.mark.parametrize("key", ["symbols", "streams", "half_slots", "pilots", "slots", "ris_cells"])
def test_an_axis_of_length_one_gives_a_finite_fit_with_wide_error_bars(key):
    link, paths, y, _ = draw_trial(4, link={key: 1}, paths=1)
    record = make_estimator().estimate(y, link)
    clean = pilot_tensor(link, paths)
    assert np.linalg.norm(pilot_tensor(link, record.to_paths()) - clean) < 0.02 * np.linalg.norm(clean)
    blind = {"streams": "ms_aoa_rad", "pilots": "delay_s", "slots": "doppler_hz"}.get(key, "ris_aod_rad")
    std = record.std.bs_aod_rad if key == "symbols" else getattr(record.paths[0].std, blind)
    # No narrower than one lobe of the full aperture.
    assert std > {"delay_s": 65e-9, "doppler_hz": 1e3}.get(blind, 0.02)


def test_a_stream_that_repeats_another_is_left_out():
    link, paths, _, _ = draw_trial(5, paths=2)
    link = replace(link, combiner=link.combiner[:, [0, 1, 1, 2]])
    trial = Trial(link, paths, simulate(link, paths, 20, np.random.default_rng(0)), 20)
    assert trial.nmse_db(estimate(trial)) < trial.bound_db() + 10


def test_ranges_up_to_the_full_circle():
    circle = (-np.pi, np.pi)
    wide = {"ris_aoa_range_rad": circle, "ris_aod_range_rad": circle, "bs_aod_range_rad": (0, np.pi)}
    for trial in (draw_trial(seed, **wide) for seed in range(10)):
        assert trial.nmse_db(estimate(trial, **wide)) < trial.bound_db() + 15


@pytest.mark.parametrize(
    "wrong",
    [
        {"ris_aod_range_rad": (1, 2)},
        {"bs_aod_range_rad": (2, 3)},
        {"delay_range_s": (1.5e-6, 2e-6)},
        {"ris_aoa_rad": 1.0},
    ],
    ids=str,
)
def test_a_truth_outside_the_ranges_is_never_ok(wrong):
    assert {estimate(draw_trial(seed), **wrong).status for seed in range(4)} == {"poor_fit"}


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_missing_samples_cost_little_more_than_their_share(share):
    gaps = []
    for trial in (draw_trial(seed) for seed in range(9)):
        missing = np.random.default_rng(0).random((1, 8, 1, 8)) < share
        record = make_estimator().estimate(np.where(missing, np.nan, trial.y), trial.link, missing=missing)
        assert (record.status, len(record.paths)) == ("ok", 4)
        gaps.append(trial.nmse_db(record) - trial.nmse_db(estimate(trial)))
    assert np.median(gaps) < 10 * share + 0.8


@pytest.mark.parametrize(("value", "status"), [(np.nan, "invalid"), (np.inf, "invalid"), (0, "no_signal")])
@pytest.mark.parametrize("track", [False, True])
def test_a_bad_subframe_does_not_spoil_the_next(value, status, track):
    trial, estimator = draw_trial(6), make_estimator(track=track)
    spoilt = trial.y * bool(value)
    spoilt[-1, -1, -1, -1] = value
    found = [estimator.estimate(y, trial.link, subframe=n).status for n, y in enumerate([trial.y, spoilt, trial.y])]
    assert found == ["ok", status, "ok"]


def test_what_cannot_work_is_refused_before_any_table_is_built():
    with pytest.raises(InputError, match="can identify at most 2 paths"):
        make_estimator(paths=3).check(draw_trial(0, link={"streams": 2, "half_slots": 2, "pilots": 2, "slots": 2}).link)
    with pytest.raises(InputError, match="search grid"):
        make_estimator().check(draw_trial(0, link={"ris_radius_wavelengths": 1000.0}).link)
