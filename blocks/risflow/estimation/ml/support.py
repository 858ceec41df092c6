"""Which paths stand above the dense part. One that stands t times above all else has the log evidence

    t − (unknowns / 2)·ln(1 + t) − ln(resolution cells),

and where that is below 0, it is as likely a chance peak of the dense part.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from risflow.estimation.subspaces import ROUNDING, Subspaces
from risflow.estimation.view import View
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import cascades, delay_response, doppler_response, phasors


class Atoms(NamedTuple):
    """Each cascade as a product of one row of each of the first six, in the middle of the band."""

    sent: np.ndarray  # over the symbols, with the gain
    combined: np.ndarray
    waves: np.ndarray  # over the cells: unit phasors
    running: np.ndarray  # over the patterns: the Doppler's phase
    pilots: np.ndarray
    slots: np.ndarray
    into: np.ndarray  # the waves of the BS's paths alone

    def gram(self, *factors: np.ndarray) -> np.ndarray:
        """The inner products of the cascades that have these factors."""
        return reduce(np.multiply, (each.conj() @ each.T for each in factors))

    def by_path(self, gram: np.ndarray) -> np.ndarray:
        """From the cascades' inner products, those of the paths to the vehicle."""
        shape = len(self.into), len(gram) // max(len(self.into), 1)
        return gram.reshape(*shape, *shape).sum(axis=(0, 2))


def atoms_of(link: LinkSetup, paths: Paths) -> Atoms:
    """The paths on this link."""
    rays, times = cascades(link, paths), link.symbol_times()
    ratio = link.frequency_ratios(link.pilot_subcarriers).mean()
    sent = phasors(link.bs_array, rays.at_bs.value, ratio) @ link.precoder @ link.pilot_symbols
    return Atoms(
        sent * doppler_response(rays.doppler_hz, times.symbols_s) * rays.gain[:, None] / link.ris_cells,
        phasors(link.ms_array, rays.at_vehicle.value, ratio) @ link.combiner,
        np.exp(2j * np.pi * ratio * rays.ris_leads),
        doppler_response(rays.doppler_hz, times.half_slots_s),
        delay_response(link, rays.delay_s, link.pilot_subcarriers).T,
        doppler_response(rays.doppler_hz, times.slots_s),
        np.exp(2j * np.pi * ratio * rays.into_ris.value[:: max(len(paths), 1)]),
    )


def unknowns(link: LinkSetup) -> int:
    """The real ones of a path: its gain, its two angles at the RIS, and one for each other axis that can tell."""
    return 4 + sum(length > 1 for length in (link.streams, link.pilots, link.slots))


def information(link: LinkSetup, view: View, atoms: Atoms, dense: Subspaces) -> np.ndarray:
    """Vᴴ·C⁻¹·V for the paths' tensors V, where C is the noise and this dense part with a flat spectrum."""
    seen = (atoms.waves @ link.ris_patterns * atoms.running)[:, view.patterns]
    seen = view.without_background(seen[None, :, :, None, None])[0, :, :, 0, 0]
    factors = {0: atoms.sent @ view.symbols.T, 1: atoms.combined @ view.streams.T, 3: atoms.pilots, 4: atoms.slots}
    inside, power = np.ones((len(seen), 1)), dense.power.ravel()
    for axis, factor in factors.items():
        inside = (inside[:, :, None] * (factor @ dense.bases[axis].conj())[:, None]).reshape(len(seen), -1)
    gram = atoms.gram(*factors.values()) - inside.conj() * (power / (power + 1)) @ inside.T
    return atoms.by_path(gram * atoms.gram(seen))


def supported(link: LinkSetup, told: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The factors on the paths' gains, after each weakest that lacks evidence has given way to its neighbours."""
    cost = math.log(link.ris_cells * len(link.combiner) * link.pilots * link.slots)
    while len(live := np.flatnonzero(weights)):
        own = told[np.ix_(live, live)]
        covariance = np.linalg.inv(own + np.diag(ROUNDING * np.abs(own.diagonal()) + ROUNDING))
        above = np.abs(weights[live]) ** 2 / np.abs(covariance.diagonal())
        if above[weakest := above.argmin()] > cost + unknowns(link) / 2 * math.log1p(above[weakest]):
            break
        weights = weights.copy()
        weights[live] -= covariance[:, weakest] / covariance[weakest, weakest] * weights[live[weakest]]
        weights[live[weakest]] = 0
    return weights
