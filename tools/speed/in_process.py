"""What is timed in this process, on one thread: the estimators and the channel block."""

import tempfile
import time
import tracemalloc
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import SHARED, Rows

import risflow as rf
from risflow.errors import hushed
from risflow.model.metrics import to_db
from risflow.ris_channel import RisChannel
from risflow.simulation.motion import MovingPaths, MovingScenario
from risflow.source import NomaSource
from speed.peer import Peer, PolishedPeer

ROUNDS = 10  # each takes every contender in turn, so that a machine whose speed drifts favours none
PAPERS_METHODS = ("4dstdce", "dlr4dtd", "cp-als-qr")
SURVEY = {"ris_aoa_rad": -2.2, "bs_distance_m": 30.0}
SCENARIO = MovingScenario(ris_aoa_range_rad=(-2.2, -2.2))
PHYSICAL = {"physical": 1, "slot_period_s": 125e-6}
GOOD_DB = -30


class Subframe(NamedTuple):
    y: np.ndarray
    link: rf.LinkSetup
    paths: rf.Paths


class Tally:
    """The times and the errors of one contender."""

    def __init__(self) -> None:
        self.times_s: list[float] = []
        self.errors_db: list[float] = []

    def run(self, estimator: rf.Estimator, subframes: list[Subframe]) -> "Tally":
        records = []
        for number, (y, link, _) in enumerate(subframes):
            records.append(estimator.estimate(y, link, subframe=number))
            self.times_s.append(estimator.parafac_s if type(estimator) is Peer else records[-1].compute_s)
        for record, (_, link, paths) in zip(records, subframes, strict=True):
            self.errors_db.append(to_db(rf.cascade_nmse(link, paths, record.to_paths(), pilot_band=True)))
        return self

    @property
    def median_s(self) -> float:
        return float(np.median(self.times_s))

    def cells(self) -> list[str]:
        times = (f"{1e3 * each:.3g}" for each in np.percentile(self.times_s, [50, 90, 99]))
        return [*times, f"{np.median(self.errors_db):.1f}", f"{np.mean(np.array(self.errors_db) < GOOD_DB):.0%}"]


_COLUMNS = "p50 (ms)", "p90 (ms)", "p99 (ms)", "Median NMSE (dB)", f"Below {GOOD_DB} dB"


def fresh(links: list[rf.LinkSetup], snr_db: float, rng: np.random.Generator) -> list[Subframe]:
    """Each with paths of its own."""
    drawn = [(link, SCENARIO.draw(link, rng)) for link in links]
    return [Subframe(rf.simulate(link, paths, snr_db, rng), link, paths) for link, paths in drawn]


def stream(link: rf.LinkSetup, count: int, snr_db: float, rng: np.random.Generator) -> list[Subframe]:
    motion = MovingPaths(link, SCENARIO, int(rng.integers(2**32)))
    return [Subframe(rf.simulate(link, paths, snr_db, rng), link, paths) for paths in map(motion.paths, range(count))]


def warm(method: str = "ml", **settings: Any) -> rf.Estimator:
    estimator = rf.make_estimator(method, **settings)
    estimator.warm_up()
    return estimator


def peer(scale: float) -> Rows:
    """The physical ring, surveyed, at 10 dB. `ml` counts the paths, and the others are told."""
    told = rf.EstimatorSettings(paths=4, **SURVEY)
    peers = {"TensorLy, 50 sweeps": Peer(told), "TensorLy, converged and polished": PolishedPeer(told)}
    own = {"`ml`, from cold": warm(**SURVEY), **{f"`{m}`": warm(m, paths=4, **SURVEY) for m in PAPERS_METHODS[:2]}}
    tracker, count = warm(track=True, **SURVEY), max(round(20 * scale), 2)
    tallies = {name: Tally() for name in (*peers, "`ml`, tracked", *own)}
    for rng in map(np.random.default_rng, range(ROUNDS)):
        subframes = fresh([link := rf.LinkSettings(**PHYSICAL).draw(rng)] * count, 10, rng)
        for name, estimator in (peers | own).items():
            tallies[name].run(estimator, subframes[: max(count // 6, 1) if name in peers else None])
        tallies["`ml`, tracked"].run(tracker, stream(link, 3 * count, 10, rng))
    yield "Physical ring", *_COLUMNS, "Speed beside the first row", "Beside the second"
    for name, tally in tallies.items():
        yield name, *tally.cells(), *(f"{tallies[other].median_s / tally.median_s:.3g}×" for other in peers)


def methods(scale: float) -> Rows:
    """The paper's model, with no survey, at 20 dB."""
    estimators = {"ml": warm(), **{method: warm(method, paths=4) for method in PAPERS_METHODS}}
    trackers = {"ml": warm(track=True), **{m: warm(m, paths=4, track=True) for m in PAPERS_METHODS[:2]}}
    count, tallies = max(round(10 * scale), 2), defaultdict[str, Tally](Tally)
    for rng in map(np.random.default_rng, range(ROUNDS)):
        subframes = stream(rf.LinkSettings(slot_period_s=125e-6).draw(rng), 5 * count, 20, rng)
        for name, tracker in trackers.items():
            tallies[f"`{name}`, tracked"].run(tracker, subframes)
        subframes = fresh([rf.LinkSettings().draw(rng)] * count, 20, rng)
        for name, estimator in estimators.items():
            tallies[f"`{name}`" + ", from cold" * (name == "ml")].run(estimator, subframes)
        subframes = fresh([rf.LinkSettings().draw(rng) for _ in range(count)], 20, rng)
        for name in ("ml", *PAPERS_METHODS[:2]):
            tallies[f"`{name}`, on a new link set-up"].run(estimators[name], subframes)
    yield "The paper's model", *_COLUMNS
    yield from ((name, *tally.cells()) for name, tally in tallies.items())


def scaling(scale: float) -> Rows:
    """`ml` from cold on the physical ring, with a new link set-up in each subframe."""

    def cost(**changes: Any) -> np.ndarray:
        rng, estimator = np.random.default_rng(0), warm(**SURVEY)
        draw = rf.LinkSettings(subcarriers=512, **PHYSICAL, **changes).draw
        subframes = fresh([draw(rng) for _ in range(max(round(12 * scale), 3))], 20, rng)
        seconds = Tally().run(estimator, subframes).median_s
        tracemalloc.start()
        for y, link, _ in subframes[:3]:
            estimator.estimate(y, link)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak_bytes])

    yield "Ten times the", "Time of `ml`", "Its working memory", "n·log n allows"
    for key, size in (("pilots", 32), ("slots", 8), ("ris_cells", 256)):
        ratios = cost(**{key: 10 * size}) / cost()
        yield f"`{key}`", *(f"{ratio:.1f}×" for ratio in (*ratios, 10 * np.log(10 * size) / np.log(size)))


def rays(scale: float) -> Rows:
    """The channel block on the physical link, playing the first rays of the first snapshot of CDL-A."""
    table = SHARED / "public/cdl/CDL-A.csv"
    if not table.exists():
        return
    header, *lines = table.read_text().splitlines()
    snapshot = [line for line in lines if line.partition(",")[0] == lines[0].partition(",")[0]]
    source = rf.Harness(NomaSource, PHYSICAL)
    grids = source.produce(max(round(40 * scale), 5))
    yield "Rays", "CPU a subframe (ms)", "A ray (µs)"
    for count in (len(snapshot) // share for share in (16, 8, 4, 2, 1)):
        with tempfile.TemporaryDirectory() as folder, hushed():  # CDL's delays are relative
            (part := Path(folder, "part.csv")).write_text("\n".join([header, *snapshot[:count], ""]))
            streams = {"in": source.descriptions["out"]}
            channel = rf.Harness(
                RisChannel, {"table": str(part)}, streams=streams, unconnected=["steering"], copy=False
            )
        times_s = []
        for grid in grids:
            started = time.thread_time()
            channel.feed(grid)
            times_s.append(time.thread_time() - started)
            channel.emitted["out"].clear()
        yield count, f"{1e3 * np.median(times_s):.2f}", f"{1e6 * np.median(times_s) / count:.1f}"
