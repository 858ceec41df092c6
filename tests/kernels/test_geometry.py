"""The locator's fit, against plain least squares with every bounce point as an unknown."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares

from risflow.kernels.geometry import Prior, fit
from risflow.kernels.routes import DIRECT, KINDS, PLANE, POINT, STATES, WALL, Scene

STDS = np.array([1e-4, 3e-4, 5e-3, 2e-4, 2e-4])
NAMED = [DIRECT, POINT, POINT, PLANE, WALL]


def values_of(unknowns):
    """Azimuth, elevation, length, arrival and curvature. The last path's third unknown is the rise of its image."""
    (*place, clock, heading), points, rows = unknowns[:STATES], unknowns[STATES:].reshape(-1, 3), []
    for kind, point in zip(NAMED, [np.array(place), *points], strict=True):
        end = np.array(place)
        if kind == WALL:
            first, last = math.hypot(*point[:2]), math.dist(point[:2], end[:2])
            end[2], point = point[2], np.array([*point[:2], point[2] * first / (first + last)])
        length, source = np.linalg.norm(point) + math.dist(point, end), -end if kind == DIRECT else point - end
        cosine = source @ [math.cos(heading), math.sin(heading), 0] / np.linalg.norm(source)
        angles = math.atan2(point[1], point[0]), math.asin(point[2] / np.linalg.norm(point))
        rows.append([*angles, length + clock, cosine, 1 / (np.linalg.norm(point) if kind == POINT else length)])
    return np.array(rows)


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_and_its_covariance_are_those_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform([-30, 15, -4], [30, 30, -1], (4, 3))
    truth = np.array([*rng.uniform([10, 3, -4], [30, 8, -3]), *rng.uniform(-1, 1, 2), *points.ravel()])
    values = values_of(truth) + rng.normal(0, STDS, (len(NAMED), 5))
    twin = least_squares(lambda x: ((values_of(x) - values) / STDS).ravel(), truth, "3-point", xtol=1e-14, ftol=1e-14)
    covariance = np.linalg.inv(twin.jac.T @ twin.jac)[:STATES, :STATES]

    scene = Scene(values, np.tile(STDS, (5, 1)), np.zeros((5, KINDS)), np.zeros((5, 5)), 0.0, 20.0, False)
    states, prior = truth[None, :STATES].copy(), Prior(np.zeros(STATES), 1e-12 * np.eye(STATES))
    _, (information,), (found,) = fit(scene, prior, np.zeros(1), 8, True, states, np.array([NAMED]))
    stds = np.sqrt(covariance.diagonal())
    assert (states[0] - twin.x[:STATES]) / stds == pytest.approx(0, abs=0.05)
    assert (np.linalg.inv(information) - covariance) / np.outer(stds, stds) == pytest.approx(0, abs=0.02)
    assert found[1:4] == pytest.approx(twin.x[STATES:].reshape(-1, 3)[:3], abs=1e-3)
