"""Stage 3: the nearest optimum of (z − Σ γ·a(θ))ᴴ·C⁻¹·(z − Σ γ·a(θ)), and of the variances in C, in turn.

θ moves by Levenberg-Marquardt, with the gains γ solved exactly at each step (variable projection).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from risflow.estimation.ml.reference.covariance import Blocks, Evidence, terms_of
from risflow.estimation.ml.reference.observation import Observation
from risflow.estimation.ml.reference.responses import jacobian, responses
from risflow.estimation.priors import MAX_STEPS, OCCAM_WINDOW, ROUGH_SHARE, TOLERANCE
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import pilot_tensor, whitener

# By the unit that ends an unknown's name: a change that turns a response by well under a milliradian.
_DIFFERENCES = {"rad": 1e-6, "m": 1e-5, "s": 1e-13, "hz": 1e-2}


class Account(NamedTuple):
    """Paths and variances at a local optimum of the evidence."""

    theta: np.ndarray
    gains: np.ndarray
    variances: np.ndarray
    log_evidence: float
    root: np.ndarray  # of the posterior covariance, in the order of `jacobian`
    residual: np.ndarray


def levenberg_marquardt(
    residual_at: Callable[[np.ndarray], np.ndarray],
    slopes_at: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    tolerance: Callable[[float], float],
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
) -> np.ndarray:
    """The real x near this one with the least residual. The slopes are the model's, (len(x), values). It ends
    where a step promises less than the `tolerance` of the cost that would be left."""
    residual, slopes, damping = residual_at(x), slopes_at(x), 1e-6
    for _ in range(MAX_STEPS):
        normal, descent = (slopes.conj() @ slopes.T).real, (slopes.conj() @ residual).real
        free = ~((x <= bounds[0]) & (descent < 0) | (x >= bounds[1]) & (descent > 0))
        damped, move = normal + np.diag(damping * normal.diagonal() + 1e-300), np.zeros(len(x))
        move[free] = np.linalg.solve(damped[free][:, free], descent[free])
        if move @ descent < tolerance(np.vdot(residual, residual).real - move @ descent):
            break
        trial = np.clip(x + move, *bounds)
        if np.linalg.norm(left := residual_at(trial)) < np.linalg.norm(residual):
            x, residual, slopes, damping = trial, left, slopes_at(trial), damping / 10
        else:
            damping = max(10 * damping, 1e-2)
    return x


class LeastSquares:
    """In the covariance that these paths and variances make, which then stays as it is."""

    def __init__(self, seen: Observation, theta: np.ndarray, variances: np.ndarray) -> None:
        self._seen, self.blocks, terms = seen, Blocks(seen, theta), terms_of(seen, seen.view, theta)
        covariances = self.blocks.covariance(variances, terms, terms)
        self._whiteners = [np.linalg.inv(np.linalg.cholesky(each)) for each in covariances]
        self.inverses = [each.conj().T @ each for each in self._whiteners]
        self._data = self._white(seen.z[None])[0]

    def _white(self, tensors: np.ndarray) -> np.ndarray:
        parts = zip(self.blocks.cut(tensors), self._whiteners, strict=True)
        return np.hstack([(rows @ each.T).reshape(len(rows), rows.shape[1] * len(each)) for rows, each in parts])

    def solved(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best gains, and the whitened residual that they leave."""
        columns = self._white(responses(self._seen.view, self._seen.space, theta)).T
        gains = np.linalg.lstsq(columns, self._data)[0]
        return gains, self._data - columns @ gains

    def cost(self, theta: np.ndarray) -> float:
        """rᴴC⁻¹r."""
        return float(np.linalg.norm(self.solved(theta)[1]) ** 2)

    def refined(self, start: np.ndarray) -> np.ndarray:
        """The nearest optimum within the ranges."""
        space, count = self._seen.space, len(start)
        owners, columns = space.owners(count), space.columns(count)
        if not len(columns):
            return start
        first = start.flat[owners.reshape(len(columns), -1).argmax(axis=1)]

        def theta_at(x: np.ndarray) -> np.ndarray:
            return start + np.tensordot(x - first, owners, 1)

        def slopes_at(x: np.ndarray) -> np.ndarray:
            """Without what a change of the gains can do (Kaufman)."""
            slopes = self._white(jacobian(self._seen.view, space, theta_at(x), self.solved(theta_at(x))[0]))
            by_x, basis = slopes[: len(x)], np.linalg.qr(slopes[-count:].T).Q
            return by_x - by_x @ basis.conj() @ basis.T

        def tolerance(cost: float) -> float:
            return TOLERANCE + ROUGH_SHARE * max(cost - self._data.size, 0.0)

        bounds = space.bounds[0][columns], space.bounds[1][columns]
        return theta_at(levenberg_marquardt(lambda x: self.solved(theta_at(x))[1], slopes_at, first, tolerance, bounds))


def account_from(seen: Observation, theta: np.ndarray, variances: np.ndarray, to_beat: float = -np.inf) -> Account:
    """Refine the paths and learn the variances, until that gains less than a nat or ends far behind `to_beat`."""
    best: Account | None = None
    for _ in range(MAX_STEPS):
        problem = LeastSquares(seen, theta, variances)
        theta = problem.refined(theta)
        gains = problem.solved(theta)[0]
        residual = seen.z - np.tensordot(gains, responses(seen.view, seen.space, theta), 1)
        evidence = Evidence(seen, theta, gains, residual, jacobian(seen.view, seen.space, theta, gains))
        variances, log_evidence, promised, root, *_ = evidence.learnt(variances)
        last, found = best, Account(theta, gains, variances, log_evidence - promised, root, residual)
        best = found if last is None or found.log_evidence > last.log_evidence else last
        has_stalled = last is not None and found.log_evidence < last.log_evidence + 1
        if promised < TOLERANCE or has_stalled or log_evidence < to_beat - OCCAM_WINDOW:
            break
    assert best is not None
    return best


def plain_fit(y: np.ndarray, link: LinkSetup, start: Paths, unknowns: list[str]) -> Paths:
    """The same in white noise and on any link, for the named fields of `Paths`: the twin of the kernels' refinement."""

    def whitened(tensor: np.ndarray) -> np.ndarray:
        return (whitener(link) @ tensor.reshape(link.symbols, link.streams, -1)).ravel()

    def paths_at(x: np.ndarray) -> Paths:
        parts: list[Any] = np.split(x, np.cumsum([np.size(getattr(start, name)) for name in unknowns])[:-1])
        values = {
            name: part.reshape(np.shape(getattr(start, name))) for name, part in zip(unknowns, parts, strict=True)
        }
        return replace(start, **values)

    def solved(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        alone = (replace(paths_at(x).take([path]), gain=np.ones(1)) for path in range(len(start)))
        columns = np.column_stack([whitened(pilot_tensor(link, path)) for path in alone])
        gains = np.linalg.lstsq(columns, data)[0]
        return gains, data - columns @ gains

    def slopes_at(x: np.ndarray) -> np.ndarray:
        return (solved(x)[1] - np.array([solved(x + step)[1] for step in np.diag(steps)])) / steps[:, None]

    data, x = whitened(y), np.concatenate([np.ravel(getattr(start, name)) for name in unknowns])
    steps = np.concatenate([np.full(np.size(getattr(start, n)), _DIFFERENCES[n.rpartition("_")[2]]) for n in unknowns])
    x = levenberg_marquardt(lambda x: solved(x)[1], slopes_at, x, lambda cost: 1e-9 * cost)
    return replace(paths_at(x), gain=solved(x)[0])
