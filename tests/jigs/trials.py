"""Seeded subframes for the tests of the model and of `ml`."""

from typing import NamedTuple

import numpy as np

from risflow import (
    LinkSettings,
    LinkSetup,
    Paths,
    Scenario,
    cascade_nmse,
    cramer_rao_bound,
    noise_variance_at,
    simulate,
)

# No two dimensions alike and none a multiple of eight, so that a swapped axis or a lost tail shows.
ODD_LINK = {
    **{"bs_antennas": 11, "ms_antennas": 13, "ris_cells": 61, "ris_radius_wavelengths": 4.0},
    **{"streams": 3, "symbols": 4, "half_slots": 7, "pilots": 9, "slots": 5, "subcarriers": 60},
}

# The same on the physical link, with a RIS, a BS and a vehicle that no shortcut knows. The low carrier makes the
# band matter.
_SCATTER = np.random.default_rng(0).uniform(-1, 1, (85, 3))
CROOKED_LINK = {
    **{key: value for key, value in ODD_LINK.items() if key != "ris_radius_wavelengths"},
    **{"physical": 1, "pilot_offset": 7, "pilot_stride": 5, "carrier_hz": 6e9},
    "ris_positions_wavelengths": 4 * _SCATTER[:61] + 1,
    "bs_positions_wavelengths": 3 * _SCATTER[61:72],
    "ms_positions_wavelengths": 3 * _SCATTER[72:],
}
CROOKED_SCENARIO = {
    "ris_elevation_range_rad": (-0.3, 0.3),
    "ris_aoa_elevation_rad": 0.2,
    "delay_range_s": (3e-8, 3.8e-7),
}
CROOKED_SETTINGS = {"max_elevation_rad": 0.4, "ris_aoa_elevation_rad": 0.2}
SURVEY = {"ris_aoa_rad": -2.2, "bs_distance_m": 30}
AT_SURVEY = {"ris_aoa_range_rad": (-2.2, -2.2)}


class Trial(NamedTuple):
    link: LinkSetup
    paths: Paths
    y: np.ndarray
    snr_db: float

    def nmse_db(self, estimate, **options):
        return 10 * np.log10(cascade_nmse(self.link, self.paths, estimate.to_paths(), **options))

    def bound(self, **options):
        return cramer_rao_bound(self.link, self.paths, noise_variance_at(self.link, self.paths, self.snr_db), **options)

    def bound_db(self, pilot_band=False, **options):
        return 10 * np.log10(np.median(self.bound(**options).nmse(np.random.default_rng(0), 9, pilot_band=pilot_band)))


def draw_trial(seed, snr_db=20.0, link=None, **scenario):
    rng = np.random.default_rng(seed)
    setup = LinkSettings(**(link or {})).draw(rng)
    paths = Scenario(**scenario).draw(setup, rng)
    return Trial(setup, paths, simulate(setup, paths, snr_db, rng), snr_db)


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
