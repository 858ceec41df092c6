"""The NumPy reference against closed forms and the truth, and `ml` against the reference."""

import ast
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from risflow import EstimatorSettings, Impairments, cascade_nmse, make_estimator, pilot_tensor, simulate
from risflow.errors import InputError, hushed
from risflow.estimation.ml import reference
from risflow.estimation.ml.reference import covariance, order, responses
from risflow.estimation.ml.reference.covariance import ALONG_PATTERNS, ALONG_STREAMS, AROUND_PATHS, DENSE
from risflow.estimation.ml.reference.observation import observe
from risflow.estimation.ml.reference.posterior import Posterior
from risflow.estimation.ml.reference.refine import Account, LeastSquares
from risflow.model.metrics import match_paths, to_db
from risflow.model.signal import noise_tensor, noise_variance_of
from trials import AT_SURVEY, CROOKED_LINK, CROOKED_SETTINGS, SURVEY, complex_normal, draw_trial

METHOD = "risflow.estimation.ml.reference:Reference"
SMALL = {
    **{"bs_antennas": 7, "ms_antennas": 9, "ris_cells": 48, "ris_radius_wavelengths": 3.5},
    **{"streams": 3, "symbols": 4, "half_slots": 10, "pilots": 6, "slots": 2},
}
PHYSICAL = {"physical": 1, "symbols": 6}
# A random part's variance rests on about eight values, and so scatters by 1.6 dB.
NEAR_TRUTH_DB, NEAR_EACH_OTHER_DB = 5, 3


def small_trial(seed, snr_db=20.0, paths=2, **link):
    return draw_trial(seed, snr_db, SMALL | link, paths=paths, **AT_SURVEY)


def by_reference(y, link, **settings):
    estimator = make_estimator(METHOD, **SURVEY | settings)
    return estimator.estimate(y, link), estimator.posterior


def by_ml(y, link, **settings):
    with hushed():
        return make_estimator(**SURVEY | settings).estimate(y, link)


def error_db(found, true):
    return to_db(np.linalg.norm(found - true) ** 2 / np.linalg.norm(true) ** 2)


def with_new_patterns(link):
    with hushed():
        return replace(link, ris_patterns=np.exp(2j * np.pi * np.random.default_rng(1).random((link.ris_cells, 64))))


def values_of(path):
    stds = {name: getattr(path.std, name) for name in path.std.__struct_fields__}
    values = {name: complex(*path.gain) if name == "gain" else getattr(path, name) for name in stds}
    return {name: (values[name], std) for name, std in stds.items() if std is not None}


def assert_same_paths(found, expected, within_stds, std_share):
    assert len(found.paths) == len(expected.paths)
    for own, other in zip(map(values_of, found.paths), map(values_of, expected.paths), strict=True):
        assert own.keys() == other.keys()
        for name, (value, std) in other.items():
            assert abs(own[name][0] - value) < within_stds * std, name
            assert own[name][1] == pytest.approx(std, rel=std_share), name


def test_it_shares_no_code_with_ml_or_the_kernels():
    for file in Path(reference.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names):
                    shared = {"numba", "kernels", "ml", "search"} & set(name.split("."))
                    assert name.startswith(reference.__name__) or not shared, (file, name)


def test_responses_are_those_of_the_signal_model():
    link, rng = draw_trial(0, link=CROOKED_LINK | {"symbols": 6}).link, np.random.default_rng(0)
    space = responses.space_of(link, EstimatorSettings(**SURVEY, **CROOKED_SETTINGS))
    view = responses.View(link, np.linalg.qr(complex_normal(rng, 6, 6)).Q, complex_normal(rng, 3, 3))
    theta, gains = rng.uniform(space.low, space.high, (3, len(space.low))), complex_normal(rng, 3)
    theta[:, responses.BS] = theta[0, responses.BS]
    expected = view.of(pilot_tensor(link, responses.paths_of(link, space, theta, gains)))
    np.testing.assert_allclose(np.tensordot(gains, responses.responses(view, space, theta), 1), expected, atol=1e-10)


def random_part(link, path, axes):
    """A column for each of these elements alone: what it adds to the tensor of a path with the gain 1."""
    sizes = [len(getattr(link, name)) for name in axes]
    columns = []
    for elements in itertools.product(*map(range, sizes)):
        masks = (np.eye(size)[:, [element]] for size, element in zip(sizes, elements, strict=True))
        with hushed():
            alone = replace(link, **{name: getattr(link, name) * mask for name, mask in zip(axes, masks, strict=True)})
        columns.append(pilot_tensor(alone, path).ravel())
    return np.transpose(columns)


def test_evidence_and_prediction_are_those_of_the_whole_covariance_matrix():
    tiny = {"ms_antennas": 3, "ris_cells": 5, "ris_radius_wavelengths": 0.4, "streams": 2, "symbols": 3}
    link, _, y, _ = small_trial(0, **tiny, half_slots=4, pilots=3)
    space, rng = responses.space_of(link, EstimatorSettings(**SURVEY)), np.random.default_rng(0)
    seen, new_link = observe(y, link, space), with_new_patterns(link)
    theta, gains = rng.uniform(space.low, space.high, (2, len(space.low))), complex_normal(rng, 2)
    theta[:, responses.BS] = seen.bs_peaks[0]
    paths, variances = responses.paths_of(link, space, theta, np.ones(2)), rng.uniform(0.5, 2, AROUND_PATHS + 6)
    variances[DENSE + 1 : AROUND_PATHS] = 0

    def roots(link):
        """Of K, from the signal model alone. The dense part is a cluster in every bin of the plane."""
        both, parts = ("combiner", "ris_patterns"), []
        for path, axes in itertools.product(range(2), (both[1:], both[:1], both)):
            parts.append(random_part(link, paths.take([path]), axes) * np.sqrt(variances[AROUND_PATHS + len(parts)]))
        for k, m in itertools.product(np.arange(3) / 3, np.arange(2) / 2):
            place = replace(paths.take([0]), delay_s=k * link.delay_limit_s, doppler_hz=m / link.slot_period_s)
            parts.append(random_part(link, place, both) * np.sqrt(variances[DENSE] / 6))
        return np.hstack(parts)

    def slopes_on(link):
        view = responses.View(link, np.eye(link.symbols), np.eye(link.streams))
        return responses.jacobian(view, space, theta, gains).swapaxes(2, 3).reshape(-1, np.prod(link.tensor_shape)).T

    old, new, found_paths = roots(link), roots(new_link), responses.paths_of(link, space, theta, gains)
    colour = np.kron(np.kron(np.eye(link.symbols), np.linalg.inv(seen.view.whitener)), np.eye(y[0].size))
    whole = variances[0] * colour @ colour.conj().T + old @ old.conj().T
    inverse, residual, slopes = np.linalg.inv(whole), y - pilot_tensor(link, found_paths), slopes_on(link)
    spans = (space.high - space.low)[space.columns(2)]
    prior = np.diag(np.append(spans**2 / (2 * np.pi), np.tile(np.abs(gains) ** 2 / 2, 2)))
    fisher = 2 * (slopes.conj().T @ inverse @ slopes).real
    expected = -np.vdot(residual, inverse @ residual.ravel()).real - np.linalg.slogdet(whole)[1]
    expected += 2 * np.linalg.slogdet(colour)[1] - np.linalg.slogdet(np.eye(len(prior)) + prior @ fisher)[1] / 2
    expected += -2 + (2 + 7) * np.log(space.settings.false_alarm_rate)

    left = seen.view.of(residual)
    weighed = covariance.Evidence(seen, theta, gains, left, responses.jacobian(seen.view, space, theta, gains))
    weighed = weighed.at(variances)
    assert weighed.log_evidence - weighed.promised == pytest.approx(expected, abs=1e-6)

    predicted = Posterior(seen, [Account(theta, gains, variances, 0.0, weighed.root, left)]).predict(
        new_link.ris_patterns
    )
    weights = new @ old.conj().T @ inverse
    mean = pilot_tensor(new_link, found_paths).ravel() + weights @ residual.ravel()
    np.testing.assert_allclose(predicted.y.ravel(), mean, atol=1e-9)
    missed = (slopes_on(new_link) - weights @ slopes) @ np.sqrt(prior)
    error = np.vdot(new, new - weights @ old).real
    error += np.vdot(missed, missed @ np.linalg.inv(np.eye(len(prior)) + np.sqrt(prior) @ fisher @ np.sqrt(prior))).real
    assert predicted.expected_error_db == pytest.approx(to_db(error / (error + np.vdot(mean, mean).real)), abs=1e-6)


@pytest.mark.parametrize("link", [{}, PHYSICAL], ids=["paper", "physical"])
def test_on_a_clean_link_it_is_on_the_bound_and_ml_agrees(link):
    trial = small_trial(0, 30.0, **link)
    record, posterior = by_reference(trial.y, trial.link)
    assert (record.status, len(record.paths), record.method) == ("ok", 2, "reference")
    assert not posterior.best.variances[DENSE:].any()
    bound = trial.bound(surveyed_ris_aoa=True, surveyed_bs_distance=True)
    for true, own in zip(*match_paths(trial.link, trial.paths, record.to_paths()), strict=True):
        for name, (value, std) in values_of(record.paths[own]).items():
            assert std == pytest.approx(np.sqrt(bound.variances[name][true]), rel=0.1), name
            assert abs(value - getattr(trial.paths, name)[true]) < 4 * std, name
    on_the_bound = bound.nmse(np.random.default_rng(0), 100, pilot_band=True).mean()
    assert record.expected_error_db == pytest.approx(to_db(on_the_bound), abs=1)
    assert record.noise_variance == pytest.approx(noise_variance_of(trial.link, trial.y, 30), rel=0.1)

    ml = by_ml(trial.y, trial.link)
    assert_same_paths(ml, record, within_stds=0.3, std_share=0.1)
    assert ml.bs_aod_rad == pytest.approx(record.bs_aod_rad, abs=0.3 * record.std.bs_aod_rad)
    assert ml.std.bs_aod_rad == pytest.approx(record.std.bs_aod_rad, rel=0.1)
    assert ml.expected_error_db == pytest.approx(record.expected_error_db, abs=NEAR_EACH_OTHER_DB)


def test_errors_of_cells_are_a_random_part_along_the_patterns_and_no_path():
    trial, hardware = small_trial(1), Impairments(cell_phase_error_rad=0.3)
    y = hardware.simulate(trial.link, trial.paths, 20, np.random.default_rng(0))
    (record, posterior), ml = by_reference(y, trial.link), by_ml(y, trial.link)
    assert len(record.paths) == len(ml.paths) == 2
    assert np.flatnonzero(posterior.best.variances[DENSE:]).tolist() == [
        AROUND_PATHS - DENSE + 3 * path + ALONG_PATTERNS for path in range(2)
    ]
    assert (record.status, record.reason) == (ml.status, ml.reason) == ("poor_fit", "misfit")
    assert ml.expected_error_db == pytest.approx(record.expected_error_db, abs=NEAR_EACH_OTHER_DB)
    new_link = with_new_patterns(trial.link)
    with hushed():
        true = pilot_tensor(hardware.gains(new_link).applied_to(new_link), trial.paths)
    of_paths_db, predicted = (
        error_db(pilot_tensor(new_link, record.to_paths()), true),
        posterior.predict(new_link.ris_patterns),
    )
    assert record.expected_error_db == pytest.approx(of_paths_db, abs=NEAR_TRUTH_DB)
    assert predicted.expected_error_db == pytest.approx(error_db(predicted.y, true), abs=NEAR_TRUTH_DB)


def test_errors_of_the_vehicles_antennas_are_learnt_along_the_streams():
    link, paths, *_ = small_trial(2, paths=1)
    gains = np.exp(0.2j * np.random.default_rng(0).standard_normal((len(link.combiner), 1)))
    as_it_is = replace(link, combiner=link.combiner * gains)
    y = simulate(as_it_is, paths, 20, np.random.default_rng(0))
    (record, posterior), new_link = by_reference(y, link), with_new_patterns(link)
    assert len(record.paths) == len(by_ml(y, link).paths) == 1
    assert np.flatnonzero(posterior.best.variances).tolist() == [0, AROUND_PATHS + ALONG_STREAMS]
    # New patterns go through the same beams, so they lose nothing: a handful of unknowns in 1440 samples at 20 dB.
    true = pilot_tensor(with_new_patterns(as_it_is), paths)
    assert error_db(posterior.predict(new_link.ris_patterns).y, true) < -20 + to_db(6 / 1440) + NEAR_TRUTH_DB


def test_noise_that_differs_between_streams_is_measured_and_whitened():
    (link, paths, *_), rng = small_trial(3), np.random.default_rng(0)
    signal = pilot_tensor(link, paths)
    # White noise, and an interferer 20 dB above it.
    colour = np.sqrt(noise_variance_of(link, signal, 20) / 2) * np.column_stack([np.eye(3), 30 * link.combiner[0]])
    noise = np.einsum("sn,bn...->bs...", colour, complex_normal(rng, link.symbols, 4, *signal.shape[1:]))
    y = signal + noise.reshape(signal.shape)
    (record, posterior), ml = by_reference(y, link), by_ml(y, link)
    # Measured on 120 samples or more, three streams' variances stray within about (1 ± √(3/120))².
    ratios = np.linalg.eigvals(np.linalg.solve(2 * colour @ colour.conj().T, posterior.noise_covariance)).real
    np.testing.assert_allclose(ratios, 1, atol=0.4)
    assert (record.status, len(record.paths)) == ("ok", 2)
    found_db = to_db(cascade_nmse(link, paths, record.to_paths(), pilot_band=True))
    assert record.expected_error_db == pytest.approx(found_db, abs=NEAR_TRUTH_DB)
    assert_same_paths(ml, record, within_stds=1, std_share=0.25)


@pytest.mark.parametrize(("echoes", "first_measured"), [(0, 1), (1, 3)])
def test_the_symbols_in_between_measure_the_noise_too_unless_they_hold_signal(echoes, first_measured):
    link, _, y, _ = draw_trial(9, 10.0, SMALL, paths=2, bs_echoes=echoes, bs_echo_db=-3, **AT_SURVEY)
    noise = complex_normal(np.random.default_rng(0), link.symbols, *y.shape[1:])
    y[:: link.streams] += 0.3 * np.std(y) * noise
    z = observe(y, link, responses.space_of(link, EstimatorSettings(**SURVEY))).z
    samples = z[first_measured:].reshape(-1, link.streams, link.half_slots).swapaxes(0, 1).reshape(link.streams, -1)
    np.testing.assert_allclose(samples @ samples.conj().T / samples.shape[1], np.eye(link.streams), atol=1e-3)


def test_a_background_is_predicted_and_is_no_path():
    (link, paths, y, _), rng = small_trial(4), np.random.default_rng(0)
    background = np.einsum("nb,nskm->bskm", link.pilot_symbols, complex_normal(rng, 3, 3, link.pilots, link.slots))
    background = (background * np.std(y) / np.std(background)).reshape(-1, 1, link.pilots, link.slots)
    record, posterior = by_reference(y + background, link, direct_paths=True)
    assert (record.status, len(record.paths)) == ("ok", 2)
    assert_same_paths(by_ml(y + background, link, direct_paths=True), record, within_stds=0.5, std_share=0.15)
    # Each of its values is the mean of ten patterns at 20 dB, in three symbols of four.
    true = pilot_tensor(new_link := with_new_patterns(link), paths)
    predicted = posterior.predict(new_link.ris_patterns)
    assert error_db(predicted.y - background, true) == pytest.approx(predicted.expected_error_db, abs=1.5)
    assert predicted.expected_error_db == pytest.approx(-20 + to_db(3 / 4 / 10), abs=2)


def test_a_channel_with_no_paths_is_dense_and_predicted_as_by_lmmse():
    one_antenna = {"bs_antennas": 1, "ms_antennas": 1, "streams": 1, "symbols": 2}
    link, *_ = small_trial(5, **one_antenna, ris_cells=16, ris_radius_wavelengths=1.3, half_slots=24)
    rng, new_patterns = np.random.default_rng(0), with_new_patterns(link).ris_patterns
    cells, sent = complex_normal(rng, 16, link.pilots, link.slots), (link.precoder @ link.pilot_symbols)[0]
    signal, true = (np.einsum("b,ct,ckm->btkm", sent, each, cells) for each in (link.ris_patterns, new_patterns))
    y = signal + noise_tensor(link, variance := noise_variance_of(link, signal, 15), rng)
    record, posterior = by_reference(y, link)
    assert (record.status, record.reason, record.paths) == ("poor_fit", "misfit", [])
    design = np.kron(sent[:, None], link.ris_patterns.T)
    normal = design.conj().T @ design + variance / 2 * np.eye(16)
    lmmse = np.kron(sent[:, None], new_patterns.T) @ np.linalg.solve(normal, design.conj().T @ y.reshape(48, -1))
    predicted, lmmse_db = posterior.predict(new_patterns), error_db(lmmse.reshape(true.shape), true)
    assert error_db(predicted.y, true) == pytest.approx(lmmse_db, abs=0.2)
    assert predicted.expected_error_db == pytest.approx(lmmse_db, abs=1.5)


def test_two_paths_within_one_lobe_are_parted():
    link, paths, *_ = small_trial(6, paths=1)
    paths = replace(paths.take([0, 0]), ris_aod_rad=np.array([-0.7, -0.73]), gain=np.array([1, 0.8j]))
    record, posterior = by_reference(simulate(link, paths, 30, np.random.default_rng(0)), link)
    assert len(record.paths) == 2
    for path, true_rad in zip(record.paths, paths.ris_aod_rad, strict=True):
        assert abs(path.ris_aod_rad - true_rad) < 4 * path.std.ris_aod_rad < 0.015

    # A split of the best single path, and a drop from three, end at the same place.
    seen, best = posterior.seen, posterior.best
    one, three = (next(each for each in posterior.accounts if len(each.theta) == count) for count in (1, 3))
    (split,) = order._split(seen, LeastSquares(seen, one.theta, one.variances), one)
    dropped = order._changed(seen, three, [np.abs(three.gains).argmin()], three.theta[:0])
    assert [split.log_evidence, dropped.log_evidence] == pytest.approx([best.log_evidence] * 2, abs=1)
    assert best.log_evidence > max(one.log_evidence, three.log_evidence) + 1


def test_a_path_that_is_not_asked_for_counts_as_error():
    trial = small_trial(7)
    record, _ = by_reference(trial.y, trial.link, paths=1)
    assert len(record.paths) == 1
    assert record.expected_error_db == pytest.approx(trial.nmse_db(record, pilot_band=True), abs=NEAR_TRUTH_DB)


def test_noise_silence_and_numbers_that_are_none():
    link, _, y, _ = small_trial(8)
    for seed in range(3):
        record, _ = by_reference(noise_tensor(link, 2.0, np.random.default_rng(seed)), link)
        assert (record.status, record.reason) == ("no_signal", "below_threshold")
        assert record.noise_variance == pytest.approx(2.0, rel=0.1)
    assert by_reference(y * np.nan, link)[0].reason == "not_finite"
    assert by_reference(y * 0, link)[0].reason == "silence"
    with pytest.raises(InputError, match="needs every sample"):
        make_estimator(METHOD, **SURVEY).estimate(y, link, missing=np.arange(link.pilots)[:, None] == 2)


@pytest.mark.parametrize(
    ("link", "settings", "key"),
    [
        ({}, {"ris_aoa_rad": None}, "ris_aoa_rad"),
        (PHYSICAL, {"bs_distance_m": None}, "bs_distance_m"),
        ({}, {"ris_aoa_std_rad": 0.01}, "ris_aoa_std_rad"),
        ({}, {"max_bs_paths": 2}, "max_bs_paths"),
        ({"symbols": 3}, {}, "symbols"),
        (PHYSICAL | {"symbols": 5}, {}, "symbols"),
        ({"half_slots": 1}, {}, "half_slots"),
        ({"half_slots": 64}, {}, "streams × half_slots"),
        ({"pilots": 32, "slots": 8}, {}, "pilots × slots"),
        ({"ris_cells": 2048, "ris_radius_wavelengths": 160}, {"max_elevation_rad": 1}, "the search grid"),
    ],
)
def test_it_refuses_what_it_does_not_serve(link, settings, key):
    link, _, y, _ = small_trial(0, **link)
    estimator = make_estimator(METHOD, **SURVEY | settings)
    for call in (lambda: estimator.check(link), lambda: estimator.estimate(y, link)):
        with pytest.raises(InputError, match=f"^{key}: the reference needs"):
            call()
