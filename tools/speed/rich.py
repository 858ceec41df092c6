"""`ml` from cold on channels that are more than four clean paths."""

import time
from collections.abc import Iterator

import numpy as np
from common import SHARED, Rows
from scores.public import TABLES, one_at_a_time
from tensorly.decomposition import parafac

import risflow as rf
from risflow.errors import hushed
from speed.in_process import SURVEY, warm
from speed.peer import Peer, projected


def _peer_s(y: np.ndarray, link: rf.LinkSetup, rank: int) -> float:
    tensor, started = projected(y, link)[1], time.perf_counter()
    parafac(tensor, rank, Peer.sweeps, "random", tol=Peer.tolerance, random_state=0)
    return time.perf_counter() - started


def rich(scale: float) -> Rows:
    """A new link set-up in each subframe, and the peer on the same channel right after it."""
    if not (SHARED / "public").is_dir():
        return
    yield "Table", "Frame", "`ml`, p50 (ms)", "p90 (ms)", "Peer (ms)", "Speed beside the peer", "Median NMSE (dB)"
    for name, patterns, most_rad in (("city", 28, 0.75), ("city", 28, 1.2), ("factory", 8, 1.2)):
        table, rng, found = TABLES[name]._replace(max_elevation_rad=most_rad), np.random.default_rng(0), []
        with hushed():
            for trial in one_at_a_time(table, table.case(1, patterns), max(round(40 * scale), 4), SHARED, each_link=1):
                peer_s = _peer_s(rf.simulate(trial.link, trial.paths, 20, rng), trial.link, len(trial.paths))
                found.append((1e3 * trial.record.compute_s, 1e3 * peer_s, trial.nmse_db(True)))
        (own_ms, peer_ms, error_db), slow_ms = np.median(found[1:], axis=0), np.percentile(found[1:], 90, axis=0)[0]
        times = (f"{each:.0f}" for each in (own_ms, slow_ms, peer_ms))
        frame = f"{patterns} × {trial.link.symbols}"
        yield f"{name}, elevations to {most_rad} rad", frame, *times, f"{peer_ms / own_ms:.2f}×", f"{error_db:.1f}"


def _times_s(name: str, **settings: object) -> Iterator[float]:
    file, estimator = SHARED / f"air/{name}.npz", warm(**SURVEY, **settings)
    y, link = np.load(file)["Y"].astype(np.complex64), rf.open_capture(file).link
    while True:
        yield estimator.estimate(y, link).compute_s


def impaired(scale: float) -> Rows:
    """Captures of an independent simulator, taken in turn."""
    if not (SHARED / "air").is_dir():
        return
    cases = {
        "Four paths": _times_s("ring"),
        "And a direct path, 10 dB up": _times_s("direct", direct_paths=True),
        "And 60 diffuse rays around them": _times_s("diffuse"),
        "With cells 10° and 9% off": _times_s("cell-errors"),
    }
    with hushed():
        rounds = [[[next(each) for _ in range(5)] for each in cases.values()] for _ in range(max(round(20 * scale), 2))]
    medians_s = np.median(rounds, axis=(0, 2))
    yield "Capture", "p50 (ms)", "Beside the first"
    for name, time_s in zip(cases, medians_s, strict=True):
        yield name, f"{1e3 * time_s:.1f}", f"{time_s / medians_s[0]:.1f}×"
