import numpy as np
import pytest

from radio_jig import SMALL_LINK
from risflow.kernels.paper.ring import rings
from risflow.kernels.path_responses import products, ramps
from risflow.model import packed
from risflow.simulation.scenario import Scenario
from slow_link import ring_cascade


def joined(parts):
    return parts[0] + 1j * parts[1]


def test_ramps_are_complex_exponentials():
    steps = np.random.default_rng(0).uniform(-3, 3, 50)
    expected = np.exp(2j * np.pi * np.outer(steps, np.arange(2, 39)))
    np.testing.assert_allclose(joined(ramps(steps, 2, 37)), expected, atol=1e-12)


def test_rings_are_the_models():
    rows = packed.pack(Scenario().draw(SMALL_LINK, np.random.default_rng(0)))
    expected = 40 * ring_cascade(SMALL_LINK, packed.unpack(rows)).T
    np.testing.assert_allclose(joined(rings(rows, SMALL_LINK.ris_array.positions.T[:2].copy())), expected, atol=1e-12)


@pytest.mark.parametrize("conjugate", [False, True])
def test_products_are_matrix_products(conjugate):
    left, right = (np.random.default_rng(n).standard_normal((2, n, 19)) for n in (3, 5))
    expected = joined(left) @ (joined(right).conj() if conjugate else joined(right)).T
    np.testing.assert_allclose(products(left, right, conjugate), expected, atol=1e-12)
