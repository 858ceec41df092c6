"""Steering by strengths alone: rooms behind random one-bit patterns, and a chamber behind steered beams."""

import argparse
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from common import Rows

import risflow as rf
from scores.trials import median_db

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "jigs"))

import strength_jig as jig

_FIRST_SEED = 1000
_ROOMS, _CHAMBERS = 30, 60
_NEAR_DB = 3


def _sketch_loss_db(sketch: dict[str, Callable], made: jig.Strengths) -> float:
    """It is told the survey."""
    array = made.link.ris_array
    azimuth_rad, elevation_rad, distance_m = made.survey.values()
    into = np.exp(2j * np.pi * array.leads(azimuth_rad, elevation_rad, 1 / distance_m).value)
    waves, power_mw = sketch["plane_waves"](array.positions, 32) * into[:, None], 10 ** (made.power_dbm.ravel() / 10)
    wave, background, _ = sketch["from_powers"](power_mw, made.link.ris_patterns, waves)
    return made.loss_db(jig.best_bits(wave[:, None], np.array([background])))


def _rooms(data: Path) -> Iterator[tuple[str, str, list[jig.Strengths]]]:
    seeds, public = range(_FIRST_SEED, _FIRST_SEED + _ROOMS), data / "public"
    for kind in ("plain", "rician", "factory", "cdl-d")[: 4 if public.is_dir() else 2]:
        rooms = {seed: jig.room_of(kind, seed, public=public) for seed in seeds}
        yield f"`{kind}`", "128 over the band", [jig.read(room, seed) for seed, room in rooms.items()]
        yield "", "128 at one frequency", [jig.read(room, seed, "tone") for seed, room in rooms.items()]
    rooms = {seed: jig.room_of("rician", seed, 96, rf.panel_positions(12, 9)) for seed in seeds}
    yield "`rician`, 12 by 9", "96 over the band", [jig.read(room, seed) for seed, room in rooms.items()]
    for file in sorted(data.glob("rooms/*-powers.npz")):
        yield f"`{file.name}`", "128 over the band", [jig.stored(file)]


def _row(scores: list[list[float]]) -> list[str]:
    """From the sketch's loss, and risflow's loss and excess of gain with a survey and without."""
    values = np.array(scores)
    medians = ["" if np.isnan(each).any() else median_db(each) for each in values.T]
    far = ["" if np.isnan(each).any() else str(np.sum(each > _NEAR_DB)) for each in values.T[[0, 3]]]
    return [str(len(values)), *medians, *far]


def strengths(options: argparse.Namespace) -> Rows:
    file = options.data / "sketches/spectrum.py"
    sketch = runpy.run_path(str(file)) if file.exists() else None
    losses = "Sketch", "risflow, surveyed", "Excess", "risflow, told nothing", "Excess"
    yield "Place", "Readings", "Trials", *losses, f"Over {_NEAR_DB} dB: sketch", "Told nothing"
    for place, readings, rooms in _rooms(options.data):
        scores = [
            [
                _sketch_loss_db(sketch, made) if sketch else np.nan,
                *(made.score_db(made.estimated(**made.survey)[1]) if "band" in readings else (np.nan, np.nan)),
                *made.score_db(made.estimated()[1]),
            ]
            for made in rooms
        ]
        yield place, readings, *_row(scores)
    for bits in (1, 2, 3):
        scores = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + _CHAMBERS):
            made, estimator, loss_db = jig.chamber(seed, bits), rf.make_estimator(), np.nan
            estimator.estimate_powers(made.power_dbm, made.link)
            expected_dbm = jig.db(jig.expected_mw(estimator.last_channel(), made.codebook))
            excess_db = expected_dbm.max() - made.all_dbm[np.argmax(expected_dbm)]
            if sketch:
                waves = sketch["plane_waves"](made.link.ris_array.positions, 64)
                predict = sketch["from_powers"](10 ** (made.power_dbm / 10), made.link.ris_patterns, waves)[2]
                loss_db = made.loss_db(predict(made.codebook))
            scores.append([loss_db, np.nan, np.nan, made.loss_db(expected_dbm), excess_db])
        yield f"Chamber, {bits}-bit cells", "128 of 1891 beams", *_row(scores)
