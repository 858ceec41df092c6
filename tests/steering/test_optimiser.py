"""The optimiser against trying every pattern."""

import itertools

import numpy as np
import pytest

from risflow.kernels.patterns import Powers, climb
from risflow.model.steering import even_states
from risflow.steering.optimiser import ANY_PHASE, best_pattern, one_receiver, received
from room_jig import gaussian

ODD_STATES = np.array([0.1, 0.9 * np.exp(2.6j), 0.7j])


def mean_power(cells, background, variances, patterns):
    return np.mean(np.abs(patterns.T @ cells + background) ** 2, axis=1) + variances @ np.abs(patterns) ** 2


@pytest.mark.parametrize(
    ("count", "table"), [(16, even_states(1)), (8, even_states(2)), (10, ODD_STATES), (16, np.array([0, 1 + 0j]))]
)
@pytest.mark.parametrize("pilots", [1, 3, 12])
def test_it_is_within_a_tenth_of_a_db_of_every_pattern(count, table, pilots):
    every = np.array(list(itertools.product(table, repeat=count))).T
    for rng in map(np.random.default_rng, range(6)):
        channel = gaussian(rng, count, pilots), gaussian(rng, pilots) * rng.choice([0, 4]), rng.random(count)
        pattern = best_pattern(one_receiver(*channel), table)
        assert np.isin(pattern, table).all()
        assert mean_power(*channel, every).max() / mean_power(*channel, pattern[:, None]) < 10**0.01


def test_any_phase_on_one_pilot_puts_all_cells_in_phase_with_the_background():
    cells, background = gaussian(rng := np.random.default_rng(0), 64, 1), 8 * gaussian(rng, 1)
    powers = one_receiver(cells, background, np.zeros(64))
    reached = received(powers, best_pattern(powers, ANY_PHASE)[:, None]).item()
    assert reached == pytest.approx((np.abs(cells).sum() + abs(background[0])) ** 2, rel=2e-3)


@pytest.mark.parametrize("table", [even_states(1), ODD_STATES])
def test_the_kernel_ends_where_no_one_cell_raises_the_product_of_two_receivers(table):
    rng = np.random.default_rng(0)
    powers = Powers(gaussian(rng, 2, 20, 3), gaussian(rng, 2, 3), rng.random((2, 20)))
    start = rng.choice(table, 20)
    level = climb(powers, table, pattern := start.copy())

    def log_product(each):
        sums = np.einsum("n,vnr->vr", each, powers.cells) + powers.background
        return np.log(np.sum(np.abs(sums) ** 2, axis=1) + powers.variances @ np.abs(each) ** 2).sum()

    assert level == pytest.approx(log_product(pattern))
    assert level > log_product(start)
    for cell, state in itertools.product(range(20), table):
        assert log_product(np.where(np.arange(20) == cell, state, pattern)) < level + 1e-4
