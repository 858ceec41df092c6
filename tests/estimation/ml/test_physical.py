"""`ml` and the paper's methods on the physical link, and on any array. tools/accuracy measures with more trials."""

from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import InputError, LinkSettings, make_estimator, panel_positions, ring_positions, simulate
from risflow.model.metrics import match_paths
from risflow.simulation.motion import MovingPaths, MovingScenario
from trials import AT_SURVEY, CROOKED_LINK, CROOKED_SCENARIO, CROOKED_SETTINGS, SURVEY, Trial, draw_trial

PHYSICAL = {"physical": 1}
FRONT = {"ris_aoa_elevation_rad": 0.1, "max_elevation_rad": 0.6, "ris_aod_range_rad": (-3.1416, 0)}
PANEL = PHYSICAL | {"ris_positions_wavelengths": panel_positions(16, 16), "ris_bits": 1}
BEFORE_PANEL = {"ris_aoa_elevation_rad": 0.1, "ris_aod_range_rad": (-3.1, 0), "ris_elevation_range_rad": (-0.45, 0.2)}
ROUND_ENDS = dict.fromkeys(("bs_positions_wavelengths", "ms_positions_wavelengths"), ring_positions(24, 2.0))
OFFSET = {"doppler_range_hz": (-12000, 12000)}
# The link, the scenario and the settings.
CASES = {
    "ring": (PHYSICAL, AT_SURVEY, SURVEY),
    "no survey": (PHYSICAL, {}, {}),
    "offset": (PHYSICAL, AT_SURVEY | {"carrier_offset_hz": -9000}, SURVEY | OFFSET),
    "wide": (PHYSICAL | {"pilot_stride": 8}, AT_SURVEY | {"delay_range_s": (2e-8, 2.4e-7)}, SURVEY),
    "late pilots": (
        PHYSICAL | {"pilot_offset": 3001, "subcarriers": 4096, "scs_hz": 120e3, "slot_period_s": 125e-6},
        AT_SURVEY,
        SURVEY,
    ),
    "panel": (PANEL, AT_SURVEY | BEFORE_PANEL, SURVEY | FRONT),
    "one slot": (PHYSICAL | {"slots": 1}, AT_SURVEY | {"paths": 2}, SURVEY),
    "round ends": (PHYSICAL | ROUND_ENDS, AT_SURVEY, SURVEY),
    "crooked": (CROOKED_LINK, CROOKED_SCENARIO | {"paths": 2}, CROOKED_SETTINGS),
}


def known(settings):
    surveyed = "ris_aoa_rad" in settings
    return {
        "elevation": "max_elevation_rad" in settings,
        "surveyed_ris_aoa": surveyed,
        "surveyed_bs_distance": surveyed,
    }


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ring", SURVEY),
        ("ring", {}),
        ("wide", SURVEY),
        ("offset", SURVEY | OFFSET),
        ("panel", SURVEY | FRONT),
        ("panel", FRONT),
    ],
)
def test_captures_of_the_independent_simulator(shared, name, settings):
    data, link, truth = load_capture(shared / f"air/{name}.npz")
    record = make_estimator(**settings).estimate(data["Y"], link)
    # A flat RIS sees only the sum of both legs' cosines, so without a survey a faint path may make up for an alias.
    counts = (4, 5) if name == "panel" and "ris_aoa_rad" not in settings else (4,)
    assert (record.status, len(record.paths) in counts, len(record.bs_paths)) == ("ok", True, 1)
    assert Trial(link, truth, data["Y"], 20).nmse_db(record, pilot_band=True) < (
        -50 if "ris_aoa_rad" in settings else -45
    )
    assert record.noise_variance == pytest.approx(data["true_noise_variance"], rel=0.05)


@pytest.mark.parametrize("name", CASES)
def test_it_sits_on_the_bound_and_its_error_bars_cover(name):
    link, scenario, settings = CASES[name]
    estimator, gaps, covered = make_estimator(**settings), [], []
    for trial in (draw_trial(seed, link=link, **scenario) for seed in range(25)):
        record = estimator.estimate(trial.y, trial.link)
        gaps.append(trial.nmse_db(record, pilot_band=True) - trial.bound_db(pilot_band=True, **known(settings)))
        for true, own in zip(*match_paths(trial.link, trial.paths, record.to_paths()), strict=True):
            path = record.paths[own]
            for unknown in ("ris_aod_rad", "ris_elevation_rad", "ris_curvature_per_m", "delay_s", "doppler_hz"):
                if (std := getattr(path.std, unknown)) is not None:
                    covered.append(abs(getattr(path, unknown) - getattr(trial.paths, unknown)[true]) < 1.96 * std)
    assert np.median(gaps) < 1.5
    assert max(gaps) < 15
    assert 0.91 < np.mean(covered) < 0.985


@pytest.mark.parametrize("name", ["ring", "no survey", "offset", "panel"])
def test_tracking_beats_one_subframe_and_keeps_its_ids(name):
    link, scenario, settings = CASES[name]
    rng = np.random.default_rng(0)
    link, estimator = LinkSettings(**link).draw(rng), make_estimator(track=True, **settings)
    motion, gains_db, ids = MovingPaths(link, MovingScenario(**scenario), 1), [], set()
    for subframe in range(40):
        trial = Trial(link, paths := motion.paths(subframe), simulate(link, paths, 10, rng), 10)
        record = estimator.estimate(trial.y, link, subframe=subframe)
        ids |= {path.id for path in record.paths}
        assert record.status == "ok"
        if subframe > 30:
            gains_db.append(trial.bound_db(pilot_band=True, **known(settings)) - trial.nmse_db(record, pilot_band=True))
    assert len(ids) == 4
    assert np.median(gains_db) > 2


@pytest.mark.parametrize("method", ["4dstdce", "dlr4dtd", "cp-als-qr"])
@pytest.mark.parametrize("name", ["ring", "no survey", "offset", "panel"])
def test_the_papers_methods_extract_with_the_physical_responses(method, name):
    link, scenario, settings = CASES[name]
    trials = [draw_trial(seed, link=link, **scenario) for seed in range(7)]
    records = [make_estimator(method, paths=4, **settings).estimate(trial.y, trial.link) for trial in trials]
    errors_db = [trial.nmse_db(record, pilot_band=True) for trial, record in zip(trials, records, strict=True)]
    assert np.median(errors_db) < (-35 if name == "ring" else -30)
    assert all(record.status != "ok" or error_db < -15 for record, error_db in zip(records, errors_db, strict=True))
    assert len(records[0].bs_paths) == 1


def test_the_model_can_be_chosen_without_changing_the_link():
    trial = draw_trial(0, link=PHYSICAL, **AT_SURVEY)
    idealised = replace(trial.link, physical=0)
    assert make_estimator(**SURVEY).estimate(trial.y, idealised).status == "poor_fit"
    assert trial.nmse_db(make_estimator(physical=1, **SURVEY).estimate(trial.y, idealised), pilot_band=True) < -48


@pytest.mark.parametrize("method", ["ml", "4dstdce"])
@pytest.mark.parametrize(
    ("link", "settings", "message"),
    [
        (
            {"ris_positions_wavelengths": 100 * panel_positions(16, 16)},
            {"max_elevation_rad": 1.5},
            "ris_positions_wavelengths: the search grid",
        ),
        ({}, {"min_distance_m": 1e-3, "max_elevation_rad": 1}, "search grid .* min_distance_m"),
        ({}, {"doppler_range_hz": (-1e9, 1e9)}, "doppler_range_hz: even the symbols alias"),
    ],
)
def test_a_search_past_the_limit_is_refused(method, link, settings, message):
    with pytest.raises(InputError, match=message):
        make_estimator(method, **settings).check(LinkSettings(physical=1, **link).draw(np.random.default_rng(0)))
