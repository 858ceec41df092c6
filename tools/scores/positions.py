"""The locator with the clock and the heading unknown: in streets, on the ray-traced drives, and indoors."""

import argparse
import contextlib
import io
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import Rows

import risflow as rf
from risflow.locate.plot import CHI2_95
from scores.trials import count_of

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "jigs"))

from scene_jig import CELLS_OFF_RAD, Scene, indoor, street

_UNKNOWN = {"locator.clock_offset_s": "unknown", "locator.heading_rad": "unknown", "locator.area_m": []}
_BS_FROM_RIS_M = -18, -24, 0  # as in the flowgraphs, so that their estimators' survey holds


def _cm(errors_m: Any) -> str:
    return f"{100 * np.median(errors_m):.2f}" if len(errors_m) else ""


def _of_scenes(scenes: list[Scene]) -> tuple[str, ...]:
    """A place that is not found counts as infinitely far, and a scatterer is as far as the nearest that is."""
    errors_m, scatterers_m, held = [], [], []
    for scene in scenes:
        settings = rf.LocatorSettings(**scene.settings, clock_offset_s="unknown")
        record = rf.Locator(settings, scene.link).locate(scene.estimate)
        errors_m.append(math.inf if record.position_m is None else math.dist(record.position_m, scene.position_m))
        for true_m in scene.scatterers_m:
            scatterers_m.append(min((math.dist(true_m, s.position_m) for s in record.scatterers), default=math.inf))
        if record.position_m is not None and record.position_covariance_m2 is not None:
            miss_m = (record.position_m - scene.position_m)[:2]
            held.append(miss_m @ np.linalg.solve(np.array(record.position_covariance_m2)[:2, :2], miss_m) < CHI2_95)
    counts = count_of(np.isfinite(errors_m)), count_of(np.less(errors_m, 1))
    return _cm(errors_m), _cm(scatterers_m), f"{np.mean(held):.1%}" if held else "", *counts


def _of_run(graph: str, settings: dict[str, Any], subframes: int, seed: int) -> tuple[str, ...]:
    """The sink's median is over the positions that were found."""
    with contextlib.redirect_stdout(io.StringIO()):
        metrics = rf.Flowgraph.load(graph, settings).run(subframes, seed=seed, in_process=True, quiet=True)["metrics"]
    error_m, held, statuses = (metrics[f"position_{key}"] for key in ("error_m", "coverage", "status"))
    found = f"{statuses.get('ok', 0)} of {sum(statuses.values())}"
    return _cm([] if error_m is None else [error_m]), "", "" if held is None else f"{held:.1%}", found, ""


def _on_drive(table: Path) -> dict[str, Any]:
    """The drive's survey. The vehicle's array lies along its velocity."""
    traced = json.loads(table.with_suffix(".json").read_text(encoding="utf-8"))
    survey = {"ris_position_m": traced["ris_position_m"]}
    survey["bs_position_m"] = np.add(traced["ris_position_m"], _BS_FROM_RIS_M).tolist()
    settings = {f"{block}.{key}": place for block in ("channel", "locator") for key, place in survey.items()}
    settings |= {"channel.table": str(table), "channel.heading_rad": math.atan2(*traced["rx_velocity_mps"][1::-1])}
    return settings | {"estimator.ris_aod_range_rad": [-math.pi, math.pi]}


def positions(options: argparse.Namespace) -> Rows:
    yield "Case", "Vehicle (cm)", "Scatterers (cm)", "In the 95% ellipse", "Positions", "Within 1 m"
    seed, trials = options.first_seed, options.trials
    for name, kinds, cells_rad in (
        ("A line of sight and three points", {}, 0.0),
        ("The same, cells 10° off", {}, CELLS_OFF_RAD),
        ("Four points, no line of sight", {"points": 4, "los": False}, 0.0),
        ("A line of sight, two points, two walls and the ground", {"points": 2, "walls": 2, "ground": True}, 0.0),
    ):
        rngs = map(np.random.default_rng, range(seed, seed + trials))
        yield name, *_of_scenes([street(rng, **kinds).estimated(rng, 20, cells_rad) for rng in rngs])
    rngs = map(np.random.default_rng, range(seed, seed + trials))
    yield "A sounder's lists, indoors", *_of_scenes(rooms := [indoor(rng) for rng in rngs])
    near = [each for each in rooms if math.dist(each.position_m, each.settings["ris_position_m"]) < 7]
    yield "Those of them with the receiver within 7 m", *_of_scenes(near)
    for name in ("canyon", "etoile", "munich"):
        settings = _on_drive(options.data / "drives" / f"{name}.csv") | _UNKNOWN
        yield f"`{name}`, tracked", *_of_run("locate", settings, 5 * trials, seed)
        yield f"`{name}`, from raw samples 1.5 ppm off", *_of_run("radio_locate", settings, 5 * trials, seed)
    yield "`radio_locate` as shipped", *_of_run("radio_locate", {}, 5 * trials, seed)
    yield "`locate` as shipped, with a known clock", *_of_run("locate", {}, 5 * trials, seed)
