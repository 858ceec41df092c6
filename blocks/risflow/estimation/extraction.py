"""From the four factor matrices to the seven kinds of parameter."""

from dataclasses import replace

import numpy as np

from risflow.estimation.peaks import LINE_OVERSAMPLING, BeamSearch, Grid, ToneSearch, unit_rows
from risflow.estimation.ring_search import RingSearch
from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.estimation.whitening import Whitening
from risflow.kernels.multilinear import khatri_rao
from risflow.model.arrays import line_response
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.scenario import Range
from risflow.model.signal import Factors

_LINE_GRID_LOSS = 0.05


class _LineArray:
    """The search for an angle at a line array that is seen through `beams` (outputs, antennas)."""

    def __init__(self, beams: np.ndarray, range_rad: Range, peaks: int) -> None:
        self.beams, self._range_rad = beams / np.abs(beams).max(), range_rad
        least, greatest = cosine_bounds(range_rad)
        grid = Grid((np.pi * least, np.pi * greatest), LINE_OVERSAMPLING * beams.shape[1], _LINE_GRID_LOSS, peaks)
        self.search = BeamSearch(self.beams, grid)

    def angle_rad(self, omega: np.ndarray) -> np.ndarray:
        """Of the two angles with the cosine ω/π, the one in the range; the positive one if both are."""
        low, high = self._range_rad
        angle = np.arccos(np.minimum(np.maximum(omega / np.pi, -1), 1))
        positive, negative = (low + (sign * angle - low + 1e-7) % (2 * np.pi) - 1e-7 for sign in (1, -1))
        return np.where(positive <= high + 1e-7, positive, negative)


class Extractor:
    """The search tables of one link set-up."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self.link, self.whitening = link, Whitening(link)
        peaks = settings.search_peaks
        self._bs = _LineArray((link.precoder @ link.pilot_symbols).T, settings.bs_aod_range_rad, peaks)
        self._ms = _LineArray(self.whitening.matrix @ link.combiner.T, settings.ms_aoa_range_rad, peaks)
        self._ring = RingSearch(link, settings)
        low_s, high_s = settings.delay_bounds_s(link)
        self._rad_per_s = 2 * np.pi / link.delay_limit_s
        self._delay = ToneSearch(link.pilots, (low_s * self._rad_per_s, high_s * self._rad_per_s), peaks)
        self._doppler = ToneSearch(link.slots, (-np.pi, np.pi), peaks)

    def extract(self, factors: Factors, tensor: np.ndarray) -> Paths:
        """The paths of the factors A, B, C, D of a whitened tensor (N_s·N_b, N_st, M, K), with gains fitted to it."""
        a, b, c, d = factors
        link, count = self.link, a.shape[1]
        energies = np.prod([(np.abs(factor) ** 2).sum(axis=0) for factor in factors], axis=0)
        blocks = (unit_rows(a.T).T * np.sqrt(energies)).reshape(link.symbols, -1, count)
        bs_aod_rad = float(self._bs.angle_rad(self._bs.search.common(blocks.reshape(link.symbols, -1)))[0])
        sent = self._bs.beams @ line_response(len(link.precoder), bs_aod_rad)
        combined = (sent.conj() @ blocks.reshape(link.symbols, -1)).reshape(-1, count)
        ris_aoa_rad, ris_aod_rad = self._ring.angles(b, energies)
        paths = Paths(
            bs_aod_rad=bs_aod_rad,
            ris_aoa_rad=ris_aoa_rad,
            ms_aoa_rad=self._ms.angle_rad(self._ms.search.each(combined)[0]),
            ris_aod_rad=ris_aod_rad,
            delay_s=self._delay.each(c.conj()) / self._rad_per_s,
            doppler_hz=self._doppler.each(d) / (2 * np.pi * link.slot_period_s),
            gain=np.ones(count),
        )
        return replace(paths, gain=self._gains(paths, tensor))

    def _gains(self, paths: Paths, tensor: np.ndarray) -> np.ndarray:
        """Least squares over the whole tensor. Paths that coincide share a gain rather than cancel each other."""
        a, b, c, d = self.whitening.factors(paths)
        lengths = np.maximum(np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0), 1e-300)
        spatial, plane = khatri_rao(a / lengths, b), khatri_rao(d, c)
        by_path = (tensor.reshape(len(spatial), -1) @ plane.conj()).astype(np.complex128)
        gram = np.prod([factor.conj().T @ factor for factor in (a / lengths, b, c, d)], axis=0)
        return np.linalg.lstsq(gram, (spatial.conj() * by_path).sum(axis=0), rcond=1e-6)[0] / lengths
