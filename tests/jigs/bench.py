"""A link with unknown element errors, on which captures are made and a calibration is scored."""

import numpy as np

from risflow import Impairments, LinkSettings, Scenario, make_estimator, pilot_tensor
from risflow.model.arrays import Shape
from trials import AT_SURVEY, SURVEY

SMALL_RING = {"ris_cells": 40, "ris_radius_wavelengths": 3.0, "bs_antennas": 8, "ms_antennas": 9, "pilots": 12}
PANEL_SCENARIO = {"ris_aod_range_rad": (-2.8, -0.35), "ris_elevation_range_rad": (-0.4, 0.1)}
PANEL_SETTINGS = {"ris_aod_range_rad": (-np.pi, 0), "max_elevation_rad": 0.6}


def panel(side):
    return {"ris_positions_wavelengths": Shape(shape="panel", columns=side, rows=side), "ris_bits": 1}


class Bench:
    """Physical, at 20 dB, with cells 10° and 9% off and antennas 5° and 4.5%, times `errors`."""

    def __init__(self, seed, link=(), *, surveyed=True, errors=1.0, snr_db=20.0, **impairments):
        self.rng, self.snr_db = np.random.default_rng(seed), snr_db
        self.links = LinkSettings(**{"physical": 1, "slot_period_s": 125e-6, **dict(link)})
        is_flat = self.links.ris_positions_wavelengths is not None
        self.scenario = Scenario(**AT_SURVEY | (PANEL_SCENARIO if is_flat else {}))
        self.settings = (SURVEY if surveyed else {}) | (PANEL_SETTINGS if is_flat else {})
        spreads = {"cell_phase_error_rad": np.radians(10), "cell_gain_error": 0.09}
        spreads |= {"antenna_phase_error_rad": np.radians(5), "antenna_gain_error": 0.045}
        spreads = {key: errors * value for key, value in spreads.items()}
        self.impairments = Impairments(**spreads, hardware_seed=seed, **impairments)
        self.gains = self.impairments.gains(self.links.draw(self.rng))

    def _draw(self, link=None):
        link = link or self.links.draw(self.rng)
        paths = self.scenario.draw(link, self.rng)
        return self.impairments.simulate(link, paths, self.snr_db, self.rng), link, paths

    def captures(self, count, link=None):
        """Pairs (y, link), each with its own paths and, unless `link` is given, its own beams and patterns."""
        return [self._draw(link)[:2] for _ in range(count)]

    def prediction_errors_db(self, gains, trials):
        """Fit new captures with these gains, and predict what fresh beams and patterns receive."""
        estimator, errors_db = make_estimator(**self.settings), []
        for _ in range(trials):
            (y, link, paths), fresh = self._draw(), self.links.draw(self.rng)
            found = estimator.estimate(y, gains.applied_to(link)).to_paths()
            true = pilot_tensor(self.gains.applied_to(fresh), paths)
            error = pilot_tensor(gains.applied_to(fresh), found) - true
            errors_db.append(20 * np.log10(np.linalg.norm(error) / np.linalg.norm(true)))
        return np.array(errors_db)


def save_capture(path, y, link):
    matrices = {"F": link.precoder, "W": link.combiner, "X": link.pilot_symbols, "Xi": link.ris_patterns}
    scalars = {key: getattr(link, key) for key in ("carrier_hz", "scs_hz", "subcarriers", "slot_period_s", "physical")}
    np.savez(path, Y=y, ris_radius_wavelengths=link.ris_radius_wavelengths, **matrices, **scalars)
    return str(path)
