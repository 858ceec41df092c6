"""Echoes on the BS's leg, and channels that the training cannot part."""

from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import InputWarning, LinkSettings, make_estimator, panel_positions, read_path_table, simulate
from risflow.errors import told
from risflow.estimation.ml.refine import Problem
from risflow.simulation.drive import Drive
from room_jig import LIGHT_MPS, gaussian
from trials import AT_SURVEY, SURVEY, Trial, draw_trial

pytestmark = pytest.mark.filterwarnings("ignore::risflow.InputWarning")

CROWD = {"paths": 12, "delay_range_s": (3.0e-7, 3.1e-7), "speed_kmh": 0}
STREET_CROWD = {"paths": 10, "delay_range_s": (2.8e-7, 3.2e-7), "speed_kmh": 5}


def with_echo(seed):
    return draw_trial(seed, link={"physical": 1}, bs_echoes=1, **AT_SURVEY)


def test_an_echo_from_the_bs_is_found_and_counted():
    estimator, errors_db, right = make_estimator(**SURVEY, max_bs_paths=3), [], []
    for trial in map(with_echo, range(30)):
        record, true = estimator.estimate(trial.y, trial.link), trial.paths.bs_echoes
        errors_db.append(trial.nmse_db(record, pilot_band=True))
        right.append(len(record.bs_paths) == 2 and abs(record.bs_paths[1].delay_s - true.delay_s[0]) < 1e-9)
        assert record.status != "ok" or errors_db[-1] < -15
    assert np.median(errors_db) < -50
    assert np.mean(right) >= 0.9


def test_no_echo_is_reported_where_there_is_none():
    estimator = make_estimator(**SURVEY, max_bs_paths=3)
    for trial in (draw_trial(seed, link={"physical": 1}, **AT_SURVEY) for seed in range(30)):
        assert len(estimator.estimate(trial.y, trial.link).bs_paths) == 1


def test_the_echo_of_the_independent_simulator(shared):
    data, link, truth = load_capture(shared / "air/bs-echo.npz")
    record = make_estimator(**SURVEY, max_bs_paths=3).estimate(data["Y"], link)
    assert Trial(link, truth, data["Y"], 20).nmse_db(record, pilot_band=True) < -50
    assert record.bs_paths[1].ris_aoa_rad == pytest.approx(truth.bs_echoes.ris_aoa_rad[0], abs=1e-3)
    assert make_estimator(**SURVEY).estimate(data["Y"], link).status == "poor_fit"


def test_an_echo_is_tracked():
    link, paths, _, _ = with_echo(0)
    paths, estimator = (
        replace(paths, doppler_hz=0 * paths.doppler_hz),
        make_estimator(**SURVEY, max_bs_paths=2, track=True),
    )
    records = [
        estimator.estimate(simulate(link, paths, 20, np.random.default_rng(n)), link, subframe=n) for n in range(20)
    ]
    assert {(each.status, len(each.bs_paths), len(each.paths)) for each in records} == {("ok", 2, 4)}
    assert records[-1].bs_paths[1].std.ris_aoa_rad < records[0].bs_paths[1].std.ris_aoa_rad / 2


@pytest.mark.parametrize(("streams", "patterns"), [(4, 8), (2, 16), (8, 4)])
def test_too_many_paths_in_a_bin_are_never_ok_and_wrong(streams, patterns):
    link = {"physical": 1, "streams": streams, "half_slots": patterns, "symbols": 9, "slot_period_s": 125e-6}
    reasons = []
    for trial in (draw_trial(seed, link=link, **CROWD, **AT_SURVEY) for seed in range(6)):
        record = make_estimator(**SURVEY, ris_aod_range_rad=(-1.6, 0)).estimate(trial.y, trial.link)
        assert record.status != "ok" or trial.nmse_db(record, pilot_band=True) < -15
        reasons.append(record.reason)
    assert reasons.count("thin_training") >= 4


@pytest.fixture
def refinements(monkeypatch):
    """The number of paths in each one."""
    sizes, refine_in = [], Problem.refine_in

    def counted(problem, model, plan, start, *rest):
        sizes.append(len(start.gains))
        return refine_in(problem, model, plan, start, *rest)

    monkeypatch.setattr(Problem, "refine_in", counted)
    return sizes


def test_a_search_ends_where_the_patterns_can_part_no_more_paths(refinements):
    """Ten paths arrive in one bin and one beam, and eight patterns have values for three."""
    alike = CROWD | {"paths": 10, "ms_aoa_range_rad": (1.0, 1.001)}
    for trial in (draw_trial(seed, link={"physical": 1}, **alike, **AT_SURVEY) for seed in range(4)):
        estimator = make_estimator(**SURVEY, ris_aod_range_rad=(-1.6, 0), max_elevation_rad=0.3)
        assert estimator.estimate(trial.y, trial.link).status == "poor_fit"
    assert max(refinements) <= 8


def test_diffuse_rays_around_the_paths_are_not_chased_one_by_one(shared, refinements):
    data, link, truth = load_capture(shared / "air/diffuse.npz")
    record = make_estimator(**SURVEY).estimate(data["Y"], link)
    assert Trial(link, truth, data["Y"], 20).nmse_db(record, pilot_band=True) < -12
    assert max(refinements) <= 8


def test_more_patterns_part_them_and_the_user_is_told_so():
    told.clear()
    thin, full = (
        draw_trial(0, link={"physical": 1, "half_slots": patterns, "symbols": 56 // patterns}, **CROWD, **AT_SURVEY)
        for patterns in (8, 28)
    )
    with pytest.warns(InputWarning, match="training is too thin.*more patterns"):
        make_estimator(**SURVEY).estimate(thin.y, thin.link)
    record = make_estimator(**SURVEY, ris_aod_range_rad=(-1.6, 0)).estimate(full.y, full.link)
    assert (record.status, full.nmse_db(record, pilot_band=True) < -35) == ("ok", True)


def test_new_patterns_in_every_subframe_let_a_tracker_part_them():
    settings, rng, last_db = LinkSettings(physical=1), np.random.default_rng(0), {}
    _, paths, _, _ = draw_trial(0, link={"physical": 1}, **STREET_CROWD, **AT_SURVEY)
    paths = replace(paths, gain=0.8 ** np.arange(len(paths)) * paths.gain / abs(paths.gain))
    for redraw in (False, True):
        estimator, link = make_estimator(**SURVEY, track=True, ris_aod_range_rad=(-1.6, 0)), settings.draw(rng)
        for subframe in range(48):
            link = settings.draw(rng) if redraw else link
            record = estimator.estimate(y := simulate(link, paths, 20, rng), link, subframe=subframe)
        last_db[redraw] = Trial(link, paths, y, 20).nmse_db(record, pilot_band=True)
    assert record.status == "ok"
    assert last_db[True] < min(last_db[False] - 10, -35)


def test_hundreds_of_rays_are_not_made_much_worse_by_false_paths(shared):
    table, rng = read_path_table(shared / "public/cdl/CDL-A.csv"), np.random.default_rng(0)
    link = LinkSettings(physical=1, slot_period_s=125e-6).draw(rng)
    estimator = make_estimator(**SURVEY, max_elevation_rad=0.5, ris_aod_range_rad=(-np.pi, np.pi))
    trial = Trial(link, paths := Drive(table, link).paths(0), simulate(link, paths, 20, rng), 20)
    record = estimator.estimate(trial.y, link)
    assert record.status == "poor_fit"
    assert trial.nmse_db(record, pilot_band=True) < 1


def in_a_box(seed):
    """One antenna at each end and 32 one-bit patterns, among the walls' images. The receiver stands at −1.2 rad."""
    sizes = {"bs_antennas": 1, "ms_antennas": 1, "streams": 1, "symbols": 4, "half_slots": 32, "slots": 1}
    grid = {"physical": 1, "subcarriers": 26, "pilots": 26, "carrier_hz": 5.5e9, "scs_hz": 625e3}
    rng = np.random.default_rng(seed)
    link = LinkSettings(**sizes, **grid, ris_positions_wavelengths=panel_positions(16, 16), ris_bits=1).draw(rng)
    low, size, orders = np.array([-4, -6, -1.5]), np.array([8, 6.02, 3]), np.indices((5, 3, 5)).reshape(3, -1).T - 2
    cells_m, hz = link.ris_array.positions * LIGHT_MPS / 5.5e9, 5.5e9 + 625e3 * np.arange(-12, 14)

    def leg(distance_m, rad):
        place = distance_m * np.array([np.cos(rad), np.sin(rad), 0])
        images = low + orders * size + np.where(orders % 2, low + size - place, place - low)
        far = np.linalg.norm(images[:, None] - cells_m, axis=2)[..., None]
        return np.tensordot((-0.5) ** np.abs(orders).sum(axis=1), np.exp(-2j * np.pi * far * hz / LIGHT_MPS) / far, 1)

    y = np.multiply.outer(link.pilot_symbols[0], link.ris_patterns.T @ (leg(4, -2.1) * leg(3.5, -1.2)))[..., None]
    return y + 1e-3 * y.std() * gaussian(rng, *y.shape), link


@pytest.mark.parametrize("track", [False, True])
def test_paths_that_cancel_do_not_come_before_the_line_of_sight(track):
    survey = {"ris_aoa_rad": -2.1, "bs_distance_m": 4, "min_distance_m": 2, "ris_aod_range_rad": (-np.pi, 0)}
    record = make_estimator(**survey, track=track).estimate(*in_a_box(10))  # a pair at −2.21 rad fits these patterns
    assert record.paths[0].ris_aod_rad == pytest.approx(-1.2, abs=0.06)  # half a beam
