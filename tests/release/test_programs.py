"""The release's flowgraphs, studies and examples still run."""

import csv
import runpy
import shutil
import sys

import pytest

import risflow as rf

from .values import V1

ONE_POINT = {
    "ber": {"vary.snr_db": [10]},
    "convergence": {"vary.snr_db": [20]},
    "regularisation": {"vary.estimator.mu2": [8], "vary.estimator.mu1": [1], "vary.options.impulse_share": [0.01]},
    "snr": {"vary.snr_db": [20]},
    "velocity": {"vary.scenario.speed_kmh": [80]},
}


def each(pattern):
    return pytest.mark.parametrize("path", sorted(V1.glob(pattern)), ids=lambda path: path.stem)


@pytest.fixture(autouse=True)
def _own_directory_and_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    yield
    sys.modules.pop("mine", None)


@each("flowgraphs/*.toml")
def test_flowgraph_passes_its_check(path):
    shutil.copy(V1 / "capture.mat", "setup.mat")
    rf.Flowgraph.load(path, {"source.path": "setup.mat"} if path.stem == "replay" else {}).check()


@each("flowgraphs/[!d]*.toml")
def test_flowgraph_is_still_shipped(path):
    rf.Flowgraph.load(path.stem)


@pytest.mark.parametrize(("name", "worst_db"), [("paper", -20), ("realtime", -35), ("street", -25)])
def test_flowgraph_runs(name, worst_db):
    summary = rf.Flowgraph.load(V1 / f"flowgraphs/{name}.toml").run(3, seed=1, in_process=True, quiet=True)
    assert (summary["status"], summary["subframes_out"]) == ("done", 3)
    assert summary["metrics"]["nmse_db"] < worst_db


def test_custom_flowgraph_runs():
    graph = runpy.run_path(str(V1 / "flowgraphs/custom.txt"))["build"]()
    summary = graph.run(subframes=4, seed=1, quiet=True)
    assert summary["subframes_out"] == 4
    assert summary["metrics"]["paths_seen"] >= 1


@each("studies/*.toml")
def test_study_runs(path):
    settings = {"trials": 1, "figures": []} | ONE_POINT[path.stem]
    results = rf.run_study(path, "out", settings=settings, workers=1, quiet=True)
    assert {row["errors"] for row in csv.DictReader(results.read_text().splitlines())} == {"0"}


@each("examples/*.txt")
def test_example_runs(path):
    runpy.run_path(str(path))
