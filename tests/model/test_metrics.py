from dataclasses import replace

import numpy as np
import pytest

from risflow import cascade_channel, cascade_nmse, parameter_errors
from trials import ODD_LINK, draw_trial


@pytest.mark.parametrize("pilot_band", [False, True])
def test_nmse_is_the_mean_over_the_channel_matrices(pilot_band):
    link, truth, _, _ = draw_trial(6, link={**ODD_LINK, "pilot_stride": 2}, paths=3)
    estimate = replace(truth, bs_aod_rad=truth.bs_aod_rad + 0.01, delay_s=truth.delay_s + 2e-9).take([2, 0])
    ratios = []
    for k in range(2, 19, 2) if pilot_band else range(1, 61):
        for m in range(1, 6):
            true, estimated = (cascade_channel(link, paths, k, m) for paths in (truth, estimate))
            ratios.append((np.linalg.norm(true - estimated) / np.linalg.norm(true)) ** 2)
    assert cascade_nmse(link, truth, estimate, pilot_band=pilot_band) == pytest.approx(np.mean(ratios))


def test_no_paths_give_an_nmse_of_one():
    link, truth, _, _ = draw_trial(7)
    assert cascade_nmse(link, truth, truth.take(np.zeros(4, bool))) == pytest.approx(1)


def test_errors_follow_the_truths_order_despite_one_grossly_wrong_angle():
    link, truth, _, _ = draw_trial(8)
    shifts_s = np.arange(1, 5) * 1e-9
    estimate = replace(truth, delay_s=truth.delay_s + shifts_s, ris_aod_rad=truth.ris_aod_rad + np.array([1, 0, 0, 0]))
    errors = parameter_errors(link, truth, estimate.take([3, 1, 0, 2]))
    np.testing.assert_allclose(errors["delay_s"], shifts_s)
    np.testing.assert_allclose(errors["ris_aod_rad"], [1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("name", ["bs_aod_rad", "ris_aoa_rad", "ms_aoa_rad", "ris_aod_rad"])
def test_the_error_of_any_azimuth_goes_the_short_way_round(name):
    link, paths, _, _ = draw_trial(0, link=ODD_LINK)
    turned = replace(paths, **{name: getattr(paths, name) - 2 * np.pi + 0.01})
    np.testing.assert_allclose(parameter_errors(link, paths, turned)[name], 0.01)
