"""The ring's responses and the searches over grids, each against plain NumPy."""

import itertools

import numpy as np
import pytest

from risflow import EstimatorSettings
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import peaks, ring, wave_vectors
from trials import ODD_LINK, complex_normal, draw_trial


@pytest.fixture(params=[61, 62, 64], ids="{} cells".format)
def tables(request):
    link = draw_trial(13, link={**ODD_LINK, "ris_cells": request.param}).link
    return Tables(link, Space(link, EstimatorSettings(max_elevation_rad=0.7)))


def responses(link, x, y):
    around = 2 * np.pi * np.arange(link.ris_cells) / link.ris_cells
    turns = np.multiply.outer(x, np.cos(around)) + np.multiply.outer(y, np.sin(around))
    return (
        np.exp(2j * np.pi * link.ris_radius_wavelengths * turns) @ link.ris_patterns / np.linalg.norm(link.ris_patterns)
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def departures(tables, arrival_rad):
    """(reaches, azimuths, N_st), and those two axes."""
    azimuths, reaches = (first + step * np.arange(count) for first, step, count in tables.space.departures[1])
    q = np.exp(1j * arrival_rad) + np.outer(reaches, np.exp(1j * azimuths))
    return unit(responses(tables.link, q.real, q.imag)), azimuths, reaches


def test_ring_factors_and_their_slopes(tables):
    x, y, h = np.array([0.3, -1.2, 0.0]), np.array([-1.7, 0.4, 0.0]), 1e-6
    found = ring.ring_factors(tables.ring, x, y)
    np.testing.assert_allclose(found[:, 0], responses(tables.link, x, y), atol=1e-6)
    for kind, (dx, dy) in ((1, (h, 0)), (2, (0, h))):
        slope = (responses(tables.link, x + dx, y + dy) - responses(tables.link, x - dx, y - dy)) / (2 * h)
        np.testing.assert_allclose(found[:, kind], slope, atol=3e-5)


def test_ring_table_and_table_power(tables):
    vectors = complex_normal(np.random.default_rng(0), 3, 7)
    expected = (abs(departures(tables, 0.0)[0].conj() @ vectors.T) ** 2).sum(axis=-1)
    np.testing.assert_allclose(peaks.table_power(tables.departures(0.0)[0], vectors), expected.ravel(), atol=1e-3)


def test_pair_power_is_the_best_projection_on_two_rows(tables):
    vector, table = complex_normal(np.random.default_rng(1), 7), departures(tables, 0.0)[0]
    power, which = peaks.pair_power(tables.departures(0.0), vector[None])
    for column in range(table.shape[1]):
        explained = {
            (a, b): np.linalg.norm(np.linalg.qr(table[[a, b], column].T)[0].conj().T @ vector) ** 2
            for b, a in itertools.combinations(range(len(table)), 2)
        }
        assert power[0, column] == pytest.approx(max(explained.values()), rel=1e-3)
        assert power[0, column] == pytest.approx(explained[tuple(which[column])], rel=1e-3)


def test_wave_power_and_the_best_wave_vector(tables):
    grid, vector = tables.space.wave_vectors, unit(responses(tables.link, 0.21, -1.43))
    power = wave_vectors.wave_power(grid.arrays, tables.ring, vector)
    x, y = (first + grid.step * index for first, index in zip(grid.axes[:2], np.indices(power.shape), strict=True))
    np.testing.assert_allclose(power, abs(responses(tables.link, x, y).conj() @ vector) ** 2, atol=1e-5)
    found = wave_vectors.best_wave_vectors(power, grid.axes, tables.ring, vector, (80, 8, 0.999))
    np.testing.assert_allclose(found, [[1, 0.21, -1.43]], atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 43), (5, 1), (9, 13)])
@pytest.mark.parametrize("wraps", [False, True])
def test_top_peaks_are_the_local_maxima(shape, wraps):
    values = np.random.default_rng(2).random(shape, np.float32)
    padded = np.pad(values, 1, "wrap" if wraps else "constant")
    around = [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    found = peaks.top_peaks(values, 100, wraps)
    assert sorted(found[:, :2].round().tolist()) == np.argwhere(values >= np.max(around, axis=0)).tolist()
    assert (np.diff(found[:, 2]) <= 0).all()


def test_top_peaks_find_the_top_of_a_parabola():
    rows, columns = np.indices((7, 9))
    values = (50 - (rows - 2.3) ** 2 - 0.5 * (columns - 5.6) ** 2).astype(np.float32)
    np.testing.assert_allclose(peaks.top_peaks(values, 3, False), [[2.3, 5.6, 50]], atol=1e-4)


def test_line_peak_equals_a_dense_search(tables):
    steps, beams = np.linspace(-np.pi, np.pi, 20001), tables.vehicle[0]
    dense = unit(np.exp(1j * np.outer(steps, np.arange(beams.shape[1]))) @ beams.T)
    rng = np.random.default_rng(3)
    for index in rng.integers(0, len(steps), 20):
        vectors = np.outer([1, 2j], dense[index]) + 0.02 * complex_normal(rng, 2, 3)
        energies = (abs(dense.conj() @ vectors.T) ** 2).sum(axis=1)
        step, energy = peaks.line_peak(tables.vehicle, vectors)
        assert energy == pytest.approx(energies.max(), rel=1e-4)
        assert np.interp((step + np.pi) % (2 * np.pi) - np.pi, steps, energies) == pytest.approx(energy, rel=1e-4)


def test_best_points_and_best_seats_find_a_planted_path(tables):
    table, azimuths, reaches = departures(tables, 0.0)
    share = peaks.best_points(tables.departures(0.0), 3j * table[None, 2, 17])
    steps = tables.space.departures[1][:, 1]
    assert (abs(share[0] - [azimuths[17], reaches[2], 1]) < [*steps / 4, 0.02]).all()
    at_vehicle = unit(tables.vehicle[0] @ np.exp(0.8j * np.arange(13)))
    block = 2 * np.outer(at_vehicle, table[2, 17])[None]
    found = peaks.best_seats(tables.ring, tables.departures(0.0), tables.vehicle[1], 0.0, block, 2)
    np.testing.assert_allclose(found[0, 0], [0.8, azimuths[17], reaches[2], 4], rtol=0.02)
