"""Studies from notebooks and pools, and campaigns over processes and Dask."""

import json
import multiprocessing
import os
import sys
import threading
import types

import numpy as np
import pytest

from capture_files import simulated
from risflow import EstimatorSettings, InputWarning, run_study
from risflow.cli.main import main
from risflow.errors import told
from risflow.studies import campaign
from study_jig import numbers, read_rows

SMALL = {"link.ris_cells": 32, "link.ris_radius_wavelengths": 2, "link.pilots": 8, "link.subcarriers": 32}
SMALL |= {"trials": 2, "vary.snr_db": [0, 10], "figures": [], "methods": ["crb"]}
CELL = """
import numpy as np, risflow
class Mine(risflow.Estimator):
    def fit(self, y, link):
        assert HELD is not None
        return risflow.Scenario(paths=2).draw(link, np.random.default_rng(1))
"""


def study(out, workers, *methods):
    return run_study("snr", out, settings=SMALL, add_methods=methods, workers=workers, quiet=True).parent


@pytest.fixture
def notebook(monkeypatch):
    """As Jupyter has it: a `__main__` without a file, and threads, so that workers are not forked."""
    monkeypatch.setitem(sys.modules, "__main__", cells := types.ModuleType("__main__"))
    exec(CELL, vars(cells))
    thread = threading.Thread(target=(done := threading.Event()).wait)
    thread.start()
    yield cells
    done.set()
    thread.join()


def test_a_class_of_a_notebook_runs_in_workers(notebook, tmp_path):
    notebook.HELD = 1
    two = study(tmp_path / "two", 2, "__main__:Mine")
    assert numbers(two) == numbers(study(tmp_path / "one", 1, "__main__:Mine"))
    assert len(read_rows(two / "trials.csv", method="__main__:Mine", error="")) == 4


def test_one_that_cannot_travel_runs_where_it_is(notebook, tmp_path):
    notebook.HELD = threading.Lock()
    with pytest.warns(InputWarning, match="__main__:Mine cannot be sent.*one process"):
        out = study(tmp_path, 2, "__main__:Mine")
    assert len(read_rows(out / "trials.csv", method="__main__:Mine", error="")) == 4


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_study_runs_in_the_worker_of_a_pool(tmp_path):
    worker = multiprocessing.get_context("fork").Process(target=study, args=(tmp_path / "pool", 2), daemon=True)
    worker.start()
    worker.join()
    assert numbers(tmp_path / "pool") == numbers(study(tmp_path / "plain", 1))


@pytest.fixture
def estimate(tmp_path, monkeypatch, capsys):
    """Runs the command on files of unlike lengths, one of which has a silent pilot."""
    monkeypatch.chdir(tmp_path)
    for seed, count in enumerate((11, 1, 3)):
        variables = simulated(count, seed)[0]
        variables["Y"][..., 0, :] *= seed != 2
        np.savez(f"{seed}.npz", **variables)

    def run(*arguments):
        with pytest.warns(InputWarning) as caught, pytest.raises(SystemExit, match="0"):
            main(["estimate", "0.npz", "1.npz", "2.npz", "--paths", "2", *arguments])
        assert [str(each.message)[:18] for each in caught if each.category is InputWarning] == ["2.npz: Y: all zero"]
        told.clear()
        return [json.loads(line) | {"compute_s": None} for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.mark.parametrize("how", [("--method", "4dstdce"), ("--set", "track=true")])
def test_replicas_give_the_same_records_in_the_same_order(estimate, how):
    alone = estimate(*how)
    assert [(record["file"], record["subframe"]) for record in alone[10:13]] == [
        ("0.npz", 10),
        ("1.npz", 0),
        ("2.npz", 0),
    ]
    before = os.times().children_user
    assert estimate(*how, "--set", "replicas=2") == alone
    assert os.times().children_user > before


def test_so_does_dask(estimate, tmp_path):
    distributed = pytest.importorskip("distributed")
    place = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **place) as cluster:
        spread = estimate("--method", "4dstdce", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 1
    assert spread == estimate("--method", "4dstdce")


def test_a_worker_that_lives_on_takes_a_new_version_of_a_class(notebook):
    settings = EstimatorSettings(method="__main__:Mine")
    first = campaign._ready(settings)
    assert campaign._ready(settings) is first
    exec(CELL, vars(notebook))
    assert type(campaign._ready(settings)) is notebook.Mine is not type(first)
