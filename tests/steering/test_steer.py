"""From a measurement to the pattern, the beams and the gain to expect."""

from dataclasses import replace

import numpy as np
import pytest

import risflow as rf
from risflow.errors import told
from risflow.model.steering import even_states
from risflow.steering.optimiser import best_pattern, one_receiver
from risflow.steering.picture import radiated_db
from risflow.steering.states import states_in
from room_jig import gaussian, room

SMALL = rf.panel_positions(8, 8)


def gain_db(made, pattern):
    return 10 * np.log10(np.mean(np.abs(made.received(pattern[:, None])) ** 2) / np.mean(np.abs(made.y) ** 2))


def ideal_db(made, table):
    return gain_db(made, best_pattern(one_receiver(made.cells, made.background, np.zeros(len(made.cells))), table))


@pytest.fixture(scope="module")
def measured():
    made = room(0, 40, SMALL)
    return made, rf.estimate_channel((made.y, made.link))


def test_with_no_setting_it_comes_near_the_best_and_knows_its_gain():
    losses_db, errors_db = [], []
    for made in (room(seed, 24, SMALL) for seed in range(7)):
        found = rf.steer((made.y, made.link))
        np.testing.assert_array_equal(found.pattern, 1 - 2 * found.states)
        losses_db.append(ideal_db(made, even_states(1)) - gain_db(made, found.pattern))
        errors_db.append(abs(found.expected_gain_db - gain_db(made, found.pattern)))
    assert np.median(losses_db) < 1
    assert np.median(errors_db) < 1


def test_finer_cells_gain_more_and_take_their_own_states(measured):
    made, channel = measured
    found = [rf.steer(channel, bits=bits) for bits in (1, 2, 3, 0)]
    gains_db = [gain_db(made, each.pattern) for each in found]
    assert gains_db == sorted(gains_db)
    for each, levels in zip(found, (2, 4, 8, 360), strict=True):
        np.testing.assert_allclose(each.pattern, np.exp(2j * np.pi * each.states / levels), atol=1e-12)
    table = np.array([0.9j, 0.2, -0.8])
    odd = rf.steer(channel, states=table)
    np.testing.assert_array_equal(odd.pattern, table[odd.states])
    assert gain_db(made, odd.pattern) > ideal_db(made, table) - 0.5


def test_of_a_codebook_it_takes_the_best(measured):
    made, channel = measured
    codebook = np.exp(2j * np.pi * np.random.default_rng(0).random((64, 50)))
    codebook[:, 17] = np.exp(-1j * np.angle(made.cells[:, 16] / made.background[16]))
    found = rf.steer(channel, among=codebook)
    assert found.index == 17
    np.testing.assert_array_equal(found.pattern, codebook[:, 17])
    assert found.expected_gain_db == pytest.approx(gain_db(made, found.pattern), abs=1)


@pytest.mark.parametrize(
    ("values", "table"),
    [([-1, 1], [1, -1]), ([1, 0], [0, 1]), ([1j, -1, -1j, 1], [1, 1j, -1, -1j]), ([-0.9 + 0.2j, 1], [1, -0.9 + 0.2j])],
)
def test_the_measured_states_are_numbered_by_their_phase(values, table):
    patterns = np.random.default_rng(0).choice(np.array(values, complex), (16, 8))
    np.testing.assert_allclose(states_in(patterns + 1e-9), table, atol=1e-8)
    assert not len(states_in(gaussian(np.random.default_rng(0), 16, 8)))


@pytest.mark.parametrize("hermitian", [False, True])
def test_arrays_at_both_ends_get_beams_that_reach_the_whole_gain_of_one_path(hermitian):
    link = rf.LinkSettings(ris_cells=32, ris_radius_wavelengths=2.5, pilots=8, slots=2).draw(
        rng := np.random.default_rng(0)
    )
    paths = rf.Scenario(paths=1, speed_kmh=0).draw(link, rng)
    y, saved = rf.simulate(link, paths, 30, rng), replace(link, combiner=link.combiner.conj()) if hermitian else link
    found = rf.steer((y, saved), hermitian_combiner=hermitian, direct_paths=False, ris_aoa_rad=paths.ris_aoa_rad)
    combiner = found.combiner.conj() if hermitian else found.combiner
    beams = {"precoder": found.precoder[:, None], "combiner": combiner[:, None], "pilot_symbols": [[1]]}
    power = np.mean(np.abs(rf.pilot_tensor(replace(link, ris_patterns=found.pattern[:, None], **beams), paths)) ** 2)
    most = (abs(paths.gain[0]) * np.linalg.norm(found.precoder) * np.linalg.norm(found.combiner)) ** 2
    assert power == pytest.approx(most, rel=0.01)
    assert np.linalg.norm(found.combiner) ** 2 == pytest.approx(np.linalg.norm(link.combiner) ** 2 / link.streams)
    assert found.expected_gain_db == pytest.approx(10 * np.log10(power / np.mean(np.abs(y) ** 2)), abs=0.1)


@pytest.mark.parametrize("kind", ["constant", "shuffled"])
def test_readings_that_do_not_follow_the_patterns_give_no_pattern_that_passes_for_good(kind):
    told.clear()
    made = room(1, 48)
    noise = 0.01 * gaussian(rng := np.random.default_rng(0), *made.y.shape)
    y = made.background[:, None] + noise if kind == "constant" else rng.permutation(made.y, axis=1)
    with pytest.warns(rf.InputWarning, match="this pattern (is no better|may gain little)"):
        rf.steer((y, made.link), **made.survey)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bits": 9}, "bits: expected 1 to 8"),
        ({"bits": 1, "states": [1, -1]}, "give one of them"),
        ({"states": [1, 1]}, "states: expected a list of two or more different"),
        ({"among": np.ones((5, 64))}, "among: expected numbers in 64 rows.*transpose"),
        ({"among": np.full((64, 2), np.nan)}, "among: expected finite"),
        ({"ris_aoa_rad": -2}, "ris_aoa_rad: a Channel is already estimated"),
    ],
)
def test_bad_arguments_are_named(measured, arguments, message):
    with pytest.raises(rf.InputError, match=message):
        rf.steer(measured[1], **arguments)


@pytest.mark.parametrize("positions", [SMALL, rf.ring_positions(64, 5)], ids=["panel", "ring"])
def test_the_picture_shows_the_power_go_to_the_strongest_path(positions):
    from matplotlib import pyplot

    made = room(2, 40, positions, rays=(0, 0))
    channel = rf.estimate_channel((made.y, made.link), **made.survey)
    pattern, azimuths_rad = rf.steer(channel, bits=0), np.linspace(-np.pi, 0, 361)
    power_db = radiated_db(pattern, channel, azimuths_rad, channel.paths.ris_elevation_rad[:1])[0]
    assert azimuths_rad[power_db.argmax()] == pytest.approx(channel.paths.ris_aod_rad[0], abs=0.03)
    assert -0.5 < power_db.max() <= 0
    figure = rf.plot_pattern(pattern, channel)
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), pattern.states, atol=1e-6)
    pyplot.close(figure)
