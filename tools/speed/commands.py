"""Whole commands by the clock: how soon they start, and what a second core gives."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import Rows

import risflow as rf
from speed.streams import COMMAND, RUN_S, run, save_capture

RELEASE = "65d6aa5"
FILES = 200


def _launch_s(graph: str, *options: str, **variables: str) -> float:
    command, started = [*COMMAND, "run", graph, "--subframes=1", "-q", *options], time.perf_counter()
    subprocess.run(command, env=os.environ | variables, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started


def launch(scale: float) -> Rows:
    yield "Kernels cached", "Launch, one subframe and exit (s)"
    for graph in ("paper", "physical"):
        yield f"`{graph}`", f"{min(_launch_s(graph) for _ in range(2)):.1f}"


def first_run(scale: float) -> Rows:
    """With an empty kernel cache, beside the first release if this checkout has its commit."""
    yield "Cache empty", "Launch, one subframe and exit (s)", "Ratio", "A second run gives the same digits"
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{name}.jsonl") for name in ("first", "second")]
        own_s, _ = (_launch_s("physical", f"--out={file}", NUMBA_CACHE_DIR=f"{folder}/own") for file in files)
        first, second = (json.loads(file.read_text()) | {"compute_s": None} for file in files)
        same = "yes" if first == second else "no"
        archive = ["git", "-C", Path(__file__).parents[2], "archive", RELEASE, "blocks", "flowgraphs"]
        if (release := subprocess.run(archive, capture_output=True, check=False)).returncode:
            yield "`physical`", f"{own_s:.0f}", "", same
            return
        subprocess.run(["tar", "-x", "-C", folder], input=release.stdout, check=True)
        release_s = _launch_s("realtime", NUMBA_CACHE_DIR=f"{folder}/release", PYTHONPATH=f"{folder}/blocks")
    yield f"`realtime` at the commit {RELEASE}", f"{release_s:.0f}", "1", ""
    yield "`physical`", f"{own_s:.0f}", f"{own_s / release_s:.2f}", same


class _Campaign(NamedTuple):
    whole_s: float
    records_s: float  # from the first record to the last
    records: list[dict[str, Any]]


def _estimate(files: list[str], *options: str) -> _Campaign:
    started = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, "estimate", *files, "--method=dlr4dtd", *options], stdout=subprocess.PIPE
    ) as process:
        times_s, lines = zip(*((time.perf_counter(), line) for line in process.stdout), strict=True)
    records = [json.loads(line) | {"compute_s": None} for line in lines]
    return _Campaign(time.perf_counter() - started, times_s[-1] - times_s[0], records)


def campaign(scale: float) -> Rows:
    """`risflow estimate --method dlr4dtd` on files of one subframe, each with a link set-up of its own."""
    from distributed import LocalCluster

    rng, runs = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{number}.npz" for number in range(max(round(FILES * scale), 20))]
        for file in files:
            link = rf.LinkSettings().draw(rng)
            save_capture(file, link, rf.simulate(link, rf.Scenario().draw(link, rng), 20, rng))
        runs["One replica"], runs["Two replicas"] = (_estimate(files, f"--set=replicas={n}") for n in (1, 2))
        place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
        with LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster:
            for some in (files[:20], files):  # the first loads the kernels
                runs["Two Dask workers"] = _estimate(some, f"--scheduler={cluster.scheduler_address}")
    one = runs["One replica"]
    yield f"{len(files)} files", "Command (s)", "Speed", "First record to last (s)", "Speed", "The same records"
    for name, each in runs.items():
        pairs = (each.whole_s, one.whole_s), (each.records_s, one.records_s)
        cells = (cell for own_s, one_s in pairs for cell in (f"{own_s:.1f}", f"{one_s / own_s:.2f}×"))
        yield name, *cells, "yes" if each.records == one.records else "no"


def parallel(scale: float) -> Rows:
    def trials_per_s(workers: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            settings, started = {"trials": (trials := max(round(3 * scale), 1)), "figures": []}, time.perf_counter()
            rf.run_study("snr", folder, settings=settings, workers=workers, quiet=True)
            return trials / (time.perf_counter() - started)

    yield "Two processes beside one", "One", "Two", "Ratio"
    one, two = (run("paper", f"estimator.replicas={n}", duration_s=RUN_S * scale)["subframes_per_s"] for n in (1, 2))
    yield "Replicas of `dlr4dtd` in `paper`, subframes/s", f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}"
    one, two = map(trials_per_s, (1, 2))
    yield "Workers of `risflow sweep snr`, trials/s at every point", f"{one:.2f}", f"{two:.2f}", f"{two / one:.2f}"
