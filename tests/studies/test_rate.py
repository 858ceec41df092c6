"""Studies of whole channels: any estimator, the baselines, the genie and the rate."""

from pathlib import Path

import numpy as np
import pytest

import risflow as rf
from risflow.model.metrics import to_db
from risflow.studies.job import draw_trial, new_estimator, run_job
from risflow.studies.study import load_study
from study_jig import read_rows

MODULE = """
import numpy as np
import risflow as rf

class Matrix(rf.Estimator):
    def fit(self, y, link):
        used = link.precoder @ link.pilot_symbols, link.combiner, link.ris_patterns
        y = y.reshape(link.symbols, link.streams, *y.shape[1:])
        return np.einsum("bi,sj,tn,bstkm->ijnkm", *map(np.linalg.pinv, used), y, optimize=True)

class Whole(rf.Estimator):
    def fit(self, y, link):
        (inner := rf.make_estimator(doppler_range_hz=(0, 0), max_elevation_rad=0.5)).estimate(y, link)
        return inner.last_channel()

class Wrong(rf.Estimator):
    def fit(self, y, link):
        return y[0, 0]
"""
SMALL = {"link.ris_positions_wavelengths": {"shape": "panel", "columns": 4, "rows": 4}, "link.half_slots": 16}


def trial_of(study="baselines", number=0, **settings):
    return draw_trial(load_study(study, SMALL | {"case": "Sparse", "snr_db": 10} | settings).job(0, number))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    Path(tmp_path, "matrices.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.usefixtures("mine")
def test_a_matrix_and_a_channel_stand_beside_paths():
    methods = ["matrices:Matrix", "ls", "matrices:Whole", "ml", "genie", "crb"]
    settings = SMALL | {"trial": "accuracy", "methods": methods, "trials": 2, "case": "Sparse", "snr_db": 20}
    with pytest.warns(rf.InputWarning, match="is scored on the pilots alone"):
        results = rf.run_study(
            "baselines", "out", settings=settings | {"figures": ["parameters"]}, workers=1, quiet=True
        )
    nmse_db = {row["method"]: float(row["mean_db"]) for row in read_rows(results, measure="nmse")}
    assert nmse_db["matrices:Matrix"] == pytest.approx(nmse_db["ls"], abs=1e-3)
    assert nmse_db["ls"] == pytest.approx(-20, abs=1)
    assert nmse_db["matrices:Whole"] < -35
    assert {row["method"] for row in read_rows(results, measure="mse_delay_s2")} == {"ml", "crb"}


@pytest.mark.usefixtures("mine")
def test_a_method_that_always_raises_ends_the_study_with_its_error():
    settings = SMALL | {"methods": ["matrices:Wrong", "ls"], "trials": 2, "case": "Sparse", "snr_db": 0, "figures": []}
    with pytest.raises(rf.RunError, match=r"matrices:Wrong raised in every trial: .*fit: expected Paths"):
        rf.run_study("baselines", "out", settings=settings, workers=1, quiet=True)
    assert len(read_rows("out/results.csv", method="ls")) == 2


@pytest.mark.usefixtures("mine")
def test_a_matrix_gives_a_record_without_paths_and_predicts_a_sweep_with_holes():
    rng = np.random.default_rng(0)
    single = {"bs_antennas": 1, "ms_antennas": 1, "streams": 1, "symbols": 1, "slots": 1, "pilots": 6}
    link = rf.LinkSettings(**single, ris_positions_wavelengths=rf.panel_positions(3, 3), half_slots=20).draw(rng)
    y = rf.pilot_tensor(link, rf.Scenario(speed_kmh=0).draw(link, rng))
    missing, estimator = np.zeros(y.shape, bool), rf.make_estimator("matrices:Matrix")
    missing[0, 2] = missing[0, 4, 1] = True
    record = estimator.estimate(y, link, missing=missing)
    assert (record.status, record.reason, record.paths, record.channel_error_db) == ("poor_fit", "no_paths", [], None)
    assert np.allclose(estimator.last_channel().predict().y, y, rtol=0, atol=0.03 * np.abs(y).max())


def test_the_genie_is_least_squares_on_the_true_paths():
    trial = trial_of(**{"snr_db": 40, "link.beams": "random", "link.slots": 3, "scenario.speed_kmh": 30})
    link, paths = trial.link, trial.paths
    white = np.kron(np.eye(link.symbols), np.linalg.inv(np.linalg.cholesky(link.combiner.T @ link.combiner.conj())))
    tensors = [trial.y, *(rf.pilot_tensor(link, paths.take([n])) / gain for n, gain in enumerate(paths.gain))]
    y, *columns = (np.tensordot(white, each, 1).ravel() for each in tensors)
    assert np.allclose(trial.answer("genie", None)[0].gain, np.linalg.lstsq(np.transpose(columns), y)[0], rtol=1e-5)


def test_the_rate_of_one_path_has_its_closed_form():
    """Both ends and all cells add in phase, so the path's whole gain is received."""
    settings = {"scenario.paths": 1, "link.physical": 0, "options.coherence_s": 1e-3, "options.data_power_db": -3}
    trial = trial_of(**settings)
    link = trial.link
    power = np.linalg.norm(link.precoder @ link.pilot_symbols) ** 2 / link.symbols
    ideal = np.log2(1 + 10**-0.3 * power * abs(trial.paths.gain[0]) ** 2 / trial.noise_variance)
    assert trial.measure("perfect", None) == {"rate_bps_per_hz": pytest.approx(ideal, rel=1e-4)}
    found = trial.measure("ls", new_estimator(type(trial), trial.point, "ls", None))["rate_bps_per_hz"]
    assert 0.99 < found / (ideal * (1 - 16 * 4 / 480e3 / 1e-3)) < 1
    assert trial_of(**settings | {"options.coherence_s": 1e-4}).measure("genie", None)["rate_bps_per_hz"] == 0


def test_lmmse_is_told_the_covariance_of_the_scenario():
    trial, estimator = trial_of(**{"options.lmmse_covariances": "all"}), rf.make_estimator("lmmse")
    trial.answer("lmmse", estimator)
    turns = np.subtract.outer(*[np.arange(16)] * 2) * 480e3  # delays are uniform from 50 to 1000 ns
    expected = np.exp(-2j * np.pi * turns * 525e-9) * np.sinc(turns * 950e-9)
    assert np.abs(16 * estimator.covariances[3] - expected).max() < 0.1
    assert estimator.settings.noise_variance == trial.noise_variance
    trial_of(**{"options.tell_baselines": False}).answer("lmmse", estimator := rf.make_estimator("lmmse"))
    assert (estimator.covariances, estimator.settings.noise_variance) == ((None,) * 5, None)


@pytest.mark.parametrize(("study", "case"), [("baselines", "Rician"), ("baselines", "CDL"), ("overhead", "Rician")])
def test_ml_does_not_fall_behind_least_squares_where_echoes_from_the_bs_fill_the_symbols(study, case):
    settings = SMALL | {"methods": ["ml", "ls"], "case": case, "snr_db": 30, "options.coherence_s": 1e-9}
    for number in range(2):
        methods = run_job(load_study(study, settings).job(0, number)).methods
        assert to_db(methods["ml"]["nmse"]) < min(to_db(methods["ls"]["nmse"]) + 0.5, -15)
