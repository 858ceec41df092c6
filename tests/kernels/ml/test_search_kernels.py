"""The arrays' responses and the searches over them, against model/arrays.py and dense searches."""

import numpy as np
import pytest

from ml_jig import CASES, assert_close, case, from_table, problem_of
from risflow.estimation.search import directions, grids
from risflow.kernels.ml import peaks
from risflow.kernels.ml.apertures import terminal_responses
from risflow.kernels.ml.departures import SHARE, dopplers_like, paths_in_block
from risflow.kernels.ml.directions import PEAK_ENERGY, table_power, terminal_peaks
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, DOPPLER, ELEVATION, TERMINAL
from risflow.kernels.ml.wave_vectors import wave_power
from trials import ODD_LINK, complex_normal, draw_trial


@pytest.fixture(params=CASES)
def tables(request):
    return case(request.param)[1].tables


def over_half_slots(tables, bs_row, row):
    """The unit response of the model's own array to directions in the fit's coordinates."""
    array, ratio = tables.link.ris_array, tables.space.middle_ratio
    legs = [
        array.response(
            each[AZIMUTH], np.arccos(each[ELEVATION]) if array.is_level else each[ELEVATION], each[CURVATURE], ratio
        )
        for each in (bs_row, row)
    ]
    response = legs[0] * legs[1] @ tables.link.ris_patterns
    response *= np.exp(2j * np.pi * row[DOPPLER] * tables.link.symbol_times().half_slots_s)
    return response / np.linalg.norm(response)


def test_responses_at_an_end_and_their_slopes(tables):
    link, manifold, ratios = tables.link, tables.space.bs, np.array([0.99, 1.02])
    beams = link.precoder @ link.pilot_symbols
    beams *= np.sqrt(len(beams)) / np.linalg.norm(beams)
    value, up, down = (link.bs_array.response(angle, frequency_ratio=ratios) @ beams for angle in (0.8, 0.8001, 0.7999))
    found = terminal_responses(tables.model.bs, manifold.azimuth(0.8), ratios)[..., : link.symbols]
    assert_close(found[:, 0], value)
    assert_close(found[:, 1], (up - down) / (manifold.azimuth(0.8001) - manifold.azimuth(0.7999)))


def test_the_table_of_departures_and_its_power(tables):
    bs_row, vectors = tables.space.first_bs_row, complex_normal(np.random.default_rng(0), 2, tables.half_slots)
    grid = tables.departures(bs_row)
    table = from_table(grid.table)
    for point in (0, len(table) // 2 + 3, len(table) - 1):
        row = np.zeros(COLUMNS)
        index = np.unravel_index(point, grid.axes[::-1, 2].astype(int))[::-1]
        row[AZIMUTH : CURVATURE + 1] = grid.axes[:, 0] + grid.axes[:, 1] * index
        assert_close(table[point], over_half_slots(tables, bs_row, row), 2e-4)
    assert_close(table_power(grid.table, vectors), (abs(table.conj() @ vectors.T) ** 2).sum(axis=1))


@pytest.mark.parametrize("range_rad", [(-np.pi, np.pi), (-1.3, 0.2)])
@pytest.mark.parametrize("cells", [np.arange(61) * np.pi / 30.5, np.linspace(0, 1.7, 40) ** 2], ids=["ring", "arc"])
def test_the_table_of_a_ring_by_fft(cells, range_rad, monkeypatch):
    monkeypatch.setattr(grids, "_KEPT_BYTES", 2**16)  # so that a small grid counts as large
    link = ODD_LINK | {"physical": 1, "ris_positions_wavelengths": 6 * np.c_[np.cos(cells), np.sin(cells), 0 * cells]}
    link = {key: value for key, value in link.items() if key not in ("ris_cells", "ris_radius_wavelengths")}
    settings = {"max_elevation_rad": 0.9, "ris_aod_range_rad": range_rad, "min_distance_m": 0.3}
    tables = problem_of(draw_trial(0, link=link), **settings).tables
    assert isinstance(tables.space.departures, grids.RingDirections)
    grid = tables.departures(bs_row := tables.space.first_bs_row)
    table, rows = from_table(grid.table), np.zeros((int(grid.axes[:, 2].prod()), COLUMNS))
    indices = np.indices(grid.axes[::-1, 2].astype(int)).reshape(3, -1)[::-1].T
    rows[:, AZIMUTH : CURVATURE + 1] = grid.axes[:, 0] + grid.axes[:, 1] * indices
    inside = table.any(axis=1)
    assert indices[:, 1:].max(axis=0).all()
    assert rows[inside, AZIMUTH].min() <= range_rad[0]
    assert 0 <= rows[inside, AZIMUTH].max() - range_rad[1] < 4 * grid.axes[0, 1]
    for point in np.flatnonzero(inside)[::37]:
        assert_close(table[point], over_half_slots(tables, bs_row, rows[point].clip(max=[9, 9, 1, *[9] * 5])), 2e-4)


@pytest.mark.parametrize(("arc_rad", "range_rad"), [(0.3, (-np.pi, np.pi)), (6.0, (-0.7, -0.7)), (6.0, (-0.7, -0.699))])
def test_a_short_arc_or_a_narrow_range_gets_a_true_table_too(arc_rad, range_rad, monkeypatch):
    monkeypatch.setattr(grids, "_KEPT_BYTES", 2**14)
    cells = np.linspace(0, arc_rad, 24)
    positions = 20 * np.c_[np.cos(cells), np.sin(cells), 0 * cells]
    trial = draw_trial(0, link={"ris_positions_wavelengths": positions})
    test_the_table_of_departures_and_its_power(
        problem_of(trial, max_elevation_rad=0.9, ris_aod_range_rad=range_rad).tables
    )


@pytest.mark.parametrize("cells", [61, 64])
def test_wave_power_and_the_arrival_behind_it(cells):
    tables = problem_of(draw_trial(0, link=ODD_LINK | {"ris_cells": cells})).tables
    link, grid, rows = tables.link, tables.space.wave_grid, np.zeros((2, COLUMNS))
    rows[:, AZIMUTH], rows[:, ELEVATION] = (-2.3, -0.6), 1
    vector = over_half_slots(tables, *rows)
    power = wave_power(grid, tables.model.ris, vector)
    q = np.moveaxis(np.indices(power.shape), 0, -1) * grid.step + (grid.first_x, grid.first_y)
    responses = np.exp(2j * np.pi * q @ link.ris_array.positions[:, :2].T) @ link.ris_patterns
    assert_close(power, abs(responses.conj() @ vector) ** 2 / np.linalg.norm(link.ris_patterns) ** 2, 1e-4)
    first = next(directions.bs_rows(tables, tables.space.first_bs_row, rows[1:], vector[None], [1.0]))
    assert first[AZIMUTH] == pytest.approx(-2.3, abs=5e-3)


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


def test_terminal_peaks_equal_a_dense_search(tables):
    link, space, rng = tables.link, tables.space, np.random.default_rng(2)
    angles = np.linspace(0, np.pi, 30000)
    dense = link.ms_array.response(angles, frequency_ratio=space.middle_ratio) @ link.combiner @ tables.frame.whitener.T
    dense /= np.linalg.norm(dense, axis=1, keepdims=True)
    for at in rng.integers(1500, 28500, 10):
        vectors = np.outer([1, 2j], dense[at]) + 0.02 * complex_normal(rng, 2, link.streams)
        power = (abs(dense.conj() @ vectors.T) ** 2).sum(axis=1)
        end, energy = terminal_peaks(tables.model.vehicle, tables.vehicle_grid, space.middle_ratio, vectors)[0]
        assert end == pytest.approx(space.vehicle.azimuth(angles[power.argmax()]), abs=3e-4)
        assert energy == pytest.approx(power.max(), rel=1e-4)


def test_a_planted_path_is_found_with_the_right_alias_of_its_doppler():
    trial = draw_trial(1, link={"physical": 1})
    tables = problem_of(trial, ris_aoa_rad=-2.2, doppler_range_hz=(-12e3, 12e3)).tables
    bs_row, row = tables.space.first_bs_row, np.array([0.3, -0.7, 1, 0.09, 2e-7, 9000, 0, 0])
    alias, vector = row - np.eye(COLUMNS)[DOPPLER] / trial.link.slot_period_s, over_half_slots(tables, bs_row, row)
    np.testing.assert_allclose(dopplers_like(9000.0, tables.space.aliases), 9000 - np.array([2, 1, 0]) * 480e3 / 56)
    (found,) = directions.departures(tables, bs_row, alias[None], vector[None], sure=directions.ALWAYS_POLISHED)
    assert found[SHARE] > 0.999
    np.testing.assert_allclose(found[:COLUMNS], row, rtol=1e-9, atol=0.01)
    block = np.outer(terminal_responses(tables.model.vehicle, 0.3, np.ones(1))[0, 0], vector)
    found = paths_in_block(
        tables.finder, tables.departures(bs_row), tables.vehicle_grid, bs_row, block, 2e-7, alias[DOPPLER]
    )
    best = found[found[:, PEAK_ENERGY].argmax()]
    np.testing.assert_allclose(best[[TERMINAL, AZIMUTH, DOPPLER]], row[[TERMINAL, AZIMUTH, DOPPLER]], atol=0.005)


def test_a_path_and_its_ground_bounce_are_found_as_a_pair():
    tables = problem_of(draw_trial(2), ris_aoa_rad=-2.2, max_elevation_rad=0.35).tables
    bs_row, rows = tables.space.first_bs_row, np.zeros((2, COLUMNS))
    rows[:, AZIMUTH], rows[:, ELEVATION] = -0.4, np.cos([0.1, 0.25])
    vector = over_half_slots(tables, bs_row, rows[0]) - 0.6j * over_half_slots(tables, bs_row, rows[1])
    found = directions.departures(tables, bs_row, rows[:1], vector[None], pairs=True)
    np.testing.assert_allclose(sorted(found[:, ELEVATION]), sorted(rows[:, ELEVATION]), atol=1e-3)
    np.testing.assert_allclose(found[:, AZIMUTH], -0.4, atol=1e-3)
