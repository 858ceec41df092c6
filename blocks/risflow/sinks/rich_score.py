"""The NMSE of a channel with very many rays, in time and memory that are linear in their number."""

import math
from typing import NamedTuple

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.paths import BsPaths, Paths
from risflow.model.signal import delay_response, doppler_response

_PAIRS = 512  # of a cell and an antenna, on each subcarrier. There a rich channel's energy is off by 1/√512, or 0.2 dB


class _Leg(NamedTuple):
    """One row a ray. Single precision is several times as quick, and holds a phase of 100 rad to −100 dB."""

    at_cells_rad: np.ndarray
    at_antennas_rad: np.ndarray
    delay_s: np.ndarray
    gain_in_slots: np.ndarray

    def matrix(self, link: LinkSetup, subcarrier: float, cells: np.ndarray) -> np.ndarray:
        """The sum of the rays, (cells, slots, antennas)."""
        ratio = np.float32(link.frequency_ratios(np.array(subcarrier)))
        gains = self.gain_in_slots * delay_response(link, self.delay_s, np.array(subcarrier))[:, None]
        waves = _phasors(ratio * self.at_cells_rad[:, cells])[:, :, None] * gains.astype(np.complex64)[:, None]
        return np.tensordot(waves, _phasors(ratio * self.at_antennas_rad), (0, 0)).astype(complex)


def _phasors(phases_rad: np.ndarray) -> np.ndarray:
    return np.cos(phases_rad) + 1j * np.sin(phases_rad)


def _legs(link: LinkSetup, paths: Paths) -> tuple[_Leg, _Leg]:
    def leg(rays: BsPaths | Paths, azimuth_rad: np.ndarray, at_antennas: np.ndarray, turns: np.ndarray) -> _Leg:
        curvature_per_m = rays.ris_curvature_per_m * link.effects.spherical_waves
        at_cells = link.ris_array.leads(azimuth_rad, rays.ris_elevation_rad, curvature_per_m).value
        cells_rad, antennas_rad = (np.asarray(2 * np.pi * each, np.float32) for each in (at_cells, at_antennas))
        return _Leg(cells_rad, antennas_rad, rays.delay_s, rays.gain[:, None] * turns)

    bs, turns = paths.bs_paths, doppler_response(paths.doppler_hz, link.symbol_times().slots_s)
    return (
        leg(bs, bs.ris_aoa_rad, link.bs_array.leads(bs.bs_aod_rad).value, np.ones(1)),
        leg(paths, paths.ris_aod_rad, link.ms_array.leads(paths.ms_aoa_rad).value, turns),
    )


def _inner(first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
    """Of two cascades in each slot. At each cell, a cascade is the outer product of its legs."""
    into, out = (np.sum(a.conj() * b, axis=2) for a, b in zip(first, second, strict=True))
    return np.sum(into * out, axis=0).real


def sampled_nmse(link: LinkSetup, truth: Paths, estimate: Paths) -> tuple[float, float]:
    """As `cascade_nmse` over the band and on the pilots, but each subcarrier is measured on a share of the cells."""
    both, rng = (_legs(link, truth), _legs(link, estimate)), np.random.default_rng(0)
    count = min(math.ceil(_PAIRS / len(link.ms_array)), link.ris_cells)

    def nmse_on(subcarrier: float) -> float:
        cells = rng.choice(link.ris_cells, count, replace=False)  # a regular share would have grating lobes
        true, found = ([leg.matrix(link, subcarrier, cells) for leg in legs] for legs in both)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.mean(1 + (_inner(found, found) - 2 * _inner(true, found)) / _inner(true, true)))

    bands = np.arange(1, link.subcarriers + 1), link.pilot_subcarriers
    in_band, on_pilots = (float(np.mean([nmse_on(each) for each in band.tolist()])) for band in bands)
    return in_band, on_pilots
