"""One least-squares step on the gains, and the error that remains after it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, orth

from risflow.calibration.equations import Equations
from risflow.model.arrays import ElementArray
from risflow.model.gains import ElementGains
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db

_PRIOR_VARIANCE = 0.2**2  # of a gain around its first value. It holds what the captures cannot see
_SMALL = 0.1  # of the gains' error variance
_LEAST_REDUNDANCY = 1.25  # equations an unknown. They are not linear, so with fewer, wrong gains may fit as well


class Solution(NamedTuple):
    """The moved gains, whether they moved less than their error bars, and the normal matrix's Cholesky factor."""

    gains: ElementGains
    is_small: bool
    factor: tuple[np.ndarray, bool]


class Step:
    """The normal equations of the relative changes of `gains`: all real parts, then all imaginary parts."""

    def __init__(self, gains: ElementGains, start: ElementGains) -> None:
        self._now, self._start = np.concatenate(gains), np.concatenate(start)
        size, self._splits = len(self._now), np.cumsum([len(each) for each in gains])[:-1]
        self._columns = [np.append(own, own + size) for own in np.split(np.arange(size), self._splits)]
        self._normal, self._pull = np.zeros((2 * size, 2 * size)), np.zeros(2 * size)
        self._equations = np.zeros(len(gains), int)  # for each array, those that say more than the prior
        self.misfits: list[float] = []

    def add(self, equations: Equations) -> None:
        """Those of one subframe."""
        slopes = equations.slopes
        self._normal += slopes.T @ slopes
        self._pull += equations.values @ slopes
        self.misfits.append(equations.misfit)
        for array, columns in enumerate(self._columns):
            if self._equations[array] < _LEAST_REDUNDANCY * len(columns):
                powers = np.linalg.eigvalsh(slopes[:, columns] @ slopes[:, columns].T)
                self._equations[array] += np.count_nonzero(powers * _PRIOR_VARIANCE > 2)

    def solve(self) -> Solution:
        """Call it once, when all equations are in."""
        now, weight = self._now, 2 / _PRIOR_VARIANCE
        # The prior is on the gains themselves and not on their logarithms, so that one may go to 0.
        self._normal[np.diag_indices(2 * len(now))] += weight * np.tile(np.abs(now) ** 2, 2) + 1e-9
        back = weight * now.conj() * (self._start - now)
        pull, factor = self._pull + np.append(back.real, back.imag), cho_factor(self._normal, overwrite_a=True)
        change = cho_solve(factor, pull)
        moved = now * (1 + change[: len(now)] + 1j * change[len(now) :])
        return Solution(ElementGains(*np.split(moved, self._splits)), bool(change @ pull < _SMALL * len(pull)), factor)

    def errors_db(self, solution: Solution, link: LinkSetup) -> dict[str, float | None]:
        """The mean square error of each array's gains, over all that paths cannot mimic."""
        scale = np.tile(np.abs(self._now), 2)
        covariance = scale[:, None] * cho_solve(solution.factor, np.diag(scale))
        arrays, errors = (link.ris_array, link.bs_array, link.ms_array), dict[str, float | None]()
        for key, array, own, count in zip(ElementGains._fields, arrays, self._columns, self._equations, strict=True):
            blind = orth(scale[own, None] * _blind_spots(array, key == "ris_gains" and bool(link.physical)), rcond=1e-6)
            block, freedom = covariance[np.ix_(own, own)], len(blind) - blind.shape[1]
            if not freedom:
                errors[key] = None
            elif count < _LEAST_REDUNDANCY * freedom:
                errors[key] = to_db(_PRIOR_VARIANCE)
            else:
                errors[key] = to_db(2 * (block.trace() - np.sum(blind * (block @ blind))) / freedom)
        return errors


def _blind_spots(array: ElementArray, curved: bool) -> np.ndarray:
    """The changes that look like another path: a common factor, a tilt of the phase, and its curvature."""
    x = array.positions / (array.radius_wavelengths or 1.0)
    phases = np.column_stack([np.ones(len(x)), x, *(x * each[:, None] for each in x.T if curved)])
    common = np.append(np.ones(len(x)), np.zeros(len(x)))
    return np.column_stack([common, np.vstack([0 * phases, phases])])
