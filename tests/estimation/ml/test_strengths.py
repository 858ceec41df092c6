"""Strengths alone: what they are worth for steering, what the record claims, and readings that tell nothing."""

import csv
import io
from dataclasses import replace

import msgspec
import numpy as np
import pytest

import risflow as rf
from risflow.estimation.ml import strength_waves
from risflow.estimation.waves import wave_shapes
from risflow.formats.estimate_arrays import EstimateArrays
from risflow.model.packed import pack_estimate
from risflow.sinks.console import format_estimate
from risflow.sinks.csv import CsvSink
from strength_jig import (
    LEVEL_DBM,
    band_power,
    best_bits,
    chamber,
    db,
    expected_mw,
    learnt,
    link_of,
    read,
    room_of,
    stored,
)

SMALL = rf.panel_positions(8, 8)
SURVEY = {"ris_aoa_rad": -2.0, "ris_aoa_elevation_rad": 0.1, "bs_distance_m": 5.0}


def two_sources(patterns, positions, out=(-1.1, -0.3, 1 / 4), survey=SURVEY):
    """Exact strengths of one path of gain 1e-4, beside a background; the link; and the cells."""
    link = link_of(patterns, positions)
    ratio = link.frequency_ratios(link.pilot_subcarriers)[0]
    into = survey["ris_aoa_rad"], survey["ris_aoa_elevation_rad"], 1 / survey["bs_distance_m"]
    cells = 1e-4 * np.exp(2j * np.pi * ratio * (link.ris_array.leads(*into).value + link.ris_array.leads(*out).value))
    return db(np.abs(patterns.T @ cells + 1e-3j) ** 2), link, cells


def bits(cells, count, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], (cells, count))


def estimated(power_dbm, link, **settings):
    estimator = rf.make_estimator(**settings)
    return estimator.estimate_powers(power_dbm, link), estimator.last_channel()


def assert_promises_nothing(power_dbm, link):
    record, channel = estimated(power_dbm, link)
    assert record.status != "ok"
    assert not record.paths
    assert channel.expected_error_db == 0
    assert not learnt(channel)[0].any()
    mean_mw = np.nanmean(10 ** (power_dbm / 10))
    assert expected_mw(channel, bits(link.ris_cells, 3)) == pytest.approx(mean_mw, rel=0.05)
    return record


@pytest.mark.parametrize("reading", ["band", "tone"])
@pytest.mark.parametrize("kind", ["plain", "rician"])
def test_rooms_are_steered_within_1_5_db_and_the_gain_is_as_expected(kind, reading):
    rooms = [read(room_of(kind, seed), seed, reading) for seed in range(5)]
    loss_db, excess_db = np.array([made.score_db(made.estimated()[1]) for made in rooms]).T
    assert np.median(loss_db) < 1.5
    assert np.median(np.abs(excess_db)) < 1


@pytest.mark.parametrize("kind", ["factory", "rician"])
def test_the_shared_rooms(shared, kind):
    made = stored(shared / f"rooms/{kind}-powers.npz")
    for settings in ({}, made.survey):
        loss_db, excess_db = made.score_db(made.estimated(**settings)[1])
        assert loss_db < 1.5
        assert abs(excess_db) < 3


def test_a_beam_is_chosen_in_a_chamber_that_the_model_fits_roughly():
    chambers = [chamber(seed, 1 + seed % 3) for seed in range(9)]
    losses_db = [each.loss_db(expected_mw(estimated(each.power_dbm, each.link)[1], each.codebook)) for each in chambers]
    assert np.median(losses_db) < 0.7


def test_weak_readings_do_not_pull_the_main_lobe():
    made = chamber(0, 3)
    weak = made.power_dbm < np.median(made.power_dbm)
    spoilt_dbm = made.power_dbm - weak * np.random.default_rng(0).uniform(0, 40, len(weak))
    assert made.loss_db(expected_mw(estimated(spoilt_dbm, made.link)[1], made.codebook)) < 0.7


@pytest.mark.parametrize(("count", "reading", "pilots"), [(96, "tone", 1), (400, "tone", 1), (64, "each", 8)])
def test_the_expected_error_is_honest(count, reading, pilots):
    rooms = [read(room_of("rician", seed, count, SMALL, pilots=pilots), seed, reading) for seed in range(3)]
    channels = [made.estimated()[1] for made in rooms]
    misses_db = [each.expected_error_db - made.error_db(each) for made, each in zip(rooms, channels, strict=True)]
    assert abs(np.median(misses_db)) < 3


def test_enough_readings_find_a_channel_that_has_no_strong_wave():
    made = read(room_of("rician", 0, 800, SMALL, rays=(20, 20), rician_db=(-30, -30)), 0, "tone")
    record, channel = made.estimated()
    assert made.error_db(channel) < -15
    assert record.status == "ok"


def test_many_pilots_with_holes_are_each_right_in_power():
    made = read(room_of("plain", 0, 96, SMALL, pilots=60), 0, "each")
    power_dbm = np.where(np.random.default_rng(0).random(made.power_dbm.shape) < 0.2, np.nan, made.power_dbm)
    power_dbm[5] = np.nan
    _, channel = estimated(power_dbm, made.link, max_paths=2)
    found, true = (
        np.abs(channel.predict(new := bits(64, 200)).y[0, ..., 0]),
        np.abs(new.T @ made.cells + made.background),
    )
    assert np.median(db(np.mean((found - true) ** 2, axis=0))) < LEVEL_DBM - 15
    assert channel.predict(new).expected_error_db == pytest.approx(channel.expected_error_db, abs=0.5)


def test_the_channel_is_in_root_milliwatts_through_any_beams_and_weights(tmp_path):
    rng = np.random.default_rng(0)
    patterns = 3 * rng.random((64, 150)) * np.exp(2j * np.pi * rng.random((64, 150)))
    power_dbm, link, cells = two_sources(patterns[:, :100], SMALL)
    record, channel = estimated(power_dbm, replace(link, precoder=np.array([[2j]]), combiner=np.array([[0.7]])))
    assert record.status == "ok"
    assert record.paths[0].gain[0] == pytest.approx(1e-4 / 1.4, rel=0.01)
    rf.write_channel(tmp_path / "channel.npz", channel)
    found = rf.read_channel(tmp_path / "channel.npz").predict(patterns[:, 100:]).y.ravel()
    assert np.abs(found) == pytest.approx(np.abs(patterns[:, 100:].T @ cells + 1e-3j), abs=2e-5)


@pytest.mark.parametrize("positions", [rf.line_positions(32), rf.ring_positions(64, 5), rf.ring_positions(128, 15)])
def test_lines_and_rings(positions):
    survey = SURVEY | {"ris_aoa_elevation_rad": 0.0}
    power_dbm, link, cells = two_sources(bits(len(positions), 96), positions, (-1.1, 0, 1 / 8), survey)
    record, channel = estimated(np.round(power_dbm), link, **survey)
    assert record.paths[0].ris_aod_rad == pytest.approx(-1.1, abs=0.01)
    assert abs(np.vdot(learnt(channel)[0], cells)) == pytest.approx(np.vdot(cells, cells).real, rel=0.05)


@pytest.mark.parametrize("states", [(-1, 1), (0.9, 0.6 * np.exp(2.5j))])
@pytest.mark.parametrize("seed", range(2))
def test_a_survey_tells_a_near_channel_from_its_twin(states, seed):
    patterns = np.where(bits(256, 128, seed) > 0, *states)
    power_dbm, link, cells = two_sources(patterns, rf.panel_positions(16, 16))
    record, channel = estimated(np.round(power_dbm), link, **SURVEY)
    path, found = record.paths[0], learnt(channel)
    assert (path.ris_aod_rad, path.ris_elevation_rad) == pytest.approx((-1.1, -0.3), abs=0.01)
    assert path.ris_curvature_per_m == pytest.approx(1 / 4, abs=0.05)
    matched = np.exp(1j * (np.pi / 2 - np.angle(cells)))[:, None]
    assert db(band_power(matched, found[0], found[2])) == pytest.approx(db((256e-4 + 1e-3) ** 2), abs=0.5)


def test_far_twins_leave_the_direction_null():
    survey = {"ris_aoa_rad": -1.5, "ris_aoa_elevation_rad": 0.1, "bs_distance_m": 1e3}
    power_dbm, link, _ = two_sources(bits(64, 96), SMALL, (-1.1, -0.3, 1e-3), survey)
    record, _ = estimated(np.round(power_dbm), link, **survey)
    assert record.status == "ok"
    assert record.paths[0].ris_aod_rad is None


def test_cells_that_switch_together_or_never_promise_no_more_than_was_seen():
    patterns = np.repeat(bits(16, 96), 4, axis=0)
    patterns[:8] = 1
    power_dbm, link, cells = two_sources(patterns, SMALL, (-1.1, 0.1, 1 / 4))
    record, channel = estimated(np.round(power_dbm), link, **SURVEY)
    found, _, background = learnt(channel)
    best = np.where(found[:, :1].any(axis=1, keepdims=True), best_bits(found, background), 1)
    assert db(expected_mw(channel, best)) == pytest.approx(db(band_power(best, cells[:, None], 1e-3j)), abs=1)
    assert not found[:8].any()
    assert record.paths[0].ris_aod_rad is None


def test_a_fit_that_may_be_chance_ranks_patterns_but_promises_little():
    made = read(room_of("rician", 0, 96, SMALL), 0, "tone")
    (_, sure), (record, doubted) = made.estimated(max_paths=1), made.estimated(false_alarm_rate=1e-30)
    assert (record.status, record.reason, record.paths) == ("poor_fit", "thin_training", [])
    assert np.array_equal(best := best_bits(*learnt(sure)[::2]), best_bits(*learnt(doubted)[::2]))
    assert expected_mw(doubted, best) == pytest.approx(np.mean(10 ** (made.power_dbm / 10)), rel=0.01)


def test_what_strengths_cannot_tell_is_null_in_every_output(tmp_path):
    power_dbm, link, _ = two_sources(bits(64, 96), SMALL)
    record, _ = estimated(np.round(power_dbm), link)
    (path,) = msgspec.json.decode(text := msgspec.json.encode(record))["paths"]
    assert msgspec.json.decode(text, type=rf.Estimate) == record
    assert {key for key, value in path.items() if value is not None} == {"id", "gain", "std"}
    assert path["gain"] == [pytest.approx(1e-4, rel=0.03), None]
    assert format_estimate(record).splitlines()[2].split()[:5] == ["0", "-", "-", "-", "-"]
    (row,) = csv.DictReader(io.StringIO((CsvSink.header + CsvSink.encode(None, record)).decode()))
    assert (row["delay_s"], row["ris_aod_rad"], row["gain_im"], float(row["gain_re"])) == ("", "", "", path["gain"][0])
    arrays = EstimateArrays(tmp_path / "records.npz")
    arrays.add(record)
    arrays.save()
    arrays.close()
    with np.load(tmp_path / "records.npz") as saved:
        assert np.isnan(saved["delay_s"]).all()
        assert saved["expected_error_db"] == record.expected_error_db
    assert record.to_paths().gain == path["gain"][0]
    assert np.isfinite(pack_estimate(record)).all()


def test_the_status_follows_the_tolerance():
    made = read(room_of("rician", 0, 96, SMALL), 0, "tone")
    record, channel = made.estimated()
    assert (record.status, record.reason, record.expected_error_db) == ("poor_fit", "misfit", channel.expected_error_db)
    assert made.estimated(max_error_db=record.expected_error_db + 0.1)[0].status == "ok"


def test_readings_that_never_change_or_are_too_few_promise_nothing():
    power_dbm, link, _ = two_sources(patterns := bits(64, 96), SMALL)
    assert assert_promises_nothing(np.full(96, -50.0), link).status == "no_signal"
    for count in (1, 2, 8):
        assert_promises_nothing(power_dbm[:count], replace(link, ris_patterns=patterns[:, :count]))
    repeated = replace(link, ris_patterns=np.tile(patterns[:, :8], 12))
    assert assert_promises_nothing(np.tile(power_dbm[:8], 12), repeated).reason == "thin_training"
    record, channel = estimated(np.full(96, np.nan), link)
    assert (record.status, record.reason) == ("invalid", "too_much_missing")
    assert not channel.predict().y.any()


@pytest.mark.parametrize(("count", "reading"), [(24, "tone"), (96, "tone"), (96, "band"), (96, "each"), (400, "tone")])
def test_readings_of_other_patterns_promise_nothing(count, reading):
    for seed in range(3):
        made = read(room_of("plain", seed, count, SMALL, pilots=16), seed, reading)
        assert_promises_nothing(np.roll(made.power_dbm, 1, axis=0), made.link)


def test_a_masked_array_marks_missing_readings_and_samples_may_follow():
    made = read(room := room_of("plain", 0, 64, SMALL, pilots=1), 0, "tone")
    lost = np.arange(64)[:, None] % 7 == 0
    _, channel = estimated(np.ma.array(np.where(lost, 0, made.power_dbm), mask=lost), made.link)
    _, same = estimated(np.where(lost, np.nan, made.power_dbm), room.link)
    assert np.array_equal(best_bits(*learnt(channel)[::2]), best_bits(*learnt(same)[::2]))
    estimator = rf.make_estimator()
    estimator.estimate_powers(made.power_dbm, made.link)
    estimator.estimate(np.full(made.link.tensor_shape, 1j), made.link, missing=np.ones(1, bool))
    with pytest.raises(rf.InputError, match="too_much_missing"):
        estimator.last_channel()


@pytest.mark.parametrize(
    ("power_dbm", "changes", "text"),
    [
        (np.zeros(31), {}, r"expected shape \(32, 1\)"),
        (np.zeros((1, 32)), {}, "transpose it"),
        (np.zeros(32, complex), {}, "expected real numbers"),
        ([[1.0], [1.0, 2.0]], {}, "unequal length"),
        (np.full(32, -np.inf), {}, "mark a missing reading with NaN"),
        (np.full(32, -9999), {}, "-9999 is no strength"),
        (np.zeros(32), {"slots": 2}, "one slot"),
    ],
)
def test_bad_input_is_named(power_dbm, changes, text):
    with pytest.raises(rf.InputError, match=f"power_dbm: .*{text}"):
        estimated(power_dbm, replace(link_of(bits(64, 32), SMALL), **changes))


def test_the_slopes_are_those_of_the_amplitude():
    rng, link = np.random.default_rng(0), link_of(bits(64, 20), SMALL)
    readings = strength_waves.Readings(
        np.ones((2, 20)), np.ones((2, 20), bool), link.ris_patterns.T / 8, 0.0, *wave_shapes(link)
    )
    gains = rng.normal(size=(2, 2, 3)) + 1j * rng.normal(size=(2, 2, 3))
    waves, ones = np.exp(2j * np.pi * rng.random((2, 64))), np.ones(3)
    fit = strength_waves.Fit(waves, np.zeros((2, 5)), gains, np.array([0.3, 0.6]), ones[:2], ones, ones)
    own, move = 1e-7 * rng.normal(size=(2, 13)), 1e-7 * rng.normal(size=10)
    _, by_own, by_place = strength_waves.slopes_of(readings, fit)
    change = strength_waves._stepped(readings, fit, own, move).fields(readings)[2] - fit.fields(readings)[2]
    assert change == pytest.approx((own[:, None] @ by_own)[:, 0] + move @ by_place, abs=1e-12)
