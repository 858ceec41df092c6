"""The power that `steer` loses against the best one-bit pattern, beside least squares and the sketch."""

import argparse
import runpy
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Rows

import risflow as rf
from scores.rooms import KINDS
from scores.trials import median_db

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "jigs"))

from room_jig import Room, gaussian
from strength_jig import band_power, best_bits, db, room_of

_ROOMS, _NOISE = 30, 0.01
_COUNTS = 32, 128


def _drawn(kind: str, count: int, options: argparse.Namespace) -> Iterator[Room]:
    for seed in range(options.first_seed, options.first_seed + _ROOMS):
        made = room_of(kind, seed, count, public=options.data / "public")
        noise = np.sqrt(_NOISE) * gaussian(np.random.default_rng([seed, 3]), *made.y.shape)
        yield made._replace(y=made.received(made.link.ris_patterns) + noise)


def _stored(file: Path, count: int) -> Room:
    link, data = rf.read_link(file), dict(np.load(file))
    survey = {key: float(data[f"true_{key}"]) for key in ("ris_aoa_rad", "ris_aoa_elevation_rad", "bs_distance_m")}
    scale = np.sqrt(_NOISE / data["true_noise_variance"])
    y, cells, background = (data[key] * scale for key in ("Y", "true_cells", "true_background"))
    return Room(replace(link, ris_patterns=data["Xi"][:, :count]), y[:, :count], cells, background, survey)


def _scores_db(made: Room, sketch: dict[str, Callable]) -> list[float]:
    """The losses of least squares and the sketch; risflow's loss and excess of gain, with a survey and without."""
    y, patterns, array = made.y[0, ..., 0], made.link.ris_patterns, made.link.ris_array

    def power_db(pattern: np.ndarray) -> float:
        return db(band_power(pattern.reshape(-1, 1), made.cells, made.background)[0] / np.mean(np.abs(y) ** 2))

    azimuth_rad, elevation_rad, distance_m = made.survey.values()
    into = np.exp(2j * np.pi * array.leads(azimuth_rad, elevation_rad, 1 / distance_m).value)
    learnt = sketch["learn"](y, patterns, _NOISE, sketch["plane_waves"](array.positions, 32) * into[:, None])[:2]
    cells = np.linalg.lstsq(patterns.T - patterns.mean(axis=1), y - y.mean(axis=0))[0]
    best_db = power_db(best_bits(made.cells, made.background))
    scores = [best_db - power_db(best_bits(*each)) for each in ((cells, (y - patterns.T @ cells).mean(axis=0)), learnt)]
    for settings in (made.survey, {}):
        found = rf.steer((made.y, made.link), **settings)
        scores += [best_db - power_db(found.pattern), found.expected_gain_db - power_db(found.pattern)]
    return scores


def steering(options: argparse.Namespace) -> Rows:
    sketch = runpy.run_path(str(options.data / "sketches/spectrum.py"))
    yield (
        "Room",
        "Patterns",
        "Least squares",
        "Sketch",
        "risflow, surveyed",
        "Excess",
        "risflow, told nothing",
        "Excess",
    )
    for kind in KINDS:
        for count in _COUNTS:
            scores = np.array([_scores_db(made, sketch) for made in _drawn(kind, count, options)])
            yield f"`{kind}`", count, *map(median_db, scores.T)
    for kind in KINDS:
        for count in _COUNTS:
            scores = np.array([_scores_db(_stored(options.data / f"rooms/{kind}.npz", count), sketch)])
            yield f"`{kind}.npz`", count, *map(median_db, scores.T)
