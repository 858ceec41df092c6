"""Each release's flowgraphs, studies and examples still run."""

import csv
import runpy
import shutil
import sys

import pytest

import risflow as rf

from .values import HERE, RELEASES, V2

WORST_DB = {
    "v1": {"paper": -20, "realtime": -35, "street": -25},
    "v2": {"physical": -35, "panel": -35, "street": -30, "radio": -35, "lab": -10},
}
ONE_POINT = {
    "ber": {"vary.snr_db": [10]},
    "convergence": {"vary.snr_db": [20]},
    "idealisations": {"vary.options.effect": ["all"]},
    "impairments": {},
    "regularisation": {"vary.estimator.mu2": [8], "vary.estimator.mu1": [1], "vary.options.impulse_share": [0.01]},
    "snr": {"vary.snr_db": [20]},
    "training": {"vary.snr_db": [20]},
    "velocity": {"vary.scenario.speed_kmh": [80]},
}


def each(pattern):
    """Of every release; a file that a later one kept unchanged is taken once."""
    paths = {}
    for release in RELEASES:
        for path in sorted(release.glob(pattern)):
            paths.setdefault(path.read_bytes(), path)
    return pytest.mark.parametrize("path", paths.values(), ids=lambda p: f"{p.relative_to(HERE).parts[0]}-{p.stem}")


@pytest.fixture(autouse=True)
def _own_directory_and_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    yield
    sys.modules.pop("mine", None)


@each("flowgraphs/*.toml")
def test_flowgraph_passes_its_check(path):
    shutil.copy(path.parents[1] / "capture.mat", "setup.mat")
    rf.Flowgraph.load(path, {"source.path": "setup.mat"} if path.stem == "replay" else {}).check()


@each("flowgraphs/[!d]*.toml")
def test_flowgraph_is_still_shipped(path):
    rf.Flowgraph.load(path.stem)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in WORST_DB for name in WORST_DB[release]])
def test_flowgraph_runs(release, name):
    graph = rf.Flowgraph.load(HERE / release / f"flowgraphs/{name}.toml")
    summary = graph.run(3, seed=1, in_process=True, quiet=True)
    # A radio that starts at a random sample has no whole first subframe.
    assert (summary["status"], summary["subframes_out"]) == ("done", 2 if name == "radio" else 3)
    assert summary["metrics"]["nmse_db"] < WORST_DB[release][name]


def test_waveform_flowgraph_writes_what_the_receiver_needs():
    rf.Flowgraph.load(V2 / "flowgraphs/usrp/waveform.toml").run(1, seed=1, in_process=True, quiet=True)
    assert rf.read_link("waveform-link.npz").same_as(rf.read_link("received.sigmf-meta"))
    rf.Flowgraph.load(V2 / "flowgraphs/usrp/receiver.toml").check()


@each("flowgraphs/custom.txt")
def test_custom_flowgraph_runs(path):
    graph = runpy.run_path(str(path))["build"]()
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
