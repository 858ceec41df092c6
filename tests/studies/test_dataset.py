"""`risflow dataset`: the study's own draws, whole or not at all."""

import json
import os
import resource
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

from command_jig import runner
from risflow.errors import RunError
from risflow.studies.dataset import write_dataset
from risflow.studies.sweep import run_study

STUDY = """
trials = 3
methods = ["missing:Network"]

[link]
ris_cells = 16
ris_radius_wavelengths = 1
bs_antennas = 4
ms_antennas = 5
subcarriers = 16

[cases]
sparse = { link.pilots = 4, snr_db = 200 }
rich = { link.pilots = 6, snr_db = 200, scenario.fading.model = "cdl-d", scenario.bs_fading.model = "rician" }
table = { link.pilots = 8, snr_db = 0, channel.table = "rays.h5" }
"""
TABLE = """time_s,path,gain_re,gain_im,delay_s,doppler_hz,aod_az_rad,aoa_az_rad
0,0,1,0,1e-7,0,2.0,1.0
1,0,1,0,1e-7,0,2.0,1.0
1,1,0,1,9e-7,700,0.5,2.0
"""
SPY = """
import numpy as np
import risflow

class Spy(risflow.Estimator):
    def fit(self, y, link):
        with open("seen.bin", "ab") as file:
            file.write(y.astype(np.complex64).tobytes())
        raise ValueError
"""
COMMAND = [sys.executable, "-m", "risflow", "dataset", "s.toml", "--out", "old.h5", "--set", "case=sparse"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"s.toml": STUDY, "rays.h5": TABLE, "old.h5": "old"}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def rows(point, leg, trial):
    return point[leg][slice(*point[f"{leg}_rows"][trial])]


def cascade(point, trial, subcarrier, slot):
    """By the equations of docs/model.md, from the file alone: (BS antennas, vehicle's antennas, cells)."""
    link = {name: value[()] for name, value in point["link"].items()}
    around_rad = 2 * np.pi * np.arange(16) / 16

    def leg(paths, at_end, at_ris, antennas):
        line = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.cos(paths[at_end]))) / np.sqrt(antennas)
        leads = np.cos(paths["ris_elevation_rad"]) * np.cos(paths[at_ris] - around_rad[:, None])
        ring = np.exp(2j * np.pi * link["ris_radius_wavelengths"] * leads) / 4
        turns = -subcarrier * link["scs_hz"] * paths["delay_s"]
        if "doppler_hz" in paths.dtype.names:
            turns += slot * link["slot_period_s"] * paths["doppler_hz"]
        return line * paths["gain"] * np.exp(2j * np.pi * turns) @ ring.T

    into = leg(rows(point, "bs_paths", trial), "bs_aod_rad", "ris_aoa_rad", 4)
    return into[:, None] * leg(rows(point, "paths", trial), "ms_aoa_rad", "ris_aod_rad", 5)


def test_set_up_and_labels_give_the_pilots_and_the_dense_labels(capsys):
    runner(capsys)("dataset", "s.toml", "--out", "old.h5", "--trials", 6, "--dense", "--slot", 2, "--workers", 1)
    with h5py.File("old.h5") as file:
        assert (file.attrs["version"], json.loads(file["1"].attrs["point"])) == (1, {"case": "rich"})
        assert [file[n]["H"].shape for n in "012"] == [(6, pilots, 1, 20, 16) for pilots in (4, 6, 8)]
        assert [set(np.diff(file[n]["paths_rows"]).flat) for n in "012"] == [{4}, {261}, {1, 2}]
        for name, point in file.items():
            f, w, x, xi = (point[key][5] for key in ("F", "W", "X", "Xi"))
            h = np.array([[cascade(point, 5, k, m) for m in range(1, 9)] for k in point["H_subcarriers"]])
            np.testing.assert_allclose(point["H"][5, :, 0], h[:, 1].reshape(-1, 20, 16), atol=1e-6)
            clean = np.einsum("kmbvc,bn,vs,ct->nstkm", h, f @ x, w, xi, optimize=True).reshape(point["Y"].shape[1:])
            noise_power = np.mean(np.abs(point["Y"][5] - clean) ** 2)
            if name == "2":
                assert noise_power == pytest.approx(point["noise_variance"][5], rel=0.05)
            else:
                assert noise_power < 1e-12 * np.mean(np.abs(clean) ** 2)


def test_the_trials_are_those_of_the_sweep_whatever_the_workers(folder):
    one, two = (write_dataset("s.toml", f"{n}.h5", settings={"seed": 7}, workers=n, quiet=True) for n in (1, 2))
    assert one.read_bytes() == two.read_bytes()
    (folder / "spy_of_draws.py").write_text(SPY)
    settings = {"seed": 7, "case": "table", "methods": ["spy_of_draws:Spy"], "figures": []}
    with pytest.raises(RunError, match="every trial"):
        run_study("s.toml", "out", settings=settings, workers=1, quiet=True)
    with h5py.File(one) as file:
        assert (folder / "seen.bin").read_bytes() == file["2/Y"][()].tobytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("s.toml --out s.toml", "is the input"),
        ("s.toml --out rays.h5", "is the input"),
        ("s.toml --out a.npz", "ends in .h5"),
        ("s.toml --out nowhere/a.h5", "no directory"),
        ("s.toml --out a.h5 --slot 1", "without --dense"),
        ("s.toml --out a.h5 --dense --subcarrier 17", "from 1 to 16"),
        ("s.toml --out a.h5 --set scenario.paths=0 --set case=sparse", "s.toml: scenario.paths"),
        ("snr --out a.h5 --dense", "past the limit"),
        ("idealisations --out a.h5 --dense", "options.effect"),
        ("ber --out a.h5", "ber: trial: ber does not"),
    ],
)
def test_what_cannot_be_written_is_refused(arguments, cause, capsys):
    assert cause in runner(capsys)("dataset", *arguments.split(), status=2)


def assert_untouched(folder):
    assert {path.name for path in folder.iterdir()} == {"s.toml", "rays.h5", "old.h5"}
    assert (folder / "old.h5").read_text() == "old"


def test_a_full_disk_leaves_the_old_file_and_no_draft(folder):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = subprocess.run(COMMAND, preexec_fn=limit, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr.endswith("risflow: error: cannot write old.h5: File too large\n")
    assert_untouched(folder)


def test_a_run_that_is_stopped_leaves_the_old_file_and_no_draft(folder):
    with subprocess.Popen([*COMMAND, "--trials", "500"], stderr=subprocess.PIPE, text=True) as process:
        assert "50/500 trials" in process.stderr.readline()
        os.kill(process.pid, signal.SIGSTOP)
        at_a_kill = (folder / "old.h5").read_text()
        process.terminate()
        os.kill(process.pid, signal.SIGCONT)
        assert (process.wait(30), at_a_kill) == (130, "old")
    assert_untouched(folder)


def test_a_worker_that_dies_in_sending_its_outcome_ends_the_run():
    code = """
import multiprocessing.connection, os, signal
from risflow.studies import workers

def die_in_sending(job):
    def half(connection, data):
        os.write(connection.fileno(), bytes(data)[:-1])
        os.kill(os.getpid(), signal.SIGKILL)
    multiprocessing.connection.Connection._send = half

with workers.local(2, (), workers.Work(die_in_sending, lambda job: (), True, "")) as run:
    list(run(iter([0])))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60, check=False)
    assert "RunError: a worker process died" in done.stderr
