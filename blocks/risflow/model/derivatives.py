"""The derivatives of the whitened tensor by the paths' real parameters, for the bound and for calibration.

A derivative is a sum of terms: one for each factor that the parameter moves, in each cascade that it is part of. At one
frequency a term has rank one, so inner products of terms multiply factor by factor, and no Jacobian is ever formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risflow.model.arrays import ElementArray
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import cascades, delay_response, doppler_response, phasors, whitener
from risflow.model.unknowns import UNKNOWNS, Factor, Unknown

_GAINS = tuple(Unknown(leg, name, "", ()) for leg in ("vehicle", "bs") for name in ("gain_re", "gain_im"))
_OF_THE_FIRST_BS_PATH = ("delay_s", "gain_re", "gain_im", "ris_elevation_rad")  # are given, and no parameters


class Parameter(NamedTuple):
    """An unknown of one path of its leg."""

    unknown: Unknown
    path: int


class _Side(NamedTuple):
    array: ElementArray
    leads: np.ndarray
    legs: int
    beams: np.ndarray


class Derivatives:
    """`mixing`, (terms, parameters), makes the derivative by each of `parameters` out of the terms.

    The last terms are the cascades themselves, at unit gain.
    """

    def __init__(self, link: LinkSetup, paths: Paths, is_known: Callable[[Parameter], bool]) -> None:
        self.link, self.rays = link, cascades(link, paths)
        rays, bs_gains = self.rays, paths.bs_paths.gain
        self.parameters = [
            each
            for unknown in (*UNKNOWNS, *_GAINS)
            for index in range(len(bs_gains) if unknown.leg == "bs" else len(paths))
            if not is_known(each := Parameter(unknown, index))
            and (unknown.leg == "vehicle" or index or unknown.name not in _OF_THE_FIRST_BS_PATH)
        ]
        moving = dict.fromkeys(each.unknown for each in self.parameters if each.unknown.moves)
        self._kinds: list[tuple[Unknown | None, Factor | None]] = [(u, factor) for u in moving for factor in u.moves]
        self._kinds.append((None, None))
        bs_path, path = np.indices((len(bs_gains), len(paths))).reshape(2, -1)
        columns = []
        for unknown, index in self.parameters:
            on_bs = unknown.leg == "bs"
            weights = rays.gain if unknown.moves else paths.gain[path] if on_bs else bs_gains[bs_path]
            weights = weights * (1j if unknown.name == "gain_im" else 1) * ((bs_path if on_bs else path) == index)
            columns.append(np.outer([own is (unknown if unknown.moves else None) for own, _ in self._kinds], weights))
        self.mixing = np.reshape(columns, (len(columns), len(self._kinds) * len(rays.gain))).T
        self._times_s = dict(zip((Factor.SYMBOLS, Factor.HALF_SLOTS, Factor.SLOTS), link.symbol_times(), strict=True))
        self._sides = {
            Factor.SYMBOLS: _Side(link.bs_array, rays.at_bs.value, 1, link.precoder @ link.pilot_symbols),
            Factor.STREAMS: _Side(link.ms_array, rays.at_vehicle.value, 1, link.combiner @ whitener(link).T),
            Factor.HALF_SLOTS: _Side(link.ris_array, rays.ris_leads, 2, link.ris_patterns),
        }

    def vectors(self, factor: Factor, pilots: slice, ratios: np.ndarray) -> np.ndarray:
        """Each term along one axis, (ratios or 1, terms, length). The pilots share one frequency ratio, or have one
        each."""
        link, turn, axis = self.link, self._turn(factor), self._times_s.get(factor)
        if factor in self._sides:
            array, leads, legs, beams = self._sides[factor]
            waves = phasors(array, leads, ratios, legs)
            value = waves @ beams * turn
        elif factor == Factor.PILOTS:
            numbers = link.pilot_subcarriers[pilots].reshape(len(ratios), -1)
            value, axis = delay_response(link, self.rays.delay_s, numbers).mT, -link.scs_hz * numbers[:, None]
        else:
            value = turn[None]
        vectors = []
        for unknown, moved in self._kinds:
            if unknown is None or moved != factor:
                vectors.append(value)
            elif (slope := self._lead_slope(unknown)) is None:
                vectors.append(2j * np.pi * np.asarray(axis) * value)
            else:
                vectors.append(2j * np.pi * ratios[:, None, None] * (waves * slope) @ beams * turn)
        return np.concatenate(vectors, axis=1)

    def by_element(self, factor: Factor, ratio: float) -> np.ndarray:
        """What each element of an array adds to that array's factor, (cascades, length, elements)."""
        array, leads, legs, beams = self._sides[factor]
        return phasors(array, leads, np.asarray(ratio), legs)[:, None] * beams.T * self._turn(factor)[..., None]

    def _turn(self, factor: Factor) -> np.ndarray:
        return doppler_response(self.rays.doppler_hz, self._times_s.get(factor, np.zeros(1)))

    def _lead_slope(self, unknown: Unknown) -> np.ndarray | None:
        """The derivative of each element's lead, for an unknown that an array sees."""
        rays = self.rays
        at_ris = rays.into_ris if unknown.leg == "bs" else rays.out_of_ris
        return {
            "bs_aod_rad": rays.at_bs.by_azimuth,
            "ms_aoa_rad": rays.at_vehicle.by_azimuth,
            "ris_aoa_rad": at_ris.by_azimuth,
            "ris_aod_rad": at_ris.by_azimuth,
            "ris_elevation_rad": at_ris.by_elevation,
            "ris_curvature_per_m": at_ris.by_curvature,
        }.get(unknown.name)
