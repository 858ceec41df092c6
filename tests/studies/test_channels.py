"""Studies of named cases, impairments and path tables."""

import numpy as np
import pytest

from risflow import InputError, run_study
from risflow.studies.job import make_point
from risflow.studies.study import load_study
from study_jig import read_rows

SMALL = {"link.ris_cells": 32, "link.ris_radius_wavelengths": 2, "link.pilots": 8, "figures": []}
TABLE = """time_s,path,gain_re,gain_im,delay_s,doppler_hz,aod_az_rad,aod_zenith_rad,aoa_az_rad
0,0,1,0,1e-7,100,2.0,1.8,1.0
1,0,0,0,1e-7,100,2.0,1.8,1.0
2,0,1,0,3e-7,-50,-1.0,1.6,1.0
2,1,0,1,9e-7,700,0.5,1.6,2.0
"""


def point_of(study, index=0):
    return make_point(study.trial, study.table(index))


def paths_of(study, trial):
    job = study.job(0, trial)
    link = (point := point_of(study)).link.draw(rng := np.random.default_rng(0))
    return point.channel.paths(job.snapshots, link, point.scenario.draw(link, rng))


def medians_db(results):
    return [float(row["median_db"]) for row in read_rows(results, method="ml", measure="nmse")]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rays.csv").write_text(TABLE)
    return tmp_path


def test_the_cases_of_training_take_equal_air_time_and_a_setting_overrules_a_case():
    study = load_study("training")
    links = [point_of(study, index).link for index in range(len(study.points))]
    assert {link.half_slots for link in links} == {4, 8, 14, 28}
    assert {(link.half_slots * link.symbols, link.slot_period_s) for link in links} == {(56, 125e-6)}
    one = load_study("training", {"case": "8 patterns, 7 symbols", "link.symbols": 5, "snr_db": 3})
    assert (len(one.points), point_of(one).link.half_slots, point_of(one).link.symbols) == (1, 8, 5)


def test_trials_take_each_snapshot_that_has_a_signal_and_estimators_search_all_of_the_table(folder):
    study = load_study("training", {"channel.table": "rays.csv"})
    assert {tuple(paths_of(study, n).ris_aod_rad.round(6)) for n in range(20)} == {(2.0,), (-1.0, 0.5)}
    known = point_of(study).estimator
    assert (known.paths, known.ris_aod_range_rad) == ("auto", (-np.pi, np.pi))
    assert known.max_elevation_rad == pytest.approx(1.8 - np.pi / 2, abs=1e-5)


def test_a_table_gives_the_bss_leg_too(folder):
    (folder / "s.toml").write_text('methods = ["ml"]\n[channel]\nbs_table = "rays.csv"')
    legs = [paths_of(load_study("s.toml"), n).bs_paths for n in range(20)]
    assert {tuple(leg.ris_aoa_rad.round(6)) for leg in legs} == {(1.0,), (1.0, 2.0)}


def test_a_study_of_a_table_runs_and_does_not_go_on_with_another(folder):
    settings = SMALL | {"channel.table": "rays.csv", "trials": 3, "case": "14 patterns, 4 symbols"}
    at_20_db, at_0_db = medians_db(run_study("training", "out", settings=settings, workers=1, quiet=True))
    assert at_20_db < -40
    assert at_0_db - at_20_db == pytest.approx(20, abs=2)
    (folder / "rays.csv").write_text(TABLE.replace("700", "800"))
    with pytest.raises(InputError, match=r"content of rays\.csv"):
        run_study("training", "out", settings=settings, workers=1, quiet=True)


def test_an_impairment_is_an_axis_whose_error_grows_with_its_square(folder):
    settings = SMALL | {"trials": 5, "vary": {"impairments.cell_phase_error_rad": [0.03, 0.095], "case": ["none"]}}
    small, large = medians_db(run_study("impairments", "out", settings=settings, workers=1, quiet=True))
    assert large - small == pytest.approx(10, abs=2)


@pytest.mark.parametrize(
    ("study", "settings", "cause"),
    [
        ("training", {"channel.table": "nowhere.csv"}, "channel.table: nowhere.csv"),
        ("training", {"scenario.paths": 2}, "scenario.paths: .*beside channel.table"),
        ("training", {"methods": ["ml", "crb"]}, "crb needs drawn paths"),
        ("impairments", {"case": "jamer"}, "did you mean 'jammer'"),
        ("impairments", {"cases": {"a": {"link": {"pilot": 3}}}}, "cases.a.link.pilot: unknown key"),
        ("impairments", {"cases": {"a": 3}}, "cases"),
        ("impairments", {"impairments.jammed_pilot": 99}, "there are 32 pilots"),
        ("idealisations", {"impairments.diffuse_db": -10}, "options.effect"),
        ("ber", {"impairments.diffuse_db": -10}, "ideal hardware"),
    ],
)
def test_what_cannot_run_is_refused(study, settings, cause):
    with pytest.raises(InputError, match=cause):
        load_study(study, settings)


def test_a_case_may_hold_an_array_of_its_own(folder):
    cases = '"ring" = {}\n"panel" = { link.ris_positions_wavelengths = { shape = "panel", columns = 4, rows = 3 } }'
    (folder / "s.toml").write_text(f'methods = ["crb"]\n[cases]\n{cases}')
    study = load_study("s.toml")
    assert [point_of(study, n).link.draw(np.random.default_rng(0)).ris_cells for n in (0, 1)] == [256, 12]


def test_echoes_of_a_fixed_bs_have_directions_of_their_own_and_estimators_search_them():
    point = point_of(load_study("training", {"scenario.bs_echoes": 2}))
    echoes = point.scenario.draw(point.link.draw(rng := np.random.default_rng(0)), rng).bs_echoes
    assert len({-2.2, *echoes.ris_aoa_rad}) == len({0.9, *echoes.bs_aod_rad}) == 3
    known = point.estimator
    assert (known.max_bs_paths, known.bs_aod_range_rad) == (3, (0, np.pi / 2))
    assert known.ris_aoa_range_rad == (-np.pi, -np.pi / 2)
