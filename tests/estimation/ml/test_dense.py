"""The dense part is given its paths here, so that nothing hangs on how good an estimator's are."""

import runpy
from dataclasses import replace

import numpy as np
import pytest

import risflow as rf
from risflow.estimation.ml.dense import channel_of
from room_jig import error_db, findings, gaussian, noise_covariance, rician, room

PANEL = rf.panel_positions(8, 8)
TURNED = PANEL @ np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3))).Q
ARRAYS = {
    "panel": PANEL,
    "turned panel": TURNED,
    "ring": rf.ring_positions(64, 5),
    "cube": np.indices((4, 4, 4)).reshape(3, -1).T / 2 - 0.75,
}


def of_room(made, **more):
    return channel_of(findings(made.link, made.y, direct_paths=True, **more))


def scores_db(channel, link, paths, rng, **beams):
    new = replace(link, ris_patterns=np.exp(2j * np.pi * rng.random(link.ris_patterns.shape)), **beams)
    y, expected_db = channel.predict(new.ris_patterns, **beams)
    true = rf.pilot_tensor(new, paths)
    return error_db(y, true), expected_db


@pytest.mark.parametrize("array", ARRAYS)
def test_a_spectrum_is_learnt_on_any_array_and_the_error_is_known(array):
    rooms = [room(seed, 40, ARRAYS[array], rays=(1, 4)) for seed in range(5)]
    true_db, expected_db = np.median([made.score_db(of_room(made, **made.survey)) for made in rooms], axis=0)
    flat_db = 10 * np.log10(1 - 39 / 64)  # what independent cells allow, even without noise
    assert true_db < flat_db - 6
    assert abs(expected_db - true_db) < 3


@pytest.mark.parametrize("pilots", [1, 32])
def test_many_patterns_do_as_well_as_least_squares(pilots):
    made = room(0, 400, PANEL, pilots=pilots)
    true_db, expected_db = made.score_db(channel := of_room(made))
    plain = np.linalg.lstsq(np.column_stack([made.link.ris_patterns.T, np.ones(400)]), made.y[0, ..., 0])[0][:-1]
    assert error_db(channel.cells().mean[0, 0, ..., 0], made.cells) < error_db(plain, made.cells) + 0.5
    assert abs(expected_db - true_db) < 3


@pytest.mark.parametrize("kind", ["plain", "cdl-a", "rayleigh"])
def test_the_shared_rooms_are_within_one_db_of_the_sketch_without_any_path(shared, kind):
    sketch, data = runpy.run_path(str(shared / "sketches/spectrum.py")), np.load(file := shared / f"rooms/{kind}.npz")
    link, y = replace(rf.read_link(file), ris_patterns=data["Xi"][:, :128]), data["Y"][:, :128]
    into = link.ris_array.response(data["true_ris_aoa_rad"], 0.0, 1 / data["true_bs_distance_m"]) * 16
    waves = sketch["plane_waves"](link.ris_array.positions, 32) * into[:, None]
    cells, _, _ = sketch["learn"](y[0, ..., 0], data["Xi"][:, :128], 0.01, waves)
    channel = channel_of(findings(link, y, direct_paths=True, min_distance_m=1))
    true_db = error_db(channel.cells().mean[0, 0, ..., 0], data["true_cells"])
    assert true_db < error_db(cells, data["true_cells"]) + 1
    assert abs(channel.expected_error_db - true_db) < 3


@pytest.mark.parametrize(("physical", "speed_kmh"), [(0, 0), (0, 80), (1, 0), (1, 80)])
def test_on_a_rician_link_the_error_falls_with_the_snr(physical, speed_kmh):
    link, paths, rng = rician(0, speed_kmh=speed_kmh, physical=physical)
    errors_db = []
    for snr_db in (-10, 0, 10, 20, 30):
        y, noise = rf.simulate(link, paths, snr_db, rng), noise_covariance(link, paths, snr_db)
        true_db, expected_db = scores_db(channel_of(findings(link, y, paths.take([0]), noise)), link, paths, rng)
        errors_db.append(true_db)
        assert snr_db < 0 or abs(expected_db - true_db) < 4
    assert errors_db[0] < -10.4 + 0.5  # the line of sight alone leaves one part in eleven
    assert (np.diff(errors_db) < -3).all()


def test_a_moving_link_with_too_many_rows_is_followed_slot_by_slot():
    link, paths, rng = rician(0, speed_kmh=30, physical=1, half_slots=80, slots=8, pilots=4)
    y, noise = rf.simulate(link, paths, 30, rng), noise_covariance(link, paths, 30)
    assert scores_db(channel_of(findings(link, y, paths.take([0]), noise)), link, paths, rng)[0] < -20


def test_repeats_that_drift_are_as_good_as_their_mean():
    made = room(0, 20, PANEL, rays=(1, 2), snr_db=60)
    link = replace(made.link, ris_patterns=np.tile(made.link.ris_patterns, 3), slot_period_s=0)
    y = np.tile(made.y, (1, 3, 1, 1)) * np.exp(0.1j * np.random.default_rng(0).standard_normal((60, 1, 1)))
    mean_db, repeated_db = (
        made.score_db(of_room(each, noise_covariance=np.eye(1) * 1e-6))[0]
        for each in (made._replace(y=y.reshape(1, 3, 20, 32, 1).mean(axis=1)), made._replace(link=link, y=y))
    )
    assert repeated_db < mean_db + 1


def test_what_no_channel_could_make_does_not_blow_the_estimate_up():
    made, rng = room(0, 20, PANEL, rays=(1, 2), snr_db=60), np.random.default_rng(0)
    patterns = made.link.ris_patterns @ gaussian(rng, 20, 60) / np.sqrt(20)
    y = made.received(patterns) * np.exp(0.1j * rng.standard_normal((60, 1, 1)))
    dependent = made._replace(link=replace(made.link, ris_patterns=patterns, slot_period_s=0), y=y)
    assert made.score_db(of_room(dependent, noise_covariance=np.eye(1) * 1e-6))[0] < 0


def test_false_and_biased_paths_do_no_harm():
    link, paths, rng = rician(1, speed_kmh=0, half_slots=12)
    y, noise = rf.simulate(link, paths, 20, rng), noise_covariance(link, paths, 20)
    false = replace(paths.take([0, 1, 2]), gain=paths.gain[0] * np.array([0.8, 0.5, 0.5]))
    false.ris_aod_rad[0] += 0.05
    none_db, false_db = (
        scores_db(channel_of(findings(link, y, each, noise)), link, paths, np.random.default_rng(0))[0]
        for each in (None, false)
    )
    assert none_db < -25
    assert false_db < none_db + 0.5


def test_a_path_that_is_a_chance_peak_gives_way():
    link, paths, rng = rician(2, rician_db=20, ris_positions_wavelengths=PANEL, half_slots=8)
    y, noise = rf.simulate(link, paths, 20, rng), noise_covariance(link, paths, 20)
    weakest = np.argmin(np.abs(paths.gain))
    kept = channel_of(findings(link, y, paths.take([0, weakest]), noise)).paths.gain
    assert kept[1] == 0
    assert kept[0] == pytest.approx(paths.gain[0], rel=0.01)


@pytest.mark.parametrize("direct_paths", [False, True])
def test_a_clean_subframe_stays_with_its_paths(direct_paths):
    rng = np.random.default_rng(0)
    paths = rf.Scenario().draw(link := rf.LinkSettings().draw(rng), rng)
    y = rf.simulate(link, paths, 20, rng)
    for noise in (noise_covariance(link, paths, 20), None):
        channel = channel_of(findings(link, y, paths, noise, direct_paths=direct_paths))
        np.testing.assert_array_equal(channel.predict().y, rf.pilot_tensor(link, paths))
        assert channel.expected_error_db < -50


def test_a_hidden_error_stays_where_nothing_can_be_learnt():
    rng = np.random.default_rng(0)
    paths = rf.Scenario().draw(link := rf.LinkSettings().draw(rng), rng)
    found = findings(link, rf.simulate(link, paths, 20, rng), paths, noise_covariance(link, paths, 20))
    assert channel_of(found._replace(hidden_error=0.01)).expected_error_db == pytest.approx(-20, abs=0.1)


def test_coloured_noise_is_learnt_where_it_is_not_measured():
    link, paths, rng = rician(3, half_slots=16, symbols=4, pilots=32)
    clean = rf.pilot_tensor(link, paths)
    colour = np.diag([1, 1, 1, 10]) @ np.linalg.qr(gaussian(rng, 4, 4)).Q * np.sqrt(np.mean(np.abs(clean) ** 2) / 100)
    y = clean + (colour.T @ gaussian(rng, 4, 4, clean[0].size)).reshape(clean.shape)
    told_db, learnt_db = (
        scores_db(channel_of(findings(link, y, None, noise)), link, paths, np.random.default_rng(0))[0]
        for noise in (colour.T @ colour.conj(), None)
    )
    assert told_db < -15
    assert learnt_db < told_db + 1


def test_missing_rows_and_samples_cost_little():
    made = room(4, 60, PANEL)
    missing = np.random.default_rng(0).random(made.y.shape) < 0.03
    missing[:, [3, 17]] = True
    whole_db, holed_db = made.score_db(of_room(made))[0], made.score_db(of_room(made, missing=missing))[0]
    assert holed_db < whole_db + 2


def test_a_lost_stream_is_uncertain_and_the_others_are_not_harmed():
    link, paths, rng = rician(5, speed_kmh=0)
    y, missing = rf.simulate(link, paths, 20, rng), np.zeros(link.tensor_shape, bool)
    missing[1::4] = True
    channel = channel_of(findings(link, y, paths.take([0]), noise_covariance(link, paths, 20), missing))
    assert error_db(channel.predict().y[::4], rf.pilot_tensor(link, paths)[::4]) < -30
    variance = channel.cells().variance.mean(axis=(0, 2))
    assert variance[1] > 10 * variance[0]


def test_beams_that_were_not_measured_are_uncertain_and_not_garbage():
    link, paths, rng = rician(6, speed_kmh=0, ms_antennas=8)
    y, noise = rf.simulate(link, paths, 20, rng), noise_covariance(link, paths, 20)
    channel = channel_of(findings(link, y, paths.take([0]), noise))
    assert scores_db(channel, link, paths, rng, combiner=link.combiner @ gaussian(rng, 4, 4))[0] < -30
    true_db, expected_db = scores_db(channel, link, paths, rng, combiner=gaussian(rng, 8, 4))
    assert -20 < true_db < -9
    assert abs(expected_db - true_db) < 3


def test_a_background_that_moves_is_followed_through_the_slot():
    rng = np.random.default_rng(0)
    paths = rf.Scenario().draw(link := rf.LinkSettings(physical=1).draw(rng), rng)
    through_one_cell = replace(link, ris_patterns=np.eye(256, 1) * np.ones(8) * 50)
    direct = rf.pilot_tensor(through_one_cell, replace(paths.take([0]), doppler_hz=np.array([1700.0])))
    y, noise = rf.simulate(link, paths, 20, rng) + direct, noise_covariance(link, paths, 20)
    channel, clean = channel_of(findings(link, y, paths, noise, direct_paths=True)), rf.pilot_tensor(link, paths)
    assert error_db(channel.predict().y, clean + direct, clean) < -30


@pytest.mark.parametrize("scale", [0.0, 1e-18, 1e15])
def test_the_scale_does_not_matter(scale):
    made = room(7, 40, PANEL)
    plain, scaled = of_room(made), of_room(made._replace(y=made.y * scale))
    assert scaled.expected_error_db == pytest.approx(plain.expected_error_db if scale else 0.0, abs=0.01)
    np.testing.assert_allclose(scaled.predict().y, plain.predict().y * scale, atol=1e-3 * scale)
