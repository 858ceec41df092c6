"""What every estimator does around its fit, seen through one that a user might write."""

from dataclasses import replace

import numpy as np
import pytest

from risflow import (
    Estimator,
    EstimatorSettings,
    InputError,
    LinkSettings,
    Scenario,
    make_estimator,
    noise_variance_at,
    pilot_tensor,
    simulate,
)
from risflow.estimation.settings import cosine_bounds
from trials import ODD_LINK, draw_trial

TRIAL = draw_trial(0, link=ODD_LINK, paths=2)


class GainsOnly(Estimator):
    """Knows the geometry that `options.shift_s` spoils, and fits the gains."""

    def fit(self, y, link):
        paths = replace(TRIAL.paths, delay_s=TRIAL.paths.delay_s + self.settings.options.get("shift_s", 0), gain=[1, 1])
        basis = np.column_stack([pilot_tensor(link, paths.take([n])).ravel() for n in range(2)])
        return replace(paths, gain=np.linalg.lstsq(basis, y.ravel())[0])


def test_a_users_fit_becomes_a_whole_record():
    record = GainsOnly().estimate(TRIAL.y, TRIAL.link, subframe=3)
    assert (record.method, record.status, record.subframe) == ("GainsOnly", "ok", 3)
    assert record.time_s == pytest.approx(3 * 5 * 28 / 480e3)
    assert record.snr_db == pytest.approx(20, abs=0.5)
    assert record.paths[0].std.delay_s is None


@pytest.mark.parametrize(("shift_s", "status"), [(5e-9, "ok"), (15e-9, "ok"), (30e-9, "poor_fit"), (80e-9, "poor_fit")])
def test_a_wrong_fit_knows_its_error_and_is_not_ok_past_the_tolerance(shift_s, status):
    record = GainsOnly(EstimatorSettings(options={"shift_s": shift_s})).estimate(TRIAL.y, TRIAL.link)
    assert record.status == status
    assert record.expected_error_db == pytest.approx(TRIAL.nmse_db(record, pilot_band=True), abs=2)


@pytest.mark.parametrize(("lost_slots", "status"), [(1, "ok"), (3, "invalid")])
def test_holes_are_filled_up_to_a_half(lost_slots, status):
    missing = np.arange(5) < lost_slots
    record = GainsOnly().estimate(np.where(missing, np.nan, TRIAL.y), TRIAL.link, missing=missing)
    assert record.status == status
    assert status != "ok" or TRIAL.nmse_db(record) < -45


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "dlr4td"}, "did you mean 'dlr4dtd'"),
        ({"method": "json:JSONDecoder"}, "not a subclass of risflow.Estimator"),
        ({"method": "cp-als-qr", "track": True}, "cannot track"),
        ({"pahts": 3}, "paths"),
        ({"ris_aod_range_rad": [0, 90]}, "angles are in radians"),
        ({"delay_range_s": [1, 0]}, "low below high"),
    ],
    ids=str,
)
def test_bad_settings_say_why(settings, message):
    with pytest.raises(InputError, match=message):
        make_estimator(**settings)


def test_a_tensor_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"expected shape \(12, 7, 9, 5\)"):
        GainsOnly().estimate(TRIAL.y.T, TRIAL.link)


def test_cosine_bounds_equal_a_dense_search():
    for low, span in np.random.default_rng(0).uniform([-7, 0], [7, 2 * np.pi], (50, 2)):
        cosines = np.cos(np.linspace(low, low + span, 5000))
        assert cosine_bounds((low, low + span)) == pytest.approx((cosines.min(), cosines.max()), abs=1e-5)


@pytest.mark.filterwarnings("ignore::risflow.InputWarning")
@pytest.mark.parametrize("physical", [0, 1])
@pytest.mark.parametrize("method", ["ml", "4dstdce"])
@pytest.mark.parametrize("lost", [np.s_[:, 1], np.s_[:, :, 2:4], np.s_[3]], ids=["stream", "patterns", "symbol"])
def test_lost_rows_do_not_bias_the_noise(lost, method, physical):
    rng = np.random.default_rng(0)
    link = LinkSettings(physical=physical, slot_period_s=125e-6).draw(rng)
    paths = Scenario(paths=2, ris_aoa_range_rad=(-2.2, -2.2)).draw(link, rng)
    missing = np.zeros((link.symbols, link.streams, link.half_slots, link.pilots, link.slots), bool)
    missing[lost] = True
    estimator = make_estimator(method, ris_aoa_rad=-2.2)
    record = estimator.estimate(simulate(link, paths, 10, rng), link, missing=missing.reshape(link.tensor_shape))
    assert record.noise_variance == pytest.approx(noise_variance_at(link, paths, 10), rel=0.06)


def test_the_ranges_follow_a_link_that_has_a_clock_of_its_own():
    rng, estimator = np.random.default_rng(0), make_estimator(paths=1)
    link = LinkSettings().draw(rng)
    paths = replace(Scenario(paths=1).draw(link, rng), delay_s=np.array([-1e-7]))
    estimator.check(link)
    record = estimator.estimate(simulate(link, paths, 20, rng), replace(link, relative=True))
    assert record.paths[0].delay_s == pytest.approx(-1e-7, abs=1e-9)
