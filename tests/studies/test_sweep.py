import itertools
import sys
import tracemalloc

import numpy as np
import pytest
from matplotlib.image import imread

from risflow import InputError, run_study
from risflow.studies.job import Outcome
from risflow.studies.journal import Journal
from risflow.studies.results import write_tables
from risflow.studies.study import load_study
from study_jig import MODULE, numbers, read_rows, write_study


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield write_study(tmp_path)
    sys.modules.pop("mine", None)


def sweep(study, name="out", **settings):
    return run_study(study, study.parent / name, settings=settings, workers=1, quiet=True).parent


def test_results_are_the_statistics_of_the_trials(study, capsys):
    out = sweep(study, trials=8)
    assert len(read_rows(out / "results.csv")) == 2 * 3 * 8
    for snr_db, method in itertools.product(("0", "20"), ("4dstdce", "mine:Moody")):
        trials = read_rows(out / "trials.csv", snr_db=snr_db, method=method)
        (row,) = read_rows(out / "results.csv", snr_db=snr_db, method=method, measure="nmse")
        errors = [float(trial["nmse"]) for trial in trials]
        assert [int(trial["trial"]) for trial in trials] == list(range(int(row["trials"])))
        assert (float(row["mean"]), float(row["median"])) == pytest.approx((np.mean(errors), np.median(errors)), 1e-5)
        assert float(row["mean_low"]) < float(row["mean"]) < float(row["mean_high"])
        assert float(row["gross_share"]) == np.mean([trial["gross"] == "true" for trial in trials])
        assert int(row["errors"]) == sum(bool(trial["error"]) for trial in trials)
    raised = read_rows(out / "trials.csv", error="ValueError: =not today", gross="true", nmse="1.0")
    assert 0 < len(raised) < 16
    assert f"mine:Moody raised in {len(raised)} of 16 trials" in capsys.readouterr().err


def test_every_method_sees_the_same_trials_even_after_one_has_spoiled_its_copy(study):
    out = sweep(study, methods=["mine:Moody", "4dstdce"])
    mine, built_in = (read_rows(out / "trials.csv", method=method) for method in ("mine:Moody", "4dstdce"))
    pairs = [(a["nmse"], b["nmse"]) for a, b in zip(mine, built_in, strict=True) if not a["error"]]
    assert pairs
    assert all(a == b for a, b in pairs)


def test_a_trial_of_many_steps_counts_as_one_failure(study, capsys):
    history = "    objective_history = (0.5, 0.2)\n\n    def fit("
    (study.parent / "mine.py").write_text(MODULE.replace("    def fit(", history, 1))
    out = sweep(study, trial="convergence", methods=["mine:Moody"])
    raised = read_rows(out / "trials.csv", iteration="2", error="ValueError: =not today")
    assert f"mine:Moody raised in {len(raised)} of 8 trials" in capsys.readouterr().err


def test_a_missed_path_is_charged(study):
    trials = read_rows(sweep(study, **{"estimator.options.keep": 1}) / "trials.csv", method="mine:Moody", error="")
    assert [float(trial["mse_ris_aod_rad2"]) for trial in trials] == pytest.approx([0.5] * len(trials), abs=0.01)


def test_an_efficient_method_lands_on_the_bound(study, monkeypatch):
    monkeypatch.setattr("risflow.studies.accuracy._BOUND_DRAWS", 5)  # of each trial; the trials are many
    out = sweep(study, trials=150, methods=["ml", "crb"], snr_db=30, **{"scenario.paths": 1})
    for method, bound in zip(*(read_rows(out / "results.csv", method=each) for each in ("ml", "crb")), strict=True):
        assert float(method["median_db"]) == pytest.approx(float(bound["median_db"]), abs=3), method["measure"]


def test_more_trials_add_to_a_sweep_and_fewer_leave_it_whole(study):
    whole = numbers(sweep(study, "whole"))
    few = numbers(sweep(study, trials=2))
    assert numbers(sweep(study)) == whole
    assert numbers(sweep(study, trials=2)) == few
    assert len((study.parent / "out/trials.jsonl").read_text().splitlines()) == 8


def test_a_line_cut_short_runs_again_and_a_damaged_one_is_named(study):
    whole, journal = numbers(sweep(study)), study.parent / "out/trials.jsonl"
    journal.write_bytes(journal.read_bytes()[:-30])
    assert numbers(sweep(study)) == whole
    journal.write_bytes(b"{}\n" + journal.read_bytes())
    with pytest.raises(InputError, match="line 1 is damaged"):
        sweep(study)


@pytest.mark.parametrize(
    ("key", "value"),
    [("seed", 1), ("link.pilots", 9), ("vary.snr_db", [0, 10]), ("methods", ["crb"]), ("options.impulse_share", 0.1)],
)
def test_changed_settings_are_not_mixed_in(study, key, value):
    before = numbers(sweep(study, trials=3))
    with pytest.raises(InputError, match=f"other settings: {key} was"):
        sweep(study, **{key: value})
    assert numbers(study.parent / "out") == before


def test_a_changed_estimator_is_not_mixed_in(study):
    sweep(study, trials=3)
    (study.parent / "mine.py").write_text(MODULE + "# better now\n")
    with pytest.raises(InputError, match="source of mine"):
        sweep(study)


def test_a_sweep_that_finished_no_trial_does_not_stand_in_the_way(study):
    with Journal(study.parent / "out", load_study(study, {"seed": 5})):
        pass
    assert numbers(sweep(study, trials=3)) == numbers(sweep(study, trials=3))


def test_a_strangers_results_are_left_alone(study):
    (study.parent / "results.csv").write_text("precious")
    with pytest.raises(InputError, match="choose another --out"):
        sweep(study, ".")
    assert (study.parent / "results.csv").read_text() == "precious"


def test_the_tables_take_a_few_bytes_a_trial(study):
    def peak_bytes(trials):
        loaded = load_study(study, {"trials": trials, "methods": ["4dstdce"], "snr_db": 0})
        with Journal(study.parent / str(trials), loaded) as journal:
            for _, trial in journal.missing():
                journal.add(Outcome(0, trial, {"4dstdce": dict.fromkeys(loaded.trial.measures, trial / 7)}))
            tracemalloc.start()
            write_tables(loaded, journal, study.parent)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return peak

    assert peak_bytes(2000) - peak_bytes(200) < 1800 * 400


def test_convergence_has_a_row_for_each_iteration(study):
    out = sweep(study, trial="convergence", methods=["dlr4dtd"], figures=["convergence"])
    rows = read_rows(out / "results.csv", snr_db="0")
    assert [int(row["iteration"]) for row in rows] == list(range(len(rows)))
    assert (float(rows[0]["mean"]), float(rows[-1]["mean"])) == pytest.approx((1, 0.5), rel=0.1)
    assert (out / "convergence.pdf").read_bytes().startswith(b"%PDF")


def test_users_text_stays_text_in_tables_and_figures(study):
    labels = ["=1+1", "$\\broken{$"]
    out = sweep(study, trials=3, figures=["nmse"], snr_db=10, **{"vary.estimator.options.label": labels})
    assert {row["estimator.options.label"] for row in read_rows(out / "results.csv")} == {"'=1+1", labels[1]}
    assert imread(out / "nmse.png")[..., :3].std() > 0.05
    assert b"/Type3" not in (out / "nmse.pdf").read_bytes()
