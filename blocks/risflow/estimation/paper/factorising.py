"""What the paper's three methods share: decompose the tensor into factors, then extract the parameters from them."""

import copy
from dataclasses import replace
from typing import ClassVar

import numpy as np

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.holes import longest_run, whole_rows
from risflow.estimation.paper.extraction import Extractor, RingExtractor, is_papers_link
from risflow.estimation.paper.ring_search import plane_grid_points
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.estimation.paper.whitening import peak_of
from risflow.estimation.rehearsal import made_up_subframe
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs import limits
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import Factors

_PAPER_HALF_SLOTS = 8


class FactorEstimator(Estimator):
    """A method that writes `decompose`."""

    vandermonde: ClassVar[bool] = True
    """Whether `decompose` gives D as powers of one root a path."""

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        if self.settings.direct_paths:
            raise InputError(f"direct_paths: method {self.method} knows only paths over the RIS; use ml")
        if self.settings.max_bs_paths > 1:
            raise InputError(f"max_bs_paths: method {self.method} knows one path from the BS; set it to 1, or use ml")
        self._extractor: Extractor | None = None
        self._needs_any_array = False
        self._for_parts: FactorEstimator | None = None  # with tables of its own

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
        settings, link = self.settings, self.settings.corrected(link)
        for name, least in (("slots", 2), ("pilots", 2), ("streams", 2), ("symbols", 2), ("half_slots", 2)):
            if getattr(link, name) < least:
                raise InputError(f"{name}: method {self.method} needs at least {least}, got {getattr(link, name)}")
        if settings.paths != "auto" and settings.paths > self.most_paths(link):
            raise InputError(
                f"paths: method {self.method} can identify at most {self.most_paths(link)} paths in a tensor of shape "
                f"{link.tensor_shape}, got {settings.paths}"
            )
        if not is_papers_link(link, settings):
            from risflow.estimation.search.space import Space

            Space(link, settings).check()
            self._needs_any_array = True
            return
        # Every point holds one value a half slot, so more of them leave room for fewer points.
        limit = limits.MAX_SEARCH_GRID_POINTS * _PAPER_HALF_SLOTS // max(link.half_slots, _PAPER_HALF_SLOTS)
        if (points := plane_grid_points(link, settings)) > limit:
            raise InputError(
                f"ris_radius_wavelengths: a ring of {link.ris_radius_wavelengths:g} wavelengths needs a search grid of "
                f"{points} points, past the limit of {limit}; set ris_aoa_rad, or narrow ris_aoa_range_rad and "
                "ris_aod_range_rad"
            )

    def warm_up(self) -> None:
        super().warm_up()
        if self._needs_any_array:
            type(self)(self._made_up_settings(max_elevation_rad=0.3)).estimate(*made_up_subframe(physical=1))
        SmoothedMatrix(np.ones((1, 1, 2, 2), np.complex64), 2).gram()

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        extractor, peak = self._extractor_for(link), peak_of(y) or 1.0
        factors, cleaned = self.decompose(extractor.whitening.tensor(y, peak), link)
        return extractor.extract(factors, self.vandermonde, cleaned, peak, warm=False).paths

    def _first_fit(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray) -> Paths:
        """On the longest unbroken runs of pilots and slots, in which shift invariance still holds."""
        rows = whole_rows(missing, link)
        pilots, slots = longest_run(rows.pilots, link.pilots), longest_run(rows.slots, link.slots)
        if not (rows.pilots or rows.slots) or min(len(pilots), len(slots)) < 3:
            return self.fit(y, link)
        offset = link.pilot_offset + pilots.start * link.pilot_stride
        part = replace(link, pilots=len(pilots), pilot_offset=offset, slots=len(slots))
        if self._for_parts is None:
            self._for_parts = copy.copy(self)
        try:
            paths = self._for_parts.fit(np.ascontiguousarray(y[:, :, pilots][..., slots]), part)
        except InputError:  # too few for the paths that were asked for
            return self.fit(y, link)
        turns = paths.doppler_hz * slots.start * link.slot_period_s
        return replace(paths, gain=paths.gain * np.exp(-2j * np.pi * turns))

    def _extractor_for(self, link: LinkSetup) -> Extractor:
        if self._extractor is None or not self._extractor.link.same_as(link):
            self.check(link)
            if is_papers_link(link, self.settings):
                self._extractor = RingExtractor(link, self.settings)
            else:
                from risflow.estimation.paper.any_array import AnyArrayExtractor

                self._extractor = AnyArrayExtractor(link, self.settings)
        return self._extractor
