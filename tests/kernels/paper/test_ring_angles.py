import numpy as np
import pytest

from paper_jig import draw, noise
from risflow.estimation.paper import ring_search
from risflow.estimation.paper.ring_search import ArcSearch, PlaneSearch, _PolarGrid, ring_modes
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.paper.ring_angles import nearest_within, over_plane, part_waves
from risflow.model.paths import wrap_angle
from slow_link import ring_cascade


def test_nearest_within_goes_round_the_circle():
    assert nearest_within(-3.0, 3.0, 4.0) == pytest.approx((2 * np.pi - 3, 0))
    assert nearest_within(3.0, -3.0, -1.0) == pytest.approx((-3, 2 * np.pi - 6))


@pytest.mark.parametrize("size", [2, 5])
def test_over_plane(size):
    table, target = np.random.default_rng(0).integers(-127, 128, (size, 2, 2500), np.int8), noise(1, size)
    np.testing.assert_allclose(
        over_plane(table, target)[0, 0], target @ (table[:, 0] - 1j * table[:, 1]) / 127, atol=1e-5
    )


@pytest.mark.parametrize("kept_points", [0, 10**6])
def test_the_polar_table_holds_the_sums_over_the_cells(kept_points, monkeypatch):
    monkeypatch.setattr(ring_search, "_KEPT_POINTS", kept_points)
    grid, patterns = _PolarGrid(30.0, (-3.0, -1.6), (-1.5, 0.0)), noise(2, 64, 5)
    table = grid.table(ring_modes(patterns, 90, grid.origin_rad))
    cells_rad = 2 * np.pi * np.arange(64) / 64 - grid.origin_rad
    sums = np.exp(1j * grid.points @ [np.cos(cells_rad), np.sin(cells_rad)]) @ patterns
    wanted = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    np.testing.assert_allclose((table[:, 0] + 1j * table[:, 1]).T / 127, wanted, atol=0.04)


def test_part_waves_trusts_the_paths_that_match_best():
    outgoing = np.array([-1.2, -0.4, -0.1])
    waves = np.exp(1j * np.array([-2.2, -2.2, -2.21])) + np.exp(1j * outgoing)
    incoming, found = part_waves(waves, np.array([1 - 1e-8, 1 - 1e-8, 0.9]), -2.203, (-3.0, -1.6), (-1.6, 0.0))
    assert incoming == pytest.approx(-2.2, abs=1e-6)
    assert found[:2] == pytest.approx(outgoing[:2], abs=1e-6)


@pytest.mark.parametrize("surveyed", [False, True])
@pytest.mark.parametrize(
    "ranges",
    [
        {},
        {"ris_aod_range_rad": (-np.pi, np.pi)},
        {"ris_aoa_range_rad": (0.2, 1.0), "ris_aod_range_rad": (2.0, 4.5)},
        {"ris_aoa_range_rad": (-np.pi, np.pi), "ris_aod_range_rad": (-np.pi, np.pi)},
    ],
)
def test_the_searches_recover_the_angles_of_exact_columns(ranges, surveyed):
    for seed in range(5):
        link, paths, _ = draw(seed, link={"ris_radius_wavelengths": 8.0, "pilots": 2}, **ranges)
        settings, columns = EstimatorSettings(**ranges), (link.ris_patterns.T @ ring_cascade(link, paths)).T.copy()
        search = ArcSearch(link, settings, paths.ris_aoa_rad) if surveyed else PlaneSearch(link, settings)
        incoming, outgoing = search.angles(columns / np.linalg.norm(columns, axis=1, keepdims=True), np.ones(4))
        assert wrap_angle(np.append(outgoing - paths.ris_aod_rad, incoming - paths.ris_aoa_rad)) == pytest.approx(
            0, abs=1e-5
        )
