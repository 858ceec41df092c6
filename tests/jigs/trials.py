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


class Trial(NamedTuple):
    link: LinkSetup
    paths: Paths
    y: np.ndarray
    snr_db: float

    def nmse_db(self, estimate, **options):
        return 10 * np.log10(cascade_nmse(self.link, self.paths, estimate.to_paths(), **options))

    def bound(self, **options):
        return cramer_rao_bound(self.link, self.paths, noise_variance_at(self.link, self.paths, self.snr_db), **options)

    def bound_db(self, **options):
        return 10 * np.log10(np.median(self.bound(**options).nmse(np.random.default_rng(0), 9)))


def draw_trial(seed, snr_db=20.0, link=None, **scenario):
    rng = np.random.default_rng(seed)
    setup = LinkSettings(**(link or {})).draw(rng)
    paths = Scenario(**scenario).draw(setup, rng)
    return Trial(setup, paths, simulate(setup, paths, snr_db, rng), snr_db)


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
