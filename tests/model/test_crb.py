from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import cramer_rao_bound, pilot_tensor
from trials import CROOKED_LINK, CROOKED_SCENARIO, ODD_LINK, draw_trial

STEPS = {"delay_s": 1e-12, "doppler_hz": 1e-2, "ris_curvature_per_m": 1e-4, "bs_curvature_per_m": 1e-4}


def moved(paths, kind, index, sign):
    if kind.startswith("bs_echoes."):
        return replace(paths, bs_echoes=moved(paths.bs_echoes, kind.partition(".")[2], index, sign))
    name = "gain" if kind.startswith("gain") else kind
    values = np.array(getattr(paths, name), ndmin=1)
    values[index] += sign * STEPS.get(kind, 1e-6) * (1j if kind == "gain_im" else 1)
    return replace(paths, **{name: values if np.ndim(getattr(paths, name)) else values[0]})


@pytest.mark.parametrize(
    ("link", "scenario", "options", "count"),
    [
        ({**ODD_LINK, "pilot_stride": 2}, {}, {}, 20),
        (ODD_LINK, {"ris_elevation_range_rad": (0.1, 0.4)}, {"elevation": True, "surveyed_ris_aoa": True}, 22),
        (CROOKED_LINK, CROOKED_SCENARIO | {"bs_echoes": 1}, {"elevation": True}, 34),
        ({**ODD_LINK, "physical": 1}, {}, {"surveyed_ris_aoa": True, "surveyed_bs_distance": True}, 22),
    ],
)
def test_bound_is_the_inverse_fisher_matrix_of_finite_differences(link, scenario, options, count):
    link, paths, _, _ = draw_trial(4, link=link, paths=3, **scenario)
    bound = cramer_rao_bound(link, paths, 2e-3, **options)
    assert len(bound.labels) == count
    white = np.linalg.inv(np.linalg.cholesky(link.combiner.T @ link.combiner.conj()))
    columns = []
    for at, kind in enumerate(bound.labels):
        up, down = (pilot_tensor(link, moved(paths, kind, bound.labels[:at].count(kind), sign)) for sign in (1, -1))
        columns.append((white @ (up - down).reshape(link.symbols, link.streams, -1)).ravel() / 2)
    jacobian = np.column_stack(columns)
    steps = np.array([STEPS.get(kind.rpartition(".")[2], 1e-6) for kind in bound.labels])
    expected = np.diag(np.linalg.inv(2 / 2e-3 * (jacobian.conj().T @ jacobian).real)) * steps**2
    np.testing.assert_allclose(np.diag(bound.covariance), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["snr20", "snr-10", "parked"])
def test_bound_equals_that_of_the_independent_simulator(shared, name):
    data, link, paths = load_capture(shared / f"captures/{name}.npz")
    variances = cramer_rao_bound(link, paths, data["true_noise_variance"].item()).variances
    assert len(variances) == 7
    for kind, values in variances.items():
        np.testing.assert_allclose(values, data[f"crb_{kind}"].ravel(), rtol=1e-3)


def test_what_the_tensor_says_nothing_of_has_a_vast_variance():
    trial = draw_trial(5, link={"slots": 1})
    assert (trial.bound().variances["doppler_hz"] > trial.link.doppler_limit_hz**2).all()
