"""What the paper's three methods share: decompose the tensor into factors, then extract the parameters from them."""

from dataclasses import replace

import numpy as np

from risflow import limits
from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.extraction import Extractor
from risflow.estimation.ring_search import plane_grid_points
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.smoothing import SmoothedMatrix
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import Factors

_PAPER_HALF_SLOTS = 8


class FactorEstimator(Estimator):
    """A method that writes `decompose`."""

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        if self.settings.max_elevation_rad > 0:
            raise InputError(f"max_elevation_rad: method {self.method} is planar; set it to 0, or use ml")
        self._extractor: Extractor | None = None

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        """The factors A, B, C, D of a whitened tensor (N_s·N_b, N_st, M, K), and the tensor to fit the gains to."""
        raise NotImplementedError

    def most_paths(self, link: LinkSetup) -> int:
        """The rank up to which shift invariance finds the factors. The BS-RIS leg has rank one, so symbols add none."""
        window = self.window_slots(link)
        return min((window - 1) * link.pilots, (link.slots - window + 1) * link.streams * link.half_slots)

    def window_slots(self, link: LinkSetup) -> int:
        """K₄, cut to the subframe."""
        return min(self.settings.smoothing_slots, link.slots)

    def signal_subspace(self, smoothed: SmoothedMatrix, link: LinkSetup) -> np.ndarray:
        """One row for each path, given or counted."""
        paths = None if self.settings.paths == "auto" else self.settings.paths
        return smoothed.signal_subspace(paths, min(self.settings.max_paths, self.most_paths(link)))

    def rank(self, tensor: np.ndarray, link: LinkSetup) -> int:
        """The number of paths, given or counted."""
        if self.settings.paths != "auto":
            return self.settings.paths
        return len(self.signal_subspace(SmoothedMatrix(tensor, self.window_slots(link)), link))

    def check(self, link: LinkSetup) -> None:
        settings = self.settings
        for name, least in (("slots", 2), ("pilots", 2), ("streams", 2), ("symbols", 2), ("half_slots", 2)):
            if getattr(link, name) < least:
                raise InputError(f"{name}: method {self.method} needs at least {least}, got {getattr(link, name)}")
        if settings.paths != "auto" and settings.paths > self.most_paths(link):
            raise InputError(
                f"paths: method {self.method} can identify at most {self.most_paths(link)} paths in a tensor of shape "
                f"{link.tensor_shape}, got {settings.paths}"
            )
        # Every point holds one value a half slot, so more of them leave room for fewer points.
        limit = limits.MAX_SEARCH_GRID_POINTS * _PAPER_HALF_SLOTS // max(link.half_slots, _PAPER_HALF_SLOTS)
        if (points := plane_grid_points(link, settings)) > limit:
            raise InputError(
                f"ris_radius_wavelengths: a ring of {link.ris_radius_wavelengths:g} wavelengths needs a search grid of "
                f"{points} points, past the limit of {limit}; set ris_aoa_rad, or narrow ris_aoa_range_rad and "
                "ris_aod_range_rad"
            )

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        if self._extractor is None or not self._extractor.link.same_as(link):
            self.check(link)
            self._extractor = Extractor(link, self.settings)
        white, peak = self._extractor.whitening.tensor(y)
        # With slots outside pilots, every smoothing window is a run of neighbouring columns.
        factors, tensor = self.decompose(np.ascontiguousarray(white.swapaxes(2, 3)), link)
        paths = self._extractor.extract(factors, tensor)
        return replace(paths, gain=paths.gain * peak)
