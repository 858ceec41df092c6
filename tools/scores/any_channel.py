"""Links that the estimator's model of paths and white noise does not describe, from an independent simulator."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from common import Rows

import risflow as rf
from scores.trials import count_of, median_db, share

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "jigs"))

from mishaps import MISHAPS, Scene, scenes

WRONG_DB, GOOD_DB, NEAR_DB = -10, -25, 5


class Score(NamedTuple):
    mishap: str
    error_db: float
    expected_error_db: float | None
    ok: bool
    extra_paths: int


def score(scene: Scene) -> Score:
    record = rf.make_estimator(**scene.settings).estimate(scene.y, scene.link)
    expected_db = getattr(record, "expected_error_db", None)  # older releases are scored too
    extra_paths = len(record.paths) - len(scene.paths)
    return Score(scene.mishap, scene.error_db(record), expected_db, record.status == "ok", extra_paths)


def count_and_share(values: Iterable[bool]) -> str:
    listed = list(values)
    return f"{count_of(listed)} ({share(listed)})" if listed else "0 of 0"


def expected_is_near(scores: list[Score]) -> str:
    """A record that expects nothing counts as a miss, unless none does."""
    if all(each.expected_error_db is None for each in scores):
        return "unknown"
    return share(s.expected_error_db is not None and abs(s.expected_error_db - s.error_db) <= NEAR_DB for s in scores)


def mishaps(options: argparse.Namespace) -> Rows:
    yield (
        *("Mishap", "Links", "Error (dB)", "`ok`", f"`ok` but above −{-WRONG_DB} dB"),
        *(f"Fits below −{-GOOD_DB} dB that are `ok`", f"`expected_error_db` within {NEAR_DB} dB"),
    )
    everything = [score(scene) for scene in scenes(3 * options.trials, options.first_seed)]
    for name in ("none", *MISHAPS, "all"):
        if scores := [each for each in everything if name in (each.mishap, "all")]:
            yield (
                *(name[0].upper() + name[1:], len(scores), median_db(each.error_db for each in scores)),
                share(each.ok for each in scores),
                count_and_share(each.error_db > WRONG_DB for each in scores if each.ok),
                count_and_share(each.ok for each in scores if each.error_db < GOOD_DB),
                expected_is_near(scores),
            )


def noise(options: argparse.Namespace) -> Rows:
    """Four paths on the ring. The SNR is against the white noise alone, and the white rows show what it allows."""
    yield (
        *("Noise", "SNR (dB)", "Patterns × symbols", "NMSE (dB)", "No extra path", "`ok`"),
        *(f"`ok` but above −{-WRONG_DB} dB", f"`expected_error_db` within {NEAR_DB} dB"),
    )
    for patterns, symbols in ((8, 7), (28, 2)):
        link = {"panel": False, "paths": 4, "patterns": patterns, "symbols": symbols}
        for name, snr_db, mishap in (
            ("White", -5, {"mishap": "none"}),
            ("One stream 10 dB noisier", -5, {"mishap": "noisy stream", "size": 10}),
            ("White", 0, {"mishap": "none"}),
            ("A noise-like interferer, 10 dB up", 0, {"mishap": "interferer", "size": 10}),
        ):
            drawn = scenes(max(options.trials // 2, 1), options.first_seed, snr_db=snr_db, **link, **mishap)
            scores = [score(scene) for scene in drawn]
            yield (
                *(name, str(snr_db).replace("-", "−"), f"{patterns} × {symbols}"),
                median_db(each.error_db for each in scores),
                *(share(each.extra_paths <= 0 for each in scores), share(each.ok for each in scores)),
                *(count_of(each.error_db > WRONG_DB for each in scores if each.ok), expected_is_near(scores)),
            )
