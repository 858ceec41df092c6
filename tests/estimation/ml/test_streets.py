"""`ml` with elevations, on the ray-traced drives."""

import numpy as np
import pytest

from reference import load_capture
from risflow import LinkSettings, Paths, make_estimator, simulate
from risflow.formats.path_table import read_path_table
from risflow.model.metrics import match_paths
from risflow.simulation.drive import Drive
from trials import Trial, draw_trial

STREET = {"ris_aoa_rad": -2.2, "max_elevation_rad": 0.35, "ris_aod_range_rad": (-np.pi, np.pi)}


def drive_trial(table, rng, subframe, link=None):
    link = link or LinkSettings(slot_period_s=125e-6).draw(rng)
    paths = Drive(table, link).paths(subframe)
    return Trial(link, paths, simulate(link, paths, 20, rng), 20)


@pytest.mark.parametrize(
    ("change", "status", "below_db"),
    [({}, "ok", -45), ({"max_elevation_rad": np.pi / 2}, "ok", -45), ({"ris_aoa_rad": None}, "ok", -45)],
    ids=str,
)
def test_the_street_capture(shared, change, status, below_db):
    data, link, truth = load_capture(shared / "captures/street.npz")
    record = make_estimator(**STREET | change).estimate(data["Y"], link)
    assert record.status == status
    assert Trial(link, truth, data["Y"], 20).nmse_db(record, pilot_band=True) < below_db


def test_the_planar_model_says_that_it_fails_on_a_street(shared):
    data, link, _ = load_capture(shared / "captures/street.npz")
    assert make_estimator(**STREET | {"max_elevation_rad": 0}).estimate(data["Y"], link).status == "poor_fit"


@pytest.mark.parametrize(("name", "below_db"), [("canyon", -35), ("etoile", -35), ("munich", -20)])
def test_one_subframe_at_a_time(shared, name, below_db):
    table, rng, found = read_path_table(shared / f"drives/{name}.csv"), np.random.default_rng(0), []
    for subframe in range(0, 1000, 70):
        trial = drive_trial(table, rng, subframe)
        record = make_estimator(**STREET).estimate(trial.y, trial.link)
        found.append(trial.nmse_db(record, pilot_band=True))
        assert record.status == "poor_fit" or found[-1] < -20
        assert max(abs(record.to_paths().gain), default=0) < 3 * max(abs(trial.paths.gain))
    assert np.median(found) < below_db


@pytest.mark.parametrize("name", ["canyon", "etoile", "munich"])
def test_tracked_through_births_and_deaths(shared, name):
    table, rng = read_path_table(shared / f"drives/{name}.csv"), np.random.default_rng(1)
    link, estimator = LinkSettings(slot_period_s=125e-6).draw(rng), make_estimator(track=True, **STREET)
    found, line_of_sight_ids = [], set()
    for subframe in range(0, 400, 4):
        trial = drive_trial(table, rng, subframe, link)
        record = estimator.estimate(trial.y, link, subframe=subframe)
        found.append(trial.nmse_db(record, pilot_band=True))
        assert record.status == "poor_fit" or found[-1] < -20
        if record.status == "ok":
            pairs = zip(*match_paths(link, trial.paths, record.to_paths()), strict=True)
            line_of_sight_ids |= {record.paths[own].id for true, own in pairs if trial.paths.ids[true] == 0}
    assert np.median(found) < -40
    assert len(line_of_sight_ids) == 1


def test_error_bars_with_elevation_are_the_bound():
    link, paths, _, _ = draw_trial(0, paths=3)
    paths = Paths(**vars(paths) | {"ris_aoa_rad": -2.2, "ris_elevation_rad": [0.1, 0.2, 0.3]})
    trial = Trial(link, paths, simulate(link, paths, 20, np.random.default_rng(0)), 20)
    record = make_estimator(**STREET).estimate(trial.y, link)
    variances = trial.bound(elevation=True, surveyed_ris_aoa=True).variances
    assert (len(record.paths), record.ris_aoa_rad, record.std.ris_aoa_rad) == (3, -2.2, None)
    for true, own in zip(*match_paths(link, paths, record.to_paths()), strict=True):
        for name in ("ris_elevation_rad", "ris_aod_rad", "gain"):
            assert getattr(record.paths[own].std, name) == pytest.approx(np.sqrt(variances[name][true]), rel=0.05)
        error = record.paths[own].ris_elevation_rad - paths.ris_elevation_rad[true]
        assert abs(error) < 4 * record.paths[own].std.ris_elevation_rad
