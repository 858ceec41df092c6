"""The parts of `ml` for a drawn trial."""

import numpy as np

from risflow import EstimatorSettings
from risflow.estimation.ml import initialise, order
from risflow.estimation.ml.observation import Subframe, as_samples
from risflow.estimation.ml.refine import Effort, Problem
from risflow.estimation.search.space import Space
from risflow.estimation.search.tables import Tables
from trials import CROOKED_LINK, CROOKED_SCENARIO, CROOKED_SETTINGS, ODD_LINK, draw_trial

# The link, the scenario and the settings.
CASES = {
    "paper": (None, {}, {}),
    "odd": (ODD_LINK, {}, {}),
    "crooked": (CROOKED_LINK, CROOKED_SCENARIO, CROOKED_SETTINGS),
}


def problem_of(trial, **settings):
    tables = Tables(trial.link, Space(trial.link, EstimatorSettings(**settings)))
    subframe = Subframe(tables, as_samples(trial.y, trial.link))
    angle, doppler_hz = subframe.first_guesses[0]
    return Problem(subframe, [angle], doppler_hz)


def searched(problem):
    """The best fit that the search finds."""
    return order.best_of(initialise.starts(problem.subframe, Effort()))


def case(name, seed=10, snr_db=20.0):
    link, scenario, settings = CASES[name]
    trial = draw_trial(seed, snr_db, link=link, paths=2, **scenario)
    return trial, problem_of(trial, **settings)


def from_packs(data):
    """A reduced tensor as (channels padded, K, M)."""
    return (data[..., :8] + 1j * data[..., 8:]).transpose(0, 3, 2, 1).reshape(-1, data.shape[2], data.shape[1])


def from_table(table):
    """(points, length)."""
    return (table[..., :8] + 1j * table[..., 8:]).transpose(0, 2, 1).reshape(-1, table.shape[1])


def assert_close(actual, expected, share=2e-5):
    np.testing.assert_allclose(actual, expected, atol=share * np.abs(expected).max())
