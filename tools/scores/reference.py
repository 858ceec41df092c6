"""The NumPy reference beside `ml`, on links with mishaps that are small enough for it."""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from common import Rows

import risflow as rf
from risflow.errors import hushed
from risflow.estimation.ml.reference import Reference
from risflow.model.metrics import to_db
from scores.any_channel import NEAR_DB, WRONG_DB, Scene, scenes
from scores.trials import count_of, median_db

PILOTS, SLOTS, PATTERNS, PATHS, SNR_DB, NEW_PATTERNS = 8, 2, 10, 2, 10, 32
MAX_PATHS = 4  # with more, a diffuse channel takes the reference minutes
FRESH_SEED = 20_000  # earlier ones were seen while the reference was written
GROUPS = {
    "None": ("none",),
    "Of the channel": ("unmodelled elevation", "clusters", "diffuse rays", "BS echo", "direct path"),
    "Of the noise": ("noisy stream", "interferer"),
}
OTHERS = "Of the hardware or the survey"


class Score(NamedTuple):
    extra_paths: int
    ok: bool
    error_db: float
    expected_error_db: float
    channel_error_db: float
    expected_channel_error_db: float
    compute_s: float


def small(scene: Scene) -> Scene:
    """Its first pilots and slots."""
    return replace(scene, y=scene.y[:, :, :PILOTS, :SLOTS], link=replace(scene.link, pilots=PILOTS, slots=SLOTS))


def nmse_db(found: np.ndarray, true: np.ndarray) -> float:
    return to_db(float(np.linalg.norm(found - true) / np.linalg.norm(true)) ** 2)


def score(estimator: rf.Estimator, scene: Scene) -> Score:
    """The paths are scored on new patterns between all antennas, and the channel on new patterns and the same beams."""
    record, link, rng = estimator.estimate(scene.y, scene.link), scene.link, np.random.default_rng([scene.seed, 3])
    patterns = rng.choice(link.ris_patterns.ravel(), (link.ris_cells, NEW_PATTERNS))
    each_antenna: dict[str, Any] = dict.fromkeys(("precoder", "combiner", "pilot_symbols"), np.eye(len(link.precoder)))
    with hushed():  # so many symbols would not fit into a real slot
        same_beams, fresh = replace(link, ris_patterns=patterns), replace(link, ris_patterns=patterns, **each_antenna)
    channel = estimator.posterior if isinstance(estimator, Reference) else estimator.last_channel()
    assert channel is not None
    predicted = channel.predict(patterns)
    return Score(
        len(record.paths) - len(scene.paths),
        record.status == "ok",
        nmse_db(rf.pilot_tensor(fresh, record.to_paths()), scene.world.receive(fresh)),
        record.expected_error_db or 0.0,
        nmse_db(predicted.y, scene.world.receive(same_beams)),
        predicted.expected_error_db,
        record.compute_s or 0.0,
    )


def is_near(expected_db: float, error_db: float) -> bool:
    return abs(expected_db - error_db) <= NEAR_DB


def reference(options: argparse.Namespace) -> Rows:
    """Both get the same samples, survey, ranges and `max_paths`, and nothing of the noise, paths or mishap."""
    yield (
        *("Mishap", "Links", "Method", "Paths' error (dB)", f"Expected within {NEAR_DB} dB"),
        *("Channel's error (dB)", f"Expected within {NEAR_DB} dB", "No extra path", "`ok`"),
        *(f"`ok` but above −{-WRONG_DB} dB", "Time (s)"),
    )
    scored = []
    first_seed, fixed = FRESH_SEED + options.first_seed, {"patterns": PATTERNS, "paths": PATHS, "snr_db": SNR_DB}
    for scene in map(small, scenes(max(options.trials // 5, 1), first_seed, **fixed)):
        settings: dict[str, Any] = scene.settings | {"max_paths": MAX_PATHS}
        methods = {"Reference": Reference(rf.EstimatorSettings(**settings)), "`ml`": rf.make_estimator(**settings)}
        group = next((name for name, mishaps in GROUPS.items() if scene.mishap in mishaps), OTHERS)
        scored.append((group, {name: score(estimator, scene) for name, estimator in methods.items()}))
    for group in (*GROUPS, OTHERS, "All"):
        for method in methods:
            if scores := [each[method] for own, each in scored if group in (own, "All")]:
                yield (
                    *(group, len(scores), method, median_db(each.error_db for each in scores)),
                    count_of(is_near(each.expected_error_db, each.error_db) for each in scores),
                    median_db(each.channel_error_db for each in scores),
                    count_of(is_near(each.expected_channel_error_db, each.channel_error_db) for each in scores),
                    *(count_of(each.extra_paths <= 0 for each in scores), count_of(each.ok for each in scores)),
                    count_of(each.error_db > WRONG_DB for each in scores if each.ok),
                    f"{np.median([each.compute_s for each in scores]):.2g}",
                )
