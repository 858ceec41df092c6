"""Rician and CDL legs against the standard's figures, the textbook's, and draws made elsewhere."""

import numpy as np
import pytest
from scipy.special import j0

from risflow import InputError, LinkSettings, Scenario
from risflow.formats.path_table import read_path_table
from risflow.inputs.parameters import convert
from risflow.model import packed
from risflow.model.arrays import Shape
from risflow.runtime.graph.spec import shipped_flowgraphs
from risflow.simulation.channel_settings import ChannelSettings
from risflow.studies.job import make_point
from risflow.studies.study import load_study

PANEL = Shape(shape="panel", columns=4, rows=4)
RING = Shape(shape="ring", elements=8, radius_wavelengths=0.6)
# These arrays keep the sign of an elevation, and the side of an azimuth.
ARRAYS = {"ris_positions_wavelengths": PANEL, "bs_positions_wavelengths": RING, "ms_positions_wavelengths": RING}
LINK = LinkSettings(**ARRAYS).draw(np.random.default_rng(0))
LINES = LinkSettings(physical=1).draw(np.random.default_rng(0))
CDL = [f"cdl-{letter}" for letter in "abcde"]
MAX_DOPPLER_HZ = 80 / 3.6 / LINK.wavelength_m


def draws(count, link=LINK, **settings):
    scenario, rng = convert(settings, Scenario), np.random.default_rng(0)
    return [scenario.draw(link, rng) for _ in range(count)]


def both_legs(**fading):
    return draws(1, fading=fading)[0], draws(1, bs_fading=fading)[0].bs_paths


def delay_spread_s(leg):
    power = np.abs(leg.gain) ** 2
    return np.sqrt(np.average((leg.delay_s - np.average(leg.delay_s, weights=power)) ** 2, weights=power))


def angular_spread_rad(angle_rad, gain):
    """TR 38.901, Annex A."""
    return np.sqrt(-2 * np.log(np.abs(np.average(np.exp(1j * angle_rad), weights=np.abs(gain) ** 2))))


def k_factor_db(gain):
    return 10 * np.log10(np.abs(gain[0]) ** 2 / np.sum(np.abs(gain[1:]) ** 2))


@pytest.mark.parametrize(("model", "rays"), list(zip(CDL, (460, 460, 480, 261, 281), strict=True)))
def test_a_cdl_has_its_rays_and_the_delay_spread_that_was_asked_for(model, rays):
    for leg in both_legs(model=model, delay_spread_s=30e-9):
        assert (len(leg), delay_spread_s(leg)) == (rays, pytest.approx(30e-9, rel=0.02))


@pytest.mark.parametrize(("model", "first_cluster_db"), [("cdl-d", 13.3), ("cdl-e", 22.0)])
def test_a_cdl_has_the_standards_k_factor_or_the_one_that_was_asked_for(model, first_cluster_db):
    for leg in both_legs(model=model):
        assert k_factor_db(leg.gain[leg.delay_s == leg.delay_s.min()]) == pytest.approx(first_cluster_db, abs=0.2)
    for leg in both_legs(model=model, k_factor_db=20):
        assert k_factor_db(leg.gain) == pytest.approx(20, abs=0.2)
        assert delay_spread_s(leg) == pytest.approx(100e-9, rel=0.02)


@pytest.mark.parametrize("cluster_rays", [20, 5])
@pytest.mark.parametrize("model", ["cdl-a", "cdl-d"])
def test_angular_spreads_are_those_of_public_draws(shared, model, cluster_rays):
    if not (path := shared / "public/cdl" / f"{model.upper()}.csv").exists():
        pytest.skip("the public CDL draws are not beside this checkout")
    theirs = np.genfromtxt(path, delimiter=",", names=True)
    vehicle, bs = both_legs(model=model, cluster_rays=cluster_rays)
    for column, leg, name in (
        *(("aod_az_rad", vehicle, "ris_aod_rad"), ("aoa_az_rad", vehicle, "ms_aoa_rad")),
        *(("aod_az_rad", bs, "bs_aod_rad"), ("aoa_az_rad", bs, "ris_aoa_rad")),
        *(("aod_zenith_rad", vehicle, "ris_elevation_rad"), ("aoa_zenith_rad", bs, "ris_elevation_rad")),
    ):
        wanted_rad = angular_spread_rad(theirs[column], theirs["gain_re"] + 1j * theirs["gain_im"])
        assert angular_spread_rad(getattr(leg, name), leg.gain) == pytest.approx(wanted_rad, rel=0.1), (column, name)


def test_a_cdl_is_turned_into_the_ranges_and_its_dopplers_are_those_of_one_velocity():
    drawn = draws(20, fading={"model": "cdl-b"}, ris_aod_range_rad=[1, 2])
    means_rad = [np.angle(np.abs(each.gain) ** 2 @ np.exp(1j * each.ris_aod_rad)) for each in drawn]
    assert 1 < min(means_rad) < 1.3 < 1.7 < max(means_rad) < 2
    (paths,) = draws(1, fading={"model": "rician"})
    arrivals = np.column_stack([np.cos(paths.ms_aoa_rad), np.sin(paths.ms_aoa_rad)])
    velocity_hz, residual, *_ = np.linalg.lstsq(arrivals, paths.doppler_hz)
    assert (np.linalg.norm(velocity_hz), residual[0]) == pytest.approx((MAX_DOPPLER_HZ, 0), abs=1e-6)


@pytest.mark.parametrize("leg", ["fading", "bs_fading"])
def test_the_envelope_of_a_rician_leg_has_its_k_factor_and_unit_power(leg):
    scenario, rng = (
        convert({leg: {"model": "rician", "k_factor_db": 6, "rays": 10}}, Scenario),
        np.random.default_rng(0),
    )
    legs = (scenario.draw(LINK, rng) if leg == "fading" else scenario.bs_rays(LINK, 1, 1, rng) for _ in range(4000))
    power = np.abs([each.gain.sum() for each in legs]) ** 2
    steady = np.sqrt(power.mean() ** 2 - power.var())  # the method of moments
    assert 10 * np.log10(steady / (power.mean() - steady)) == pytest.approx(6, abs=0.4)
    assert power.mean() == pytest.approx(1, abs=0.03)


def test_isotropic_rays_have_the_textbooks_correlation_and_level_ones_clarkes():
    rayleigh = {"model": "rician", "k_factor_db": -np.inf, "rays": 4096}
    lags, flat = np.arange(1, 5) / 4, rayleigh | {"isotropic": True, "delay_spread_s": 0}

    def correlation(cosines):
        return np.exp(2j * np.pi * np.outer(lags, cosines)).mean(axis=1)

    for leg, azimuth in zip(both_legs(**flat), ("ris_aod_rad", "ris_aoa_rad"), strict=True):
        assert (len(leg), np.ptp(leg.delay_s)) == (4096, 0)
        for cosines in np.sin(leg.ris_elevation_rad), np.cos(leg.ris_elevation_rad) * np.cos(getattr(leg, azimuth)):
            np.testing.assert_allclose(correlation(cosines), np.sinc(2 * lags), atol=0.05)
    (level,) = draws(1, fading=rayleigh, ms_aoa_range_rad=[-np.pi, np.pi])
    np.testing.assert_allclose(correlation(level.doppler_hz / MAX_DOPPLER_HZ), j0(2 * np.pi * lags), atol=0.05)


def channel(seed=0, **settings):
    params = convert(settings, ChannelSettings)
    if params.table:
        return params.drive(read_path_table(shipped_flowgraphs()["street"].parent / params.table), LINES, 1)
    return params.moving_paths(LINES, seed, 1)


def test_in_a_stream_the_phase_runs_on_and_the_profile_stays():
    motion = channel(fading={"model": "cdl-d"}, bs_fading={"model": "rician", "rays": 3}, carrier_offset_hz=50)
    for subframe in (*range(40), 10**6):
        ahead = packed.advance(motion.rows(subframe), LINES.subframe_period_s)
        np.testing.assert_allclose(motion.rows(subframe + 1), ahead, atol=1e-7)
    assert delay_spread_s(motion.paths(10**6)) == pytest.approx(100e-9, rel=0.02)


def test_vehicles_share_a_fading_bs_leg_whose_line_of_sight_is_the_surveyed_one():
    leg = {"bs_fading": {"model": "cdl-e"}, "bs_aod_rad": 0.4, "ris_aoa_rad": -2.0}
    vehicles = channel(0, **leg), channel(1, paths=2, **leg), channel(table="drives/canyon.csv", **leg)
    for paths in (each.paths(5) for each in vehicles):
        assert (paths.bs_aod_rad, paths.ris_aoa_rad, paths.ris_aoa_elevation_rad) == pytest.approx((0.4, -2.0, 0))
        np.testing.assert_allclose(paths.bs_echoes.gain, vehicles[0].paths(0).bs_echoes.gain)


@pytest.mark.parametrize("fading", [{"model": "rician"}, {"model": "rician", "isotropic": True}, {"model": "cdl-c"}])
def test_a_study_tells_estimators_ranges_that_hold_the_rays(fading):
    study = load_study("snr", {"methods": ["ml"], "snr_db": 0, "scenario": {"fading": fading, "bs_fading": fading}})
    known = make_point(study.trial, study.table(0)).estimator
    assert (known.paths, known.max_bs_paths) == ("auto", 1)
    for paths in draws(5, LINES, fading=fading, bs_fading=fading):
        for leg, names in (paths, ("ris_aod", "ms_aoa")), (paths.bs_paths, ("bs_aod", "ris_aoa")):
            assert np.abs(leg.ris_elevation_rad).max() <= known.max_elevation_rad + 1e-9
            for name in names:
                low, high = getattr(known, f"{name}_range_rad")
                assert low <= getattr(leg, f"{name}_rad").min() < getattr(leg, f"{name}_rad").max() <= high


A = {"model": "cdl-a"}
PATH = {"ms_aoa_rad": 1, "ris_aod_rad": 1, "delay_s": 0, "doppler_hz": 0, "gain": [1, 0]}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fading": {"model": "cdl-f"}}, "fading.model: 'cdl-f' is not a valid value"),
        ({"fading": {"k_factor_db": 3}}, "fading.model: this key is required"),
        ({"fading": A | {"k_factor_db": 3}}, "k_factor_db: this has no effect on cdl-a"),
        ({"fading": A | {"rays": 3}}, "rays: this has no effect"),
        ({"fading": A, "paths": 2}, "paths: this has no effect beside fading"),
        ({"fading": A, "lifetime_s": 1}, "lifetime_s: this has no effect"),
        ({"fading": A, "start_paths": [PATH]}, "fading: this has no effect"),
        ({"fading": A, "table": "drives/canyon.csv"}, "fading: this has no effect"),
        ({"bs_fading": A, "bs_echoes": 2}, "bs_echoes: this has no effect"),
        ({"fading": A, "bs_fading": A}, "460 by 460 rays .* lower cluster_rays"),
    ],
)
def test_what_a_channel_cannot_play_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        channel(**settings)


def test_a_study_refuses_the_bound_and_a_table_beside_fading():
    with pytest.raises(InputError, match=r"crb .* beside fading"):
        load_study("snr", {"scenario.bs_fading.model": "cdl-a"})
    with pytest.raises(InputError, match=r"scenario\.fading: this has no effect beside channel\.table"):
        load_study("training", {"scenario.fading.model": "cdl-a"})
