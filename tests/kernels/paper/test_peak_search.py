import numpy as np
import pytest
from scipy.special import jv

from paper_jig import draw, noise, relative_gap
from risflow.estimation.paper import peaks
from risflow.estimation.paper.peaks import BeamSearch, Grid, ToneSearch
from risflow.estimation.paper.ring_search import ring_modes
from risflow.kernels.paper import peak_search
from slow_link import ring_cascade


@pytest.mark.parametrize("x", [0.0, 1e-3, 1.0, -17.5, 251.3, 3000.0])
def test_bessel_series_holds_every_term_above_the_tolerance(x):
    table = np.zeros((1, int(abs(x)) + 200))
    peak_search.bessel_table(np.array([x]), 1e-6, table)
    np.testing.assert_allclose(table[0], jv(np.arange(table.shape[1]), x), atol=1e-6)


@pytest.mark.parametrize(("incoming", "outgoing"), [(-2.2, -0.7), (-1.58, -1.57), (-3.14, 0.0)])
def test_the_jacobi_anger_expansion_gives_the_ring_response(incoming, outgoing):
    ranges = {"ris_aoa_range_rad": (incoming, incoming), "ris_aod_range_rad": (outgoing, outgoing)}
    link, paths, _ = draw(0, paths=1, **ranges)
    modes = ring_modes(link.ris_patterns, peak_search.jacobi_anger_order(80 * np.pi, 1e-6))
    wave = 40 * np.pi * (np.exp(1j * incoming) + np.exp(1j * outgoing))
    scratch, out = (np.empty((3, modes.shape[2])), np.empty((2, modes.shape[2]), np.float32)), np.empty(16)
    peak_search.evaluate_response(modes, np.array([wave.real, wave.imag]), 1e-6, *scratch, out)
    expected = link.ris_patterns.T @ ring_cascade(link, paths)[:, 0] * link.ris_cells
    assert relative_gap(out[:8] + 1j * out[8:], expected) < 1e-5


def best_of_a_dense_grid(harmonics, target, bounds):
    omegas = np.linspace(*bounds, 20001)
    responses = harmonics @ np.exp(1j * np.outer(np.arange(harmonics.shape[1]), omegas))
    return omegas[np.argmax(abs(target.conj() @ responses) / np.linalg.norm(responses, axis=0))]


@pytest.mark.parametrize("bounds", [(-np.pi, np.pi), (0.5, 1.5)])
def test_both_stages_find_what_a_dense_grid_finds(bounds):
    harmonics, targets = noise(0, 4, 12), noise(1, 12, 4)
    targets /= np.linalg.norm(targets, axis=1, keepdims=True)
    beams, tones = BeamSearch(harmonics, Grid(bounds, 16 * 12, 0.05, 8)), ToneSearch(4, bounds, 8)
    for search, matrix, step in ((beams, harmonics, 0.025), (tones, np.eye(4), 0.4)):
        expected = [best_of_a_dense_grid(matrix, target, bounds) for target in targets]
        np.testing.assert_allclose(search.each(targets), expected, atol=0.05 * step)


@pytest.mark.parametrize(("shift", "on_the_grid"), [(0.004, False), (1.0, True)])
def test_a_warm_search_finds_the_same_and_needs_the_grid_only_after_a_jump(shift, on_the_grid, monkeypatch):
    def responses(omegas):
        rows = np.exp(1j * np.outer(omegas, np.arange(12))) @ harmonics.T + 0.01 * noise(1, 3, 8)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    harmonics, omegas, bounds, calls = noise(0, 8, 12), np.array([-2.0, 0.1, 1.5]), (-np.pi, np.pi), []
    search = BeamSearch(harmonics, Grid(bounds, 16 * 12, 0.05, 8))
    search.each(responses(omegas))
    monkeypatch.setattr(peaks, "climb", lambda *arguments: calls.append(1) or peak_search.climb(*arguments))
    targets = responses(omegas[::-1] + shift)
    expected = [best_of_a_dense_grid(harmonics, target, bounds) for target in targets]
    np.testing.assert_allclose(search.each(targets, warm=True), expected, atol=3e-4)
    assert bool(calls) == on_the_grid
