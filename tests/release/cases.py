"""The seeded computations whose results each release stored."""

import dataclasses
from typing import NamedTuple

import numpy as np

import risflow as rf


class Case(NamedTuple):
    """The methods that are pinned, and keyword arguments of `LinkSettings`, `Scenario`, estimator and bound."""

    methods: tuple[str, ...]
    link: dict
    scenario: dict
    settings: dict
    known: dict


METHODS = ("ml", "dlr4dtd", "4dstdce", "cp-als-qr")
SURVEY = {"ris_aoa_rad": -2.2, "bs_distance_m": 30}
AT_SURVEY = {"ris_aoa_range_rad": (-2.2, -2.2)}
SURVEYED = {"surveyed_ris_aoa": True, "surveyed_bs_distance": True}
FRONT = {"ris_aoa_elevation_rad": 0.1, "ris_aod_range_rad": (-np.pi, 0)}

CASES = {
    "v1/numbers.json": Case(METHODS, {}, {}, {}, {}),
    "v2/numbers.json": Case(METHODS, {"physical": 1}, AT_SURVEY, SURVEY, SURVEYED),
    "v2/numbers-echo.json": Case(
        ("ml",), {"physical": 1}, AT_SURVEY | {"bs_echoes": 1}, SURVEY | {"max_bs_paths": 2}, SURVEYED
    ),
    "v2/numbers-panel.json": Case(
        ("ml",),
        {"physical": 1, "ris_positions_wavelengths": rf.panel_positions(16, 16), "ris_bits": 1},
        AT_SURVEY | FRONT | {"ris_elevation_range_rad": (-0.45, 0.1)},
        SURVEY | FRONT | {"max_elevation_rad": 0.6},
        SURVEYED | {"elevation": True},
    ),
}


def subframe(case):
    rng = np.random.default_rng(7)
    link = rf.LinkSettings(**case.link).draw(rng)
    paths = rf.Scenario(**case.scenario).draw(link, rng)
    return link, paths, rf.simulate(link, paths, 20.0, rng)


def estimate(case, method):
    link, _, y = subframe(case)
    return rf.make_estimator(method, paths="auto" if method == "ml" else 4, **case.settings).estimate(y, link)


def model(case):
    link, paths, y = subframe(case)
    noise_variance = rf.noise_variance_at(link, paths, 20.0)
    near = dataclasses.replace(paths, delay_s=paths.delay_s + 1e-10, ris_aod_rad=paths.ris_aod_rad + 1e-3)
    return {
        "link": link,
        "paths": paths,
        "pilot_tensor": rf.pilot_tensor(link, paths),
        "simulate": y,
        "noise_variance_at": noise_variance,
        "cascade_channel": rf.cascade_channel(link, paths, subcarrier=200, slot=12),
        "cramer_rao_bound": rf.cramer_rao_bound(link, paths, noise_variance, **case.known).variances,
        "cascade_nmse": [rf.cascade_nmse(link, paths, near), rf.cascade_nmse(link, paths, near, pilot_band=True)],
    }
