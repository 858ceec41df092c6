"""Warm starts for the paper's methods: when one will do, and how long a verdict holds.

A subframe is factorised from the last one's state. Its paths keep the last verdict while they stay where they were and
leave as much unexplained. Else they are *checked*: weighed as any method's are. Unless they then do about as well as
before, the subframe starts from cold.
"""

import itertools
import math
from typing import NamedTuple

import msgspec
import numpy as np

from risflow.estimation import report
from risflow.estimation.findings import Findings, Result, Unexplained, expected_error
from risflow.estimation.paper.extraction import Extractor
from risflow.estimation.paper.factorising import FactorEstimator
from risflow.estimation.paper.whitening import peak_of
from risflow.estimation.priors import (
    CHECK_EVERY,
    DYNAMIC_RANGE,
    GRID_STEP_RAD,
    LEVEL_CHANGE,
    LONGEST_GAP_S,
    SEARCH_EVERY,
    SIGMAS,
)
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import energy
from risflow.kernels.ml.factors import COLUMNS, VEHICLE_PATH
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.record import Estimate, PathEstimate
from risflow.model.signal import Factors
from risflow.model.unknowns import names_of

_NAMES = names_of("vehicle")


class _Fit(NamedTuple):
    """Paths, and energies of the whitened tensor along the vector over the symbols that the BS sends."""

    paths: Paths
    signal: float
    noise: float  # as the other vectors measure it
    excess: float  # what the paths leave above that
    chance: float  # by how much noise may part two such excesses


class _Check(NamedTuple):
    """The last fit that was weighed, which was `ok`."""

    fit: _Fit
    record: Estimate
    left: Unexplained | None
    settings: EstimatorSettings
    extractor: Extractor


class TrackingEstimator(FactorEstimator):
    """A method that also writes `decompose_again`."""

    can_track = True

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        self._check: _Check | None = None
        self._unit, self._warm_starts, self._time_s = 1.0, 0, -math.inf
        self._new_ids, self._ids, self._rows = itertools.count(), list[int](), np.empty((0, 0))

    def decompose_again(self, tensor: np.ndarray, link: LinkSetup, slots_later: float) -> tuple[Factors, np.ndarray]:
        """As `decompose`, from the state that the last of the two has left, and for as many paths."""
        raise NotImplementedError

    def _result(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        if not self.settings.track:
            return super()._result(y, link, time_s, missing)
        check, self._check, step_s = self._check, None, time_s - self._time_s
        if not 0 < step_s <= LONGEST_GAP_S:
            check, self._ids = None, []
        result: Result | None
        if missing is not None:
            result = super()._result(y, link, time_s, missing)
            self._name(result.record, *self._owners(result.record))
        elif check is None or (result := self._warm(y, link, check, step_s)) is None:
            result = self._unfit(y, link) or self._cold(y, link)
        self._time_s = time_s if result.record.paths else self._time_s
        return result

    def _cold(self, y: np.ndarray, link: LinkSetup) -> Result:
        extractor, self._unit, self._warm_starts = self._extractor_for(link), peak_of(y), 0
        fit = self._fit(extractor, *self.decompose(extractor.whitening.tensor(y, self._unit), link))
        return self._accept(self._weighed(y, link, None, fit.paths), fit, extractor)

    def _warm(self, y: np.ndarray, link: LinkSetup, check: _Check, step_s: float) -> Result | None:
        """None if the subframe needs a cold start."""
        self._warm_starts += 1
        if self._warm_starts >= SEARCH_EVERY or (extractor := self._extractor_for(link)) is not check.extractor:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            white = extractor.whitening.tensor(y, self._unit)
        if not DYNAMIC_RANGE < energy(white) / check.fit.signal < 1 / DYNAMIC_RANGE:  # so also NaN and silence
            return None
        fit = self._fit(extractor, *self.decompose_again(white, link, step_s / link.slot_period_s))
        record = report.with_paths(msgspec.structs.replace(check.record), link, fit.paths)
        rows, owners = self._owners(record)
        if self._warm_starts % CHECK_EVERY and self._holds(check, fit, record, owners):
            louder, self._check = fit.noise / check.fit.noise, check
            record.noise_variance = record.noise_variance and record.noise_variance * louder
            record.snr_db = record.snr_db and record.snr_db + to_db(fit.signal / check.fit.signal / louder)
            self._name(record, rows, owners)
            return Result(record, lambda: self._findings(y, link, record), check.left)
        has_jumped = 2 * owners.count(None) > len(owners)
        if has_jumped or (self.settings.paths == "auto" and self.rank(white, link) != len(fit.paths)):
            return None
        result = self._weighed(y, link, None, fit.paths)
        if result.record.status != "ok" or expected_error(result.record) > LEVEL_CHANGE * expected_error(check.record):
            return None
        return self._accept(result._replace(may_lie_outside=False, was_searched=False), fit, extractor)

    def _findings(self, y: np.ndarray, link: LinkSetup, record: Estimate) -> Findings:
        findings = self._weighed(y, link, None, record.to_paths()).findings
        assert findings is not None
        return findings()

    def _fit(self, extractor: Extractor, factors: Factors, cleaned: np.ndarray) -> _Fit:
        found = extractor.extract(factors, self.vandermonde, cleaned, self._unit, warm=self._warm_starts > 0)
        symbols, rounding = extractor.link.symbols, DYNAMIC_RANGE * found.from_bs
        noise = max((energy(cleaned) - found.from_bs) / (symbols - 1), rounding, 1e-300)
        # The energy of n noise samples spreads by 1/√n of itself, and that of the other vectors adds its part.
        chance = SIGMAS * noise * math.sqrt(2 * symbols / (symbols - 1) / (cleaned.size / symbols)) + rounding
        return _Fit(found.paths, max(found.explained, 1e-300), noise, found.from_bs - found.explained - noise, chance)

    def _holds(self, check: _Check, fit: _Fit, record: Estimate, owners: list[int | None]) -> bool:
        """Whether the verdict stands for this fit too, and would be `ok` even with all that these tests let pass."""
        assert self._tables is not None
        allowed = fit.chance + (LEVEL_CHANGE - 1) * max(check.fit.excess, 0.0)
        worst = LEVEL_CHANGE**2 * expected_error(check.record) + allowed / fit.signal
        before: dict[int | None, float] = {path.id: _size(path) for path in check.record.paths}
        changes = [_size(path) / before.get(owner, math.inf) for path, owner in zip(record.paths, owners, strict=True)]
        space = self._tables.space
        return (
            abs(fit.paths.bs_aod_rad - check.fit.paths.bs_aod_rad) * space.bs.azimuth_aperture < GRID_STEP_RAD
            and abs(fit.paths.ris_aoa_rad - check.fit.paths.ris_aoa_rad) * space.ris.azimuth_aperture < GRID_STEP_RAD
            and check.settings is self.settings
            and to_db(worst) < self.settings.max_error_db
            and abs(fit.excess - check.fit.excess) < allowed
            and all(1 / LEVEL_CHANGE < change * change < LEVEL_CHANGE for change in changes)
            and 1 / LEVEL_CHANGE < fit.noise / check.fit.noise < LEVEL_CHANGE
        )

    def _accept(self, result: Result, fit: _Fit, extractor: Extractor) -> Result:
        """A fit that has been weighed. Only one that is `ok` is a start for the next."""
        self._name(result.record, *self._owners(result.record))
        if result.record.status == "ok":
            self._check = _Check(fit, msgspec.structs.replace(result.record), result.left, self.settings, extractor)
        return result

    def _owners(self, record: Estimate) -> tuple[np.ndarray, list[int | None]]:
        """Each path's row, and the id of the last subframe's nearest path, if it lies in that one's lobe."""
        owners: list[int | None] = [None] * len(record.paths)
        if self._tables is None or not owners:
            return self._rows, owners
        space, rows = self._tables.space, np.zeros((len(owners), COLUMNS))
        maps = space.vehicle.azimuth, space.ris.azimuth, space.ris.elevation, float, float, float
        rows[:, : len(maps)] = [
            [of(getattr(path, name)) for of, name in zip(maps, _NAMES, strict=True)] for path in record.paths
        ]
        if self._ids:
            gaps_rad = np.abs(space.gaps(rows[:, None], self._rows) * space.apertures[VEHICLE_PATH]).max(axis=2)
            nearest = gaps_rad.argmin(axis=1).tolist()
            for old, new in enumerate(gaps_rad.argmin(axis=0).tolist()):
                if nearest[new] == old and gaps_rad.item(new, old) < GRID_STEP_RAD:
                    owners[new] = self._ids[old]
        return rows, owners

    def _name(self, record: Estimate, rows: np.ndarray, owners: list[int | None]) -> None:
        """Give the record's paths their lasting ids. A record without paths leaves those of the last."""
        for path, owner in zip(record.paths, owners, strict=True):
            path.id = next(self._new_ids) if owner is None else owner
        self._rows, self._ids = rows, [path.id for path in record.paths] or self._ids


def _size(path: PathEstimate) -> float:
    return math.hypot(path.gain[0], path.gain[1] or 0.0) + 1e-300
