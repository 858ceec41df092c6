"""The receiver's response, which all paths share: Y = level[symbol]·filter[pilot]·exp(−j2π·f·skew[stream])·model.

Its logarithm is linear in its unknowns, so a Gauss-Newton step is a weighted regression of Y / model. A part is taken
if it pays for its unknowns and explains more than its rivals could. A common gain and delay are the paths' own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from risflow.estimation.priors import FILTER_DEGREE, GAIN_STEPS, LARGEST_RESPONSE_DB
from risflow.kernels.ml.symbols import symbol_sums
from risflow.model.link import LinkSetup
from risflow.model.response import BandResponse, offsets_of

_DB_A_NEPER = 20 / math.log(10)
_LARGEST = LARGEST_RESPONSE_DB / _DB_A_NEPER
_RIDGE = 1e-9  # of all the weight; it holds what no sample sees


class Rivals(NamedTuple):
    """What a part has to beat, as energies in noise variances."""

    least: float  # what something else might explain
    threshold: float  # for any part
    per_unknown: float  # for each real one

    def worth(self, energy: np.ndarray, unknowns: np.ndarray | float) -> np.ndarray:
        """Of parts that explain this much; positive for those that may be taken."""
        net = energy - self.threshold - unknowns * self.per_unknown
        return np.where(energy > self.least, net, 0.0)


class Regression(NamedTuple):
    """The normal equations of ln h, for each stream and pilot. Those of several subframes add up."""

    weights: np.ndarray
    pulls: np.ndarray


def band_regression(
    link: LinkSetup, model: np.ndarray, y: np.ndarray, noise: np.ndarray, undone: BandResponse | None
) -> Regression:
    """Of samples from which a response has already been `undone`, and which have this noise in each stream."""
    matched, weights = ((model.conj() * each).sum(axis=(0, 2)).sum(axis=2) / noise[:, None] for each in (y, model))
    before = 0 if undone is None else undone.logarithms(link)
    return Regression(weights.real, matched + weights.real * (before - 1))


def fitted_band(link: LinkSetup, regression: Regression, rivals: Rivals) -> BandResponse | None:
    """The skews, and the filter as a series of Legendre polynomials, as far as they are worth it."""
    (weights, pulls), offsets_hz, streams = regression, offsets_of(link), link.streams
    live = weights.any(axis=0)
    if not (degree := min(FILTER_DEGREE, int(live.sum()) // 2)):
        return None
    half_band_hz = np.ptp(offsets_hz[live]) / 2
    x = (offsets_hz - offsets_hz[live].min()) / half_band_hz - 1
    series, roots = legvander(x.clip(-1, 1), degree)[:, 1:], np.sqrt(weights.astype(float))
    terms = np.delete(np.kron(series, [1, 1j]), 1, axis=1)  # a phase that rises evenly is a delay
    own = np.eye(streams)[:, None]
    # First what is left to the paths: a gain in each stream, and a delay.
    columns = [own, 1j * own, 1j * x[:, None], -1j * x[:, None] * own[..., 1:], terms]
    design = np.concatenate([np.broadcast_to(each, (*roots.shape, each.shape[-1])) for each in columns], axis=2)
    design = design.reshape(roots.size, -1)
    normal = ((design.conj().T * weights.ravel()) @ design).real + _RIDGE * weights.sum() * np.eye(design.shape[1])
    pull, skews = (pulls.ravel() @ design.conj()).real, slice(2 * streams + 1, 3 * streams)
    energies = np.linalg.solve(np.linalg.cholesky(normal), pull) ** 2
    worth = rivals.worth(energies[skews.stop :].cumsum(), np.arange(1, terms.shape[1] + 1))
    kept = np.arange(len(pull)) < skews.stop + (worth.argmax() + 1) * (worth.max() > 0)
    kept[skews] = rivals.worth(energies[skews].sum(), streams - 1) > 0
    if not kept[skews.start :].any():
        return None
    found = np.zeros(len(pull))
    found[kept] = np.linalg.solve(normal[np.ix_(kept, kept)], pull[kept])
    logarithms, skews_s = terms @ found[skews.stop :], np.append(0, found[skews]) / (2 * np.pi * half_band_hz)
    if np.ptp(logarithms.real) > _LARGEST:
        return None
    is_heard = weights.any(axis=1)
    return BandResponse(offsets_hz, np.exp(logarithms), (skews_s - skews_s[is_heard].mean()) * is_heard)


def fitted_levels(
    model: np.ndarray, y: np.ndarray, noise: float, undone: np.ndarray | None, rivals: Rivals
) -> np.ndarray | None:
    """A gain that is constant between a few steps, each sought at every symbol."""
    matched, weights = (each.T.real / noise for each in symbol_sums(model, np.require(y, requirements=["C", "W"])))
    pulls = matched + weights * ((0 if undone is None else undone.T) - 1)
    totals = weights.sum(axis=(0, 2), keepdims=True) + 1e-30

    def centred(weighted: np.ndarray) -> np.ndarray:
        """What a pattern has in all slots is the RIS's."""
        return np.ravel(weighted - weights * weighted.sum(axis=(0, 2), keepdims=True) / totals)

    # The energy of a centred step that ends after each symbol, from the weight that each pattern has had by then.
    so_far = weights.cumsum(axis=2) + (weights.sum(axis=2).cumsum(axis=0) - weights.sum(axis=2))[..., None]
    norms = np.cumsum(weights * (1 - (2 * so_far - weights) / totals)) + _RIDGE * totals.sum()
    steps, levels = np.empty((0, weights.size)), np.zeros(weights.size)
    for _ in range(GAIN_STEPS):
        energies = centred(pulls - weights * levels.reshape(weights.shape)).cumsum() ** 2 / norms
        if rivals.worth(energies.max() - math.log(weights.size), 1) <= 0:
            break
        steps = np.vstack([steps, np.arange(weights.size) > energies.argmax()])
        weighted = np.array([centred(weights * step.reshape(weights.shape)) for step in steps])
        levels = np.linalg.lstsq(weighted @ steps.T, steps @ centred(pulls), rcond=None)[0] @ steps
    return (levels - levels.mean()).reshape(weights.shape).T if 0 < np.ptp(levels) < _LARGEST else None
