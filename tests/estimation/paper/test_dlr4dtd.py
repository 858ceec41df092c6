import numpy as np
import pytest

from paper_jig import cp_tensor, draw, noise, relative_gap, slow_hooi, slow_stdce, vandermonde_tensor
from risflow import cascade_nmse, make_estimator
from risflow.estimation.paper.hooi import Hooi


def test_hooi_reaches_the_tucker_approximation():
    tensor = vandermonde_tensor(0, 3.0)
    out = np.empty_like(tensor)
    Hooi(tensor, 3).approximate(tensor, 10, out)
    assert relative_gap(out, slow_hooi(tensor, 3)) < 1e-4


def test_hooi_needs_one_sweep_for_other_gains_along_its_bases():
    a, b, c, d = (noise(seed, size, 3) for seed, size in enumerate((3, 6, 9, 7)))
    before, tensor = (cp_tensor(a * gains, b, c, d).astype(np.complex64) for gains in (1, np.array([1j, -1, 0.5])))
    tensor += 0.1 * noise(4, *tensor.shape)
    out = np.empty_like(tensor)
    Hooi(before, 3).approximate(tensor, 1, out, is_new=True)
    assert relative_gap(out, slow_hooi(tensor, 3)) < 1e-3


@pytest.mark.parametrize("mu1", [0.01, 1.0])
def test_the_iterations_are_those_of_algorithm_2(mu1):
    y, gamma = vandermonde_tensor(0, 1.0), 1.5
    r = multiplier = np.zeros(y.shape)
    history = []
    for _ in range(4):
        z = slow_hooi((2 * y + gamma * r - multiplier) / (2 + gamma), 3)
        r = slow_stdce((2 * mu1 * y + gamma * z + multiplier) / (2 * mu1 + gamma), 3, 4)
        multiplier = multiplier + gamma * (z - r)
        history.append((relative_gap(z, y) ** 2 + mu1 * relative_gap(r, y) ** 2) / (1 + mu1))
    estimator = make_estimator("dlr4dtd", paths=3, mu1=mu1, mu2=1e9, max_iterations=4, tolerance=0, hooi_sweeps=5)
    factors, _ = estimator.decompose(y, draw(0)[0])
    assert relative_gap(cp_tensor(*factors), r) < 1e-3
    assert estimator.objective_history == pytest.approx(history, rel=1e-3)


def test_the_objective_falls_to_the_noise_in_a_few_iterations():
    link, _, y = draw(0, 10.0)
    estimator = make_estimator("dlr4dtd", paths=4)
    estimator.estimate(y, link)
    history = estimator.objective_history
    assert len(history) < 10
    assert list(history) == sorted(history, reverse=True)
    assert history[-1] == pytest.approx(1 / 11, rel=0.2)


def test_the_sparse_term_takes_impulses_that_spoil_4dstdce():
    gains = []
    for seed in range(5):
        link, paths, y = draw(seed)
        y += (np.random.default_rng(seed).random(y.shape) < 0.005) * noise(seed, *y.shape) * 10 * y.std()
        plain, robust = (make_estimator(method, paths=4).estimate(y, link) for method in ("4dstdce", "dlr4dtd"))
        gains.append(cascade_nmse(link, paths, plain.to_paths()) / cascade_nmse(link, paths, robust.to_paths()))
    assert np.median(gains) > 10
