"""From the four factor matrices to the paths."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.paper.gains import GainFit
from risflow.estimation.paper.peaks import LINE_OVERSAMPLING, BeamSearch, Grid, ToneSearch
from risflow.estimation.paper.ring_search import ArcSearch, PlaneSearch
from risflow.estimation.paper.whitening import Whitening
from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.kernels.paper.projection import unit_rows
from risflow.model import packed
from risflow.model.link import POSITIONS, LinkSetup
from risflow.model.paths import Paths
from risflow.model.ranges import Range
from risflow.model.signal import Factors

_LINE_GRID_LOSS = 0.05
_EDGE_RAD = 1e-7


def is_papers_link(link: LinkSetup, settings: EstimatorSettings) -> bool:
    """Whether the published searches apply."""
    shapes = all(getattr(link, key) is None for key in POSITIONS) and not link.pilot_offset
    level = not (settings.max_elevation_rad or settings.ris_aoa_elevation_rad)
    return shapes and level and not link.physical and settings.doppler_range_hz is None


class _LineArray:
    """The search for an angle at a line array that is seen through `beams` (outputs, antennas)."""

    def __init__(self, beams: np.ndarray, range_rad: Range, peaks: int) -> None:
        self._beams, self._range_rad = beams / max(np.abs(beams).max(), 1e-300), range_rad
        self._phases = 1j * np.arange(beams.shape[1])
        least, greatest = cosine_bounds(range_rad)
        grid = Grid((np.pi * least, np.pi * greatest), LINE_OVERSAMPLING * beams.shape[1], _LINE_GRID_LOSS, peaks)
        self.search = BeamSearch(self._beams, grid)

    def response(self, omega: float) -> np.ndarray:
        return self._beams @ np.exp(self._phases * omega)

    def angle_rad(self, omega: float) -> float:
        """Of the two angles with the cosine ω/π, the one in the range; the positive one if both are."""
        low, high = self._range_rad
        angle, start = math.acos(min(max(omega / math.pi, -1), 1)), low - _EDGE_RAD
        positive = start + (angle - start) % math.tau
        return positive if positive <= high + _EDGE_RAD else start + (-angle - start) % math.tau


class Extracted(NamedTuple):
    """Paths, and two energies of the whitened tensor."""

    paths: Paths
    from_bs: float  # along the one vector over the symbols that the BS sends towards the RIS
    explained: float  # the part of that which the paths account for


class Extractor:
    """The search tables of one link set-up. A subclass finds the angles and the gains."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self.link, self.whitening, peaks = link, Whitening(link), settings.search_peaks
        low_s, high_s = settings.delay_bounds_s(link)
        self._rad_per_s = math.tau / link.delay_limit_s
        self._delay = ToneSearch(link.pilots, (low_s * self._rad_per_s, high_s * self._rad_per_s), peaks)
        self._doppler = ToneSearch(link.slots, (-math.pi, math.pi), peaks)

    def extract(self, factors: Factors, vandermonde: bool, white: np.ndarray, unit: float, warm: bool) -> Extracted:
        """From A, B, C and D of the whitened tensor `white`, (N_s·N_b, N_st, M, K) in units of `unit`.

        A `vandermonde` D needs no search. `warm` searches start from their last peaks.
        """
        raise NotImplementedError

    def _read(self, factors: Factors, vandermonde: bool, warm: bool) -> tuple[np.ndarray, ...]:
        """For each path its unit columns of A, as (N_b, N_s), and of B; its energy, its delay and its turn a slot."""
        (a, energies), (b, in_b), (c, in_c), (d, in_d) = (unit_rows(np.ascontiguousarray(each)) for each in factors)
        delays_s = np.array(self._delay.each(c.conj(), warm)) / self._rad_per_s
        turns_rad = np.angle(d[:, 0]) if vandermonde else np.array(self._doppler.each(d))
        return a.reshape(len(a), self.link.symbols, -1), b, energies * (in_b * in_c * in_d), delays_s, turns_rad


class RingExtractor(Extractor):
    """The published searches."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        super().__init__(link, settings)
        peaks, surveyed = settings.search_peaks, settings.ris_aoa_rad
        self._bs = _LineArray((link.precoder @ link.pilot_symbols).T, settings.bs_aod_range_rad, peaks)
        self._ms = _LineArray(self.whitening.matrix @ link.combiner.T, settings.ms_aoa_range_rad, peaks)
        self._ring = PlaneSearch(link, settings) if surveyed is None else ArcSearch(link, settings, surveyed)
        self._gains = GainFit(link, self.whitening)

    def extract(self, factors: Factors, vandermonde: bool, white: np.ndarray, unit: float, warm: bool) -> Extracted:
        blocks, b, energies, delays_s, turns_rad = self._read(factors, vandermonde, warm)
        link, rows = self.link, np.zeros((len(b), packed.COLUMNS))
        weights = np.sqrt(energies / (energies.sum() + 1e-300))
        omega = self._bs.search.common((blocks.swapaxes(1, 2) * weights[:, None, None]).reshape(-1, link.symbols), warm)
        combined = unit_rows(np.ascontiguousarray((self._bs.response(omega).conj() @ blocks).T))[0]
        rows[:, packed.BS_AOD] = self._bs.angle_rad(omega)
        rows[:, packed.MS_AOA] = [self._ms.angle_rad(each) for each in self._ms.search.each(combined, warm)]
        rows[:, packed.RIS_AOA], rows[:, packed.RIS_AOD] = self._ring.angles(b, energies, warm)
        rows[:, packed.DELAY], rows[:, packed.DOPPLER] = delays_s, turns_rad / (math.tau * link.slot_period_s)
        from_bs, explained = self._gains.fit(rows, white, unit)
        rows[:, packed.ID] = np.argsort(np.argsort(-np.hypot(*rows[:, packed.GAIN].T)))
        return Extracted(packed.unpack(rows), from_bs, explained)
