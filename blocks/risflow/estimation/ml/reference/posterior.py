"""Stage 5: the posterior. Each account is a Gaussian around its optimum, with the covariance Σ = (F + Λ⁻¹)⁻¹ and a
probability in proportion to its evidence. For new patterns, marked *, the best one gives (as in universal kriging)

    mean  = Σ γ·a*(θ) + K*·C⁻¹·r
    error = K** − K*·C⁻¹·K*ᴴ + D·Σ·Dᴴ,    D = J* − K*·C⁻¹·J

where K is C without the noise. The other accounts add their distance from the best, times their probability.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from risflow.errors import hushed
from risflow.estimation.ml.reference.covariance import BACKGROUND, DENSE, NOISE, OTHER_BACKGROUND, terms_of
from risflow.estimation.ml.reference.observation import Observation
from risflow.estimation.ml.reference.refine import Account, LeastSquares
from risflow.estimation.ml.reference.responses import NAMES, View, at_elements, jacobian, paths_of, responses, tones
from risflow.model.channel import Prediction
from risflow.model.metrics import cascade_nmse, to_db
from risflow.model.paths import Paths

_DIFFERENCE_STDS = 0.1  # short enough to be linear, and long enough for the rounding of an NMSE


class Posterior:
    """Of the accounts of one tensor, the best first."""

    def __init__(self, seen: Observation, accounts: list[Account]) -> None:
        self.seen, self.accounts, self.best, self._link = seen, accounts, accounts[0], seen.view.link
        self.probabilities = softmax([each.log_evidence for each in accounts])
        self.paths = self._paths_of(self.best)

    def _paths_of(self, account: Account) -> Paths:
        return paths_of(self._link, self.seen.space, account.theta, account.gains)

    @cached_property
    def _sigma_points(self) -> list[Paths]:
        """The paths moved a little along each column of Σ's root. Any variance is the sum of theirs."""
        best, count, (low, high), points = self.best, len(self.paths), self.seen.space.bounds, []
        for step in _DIFFERENCE_STDS * best.root.T:
            x, real, imaginary = np.split(step, [-2 * count, -count])
            change = np.tensordot(x, self.seen.space.owners(count), 1)
            sign = -1 if np.any((best.theta + change < low) | (best.theta + change > high)) else 1
            theta, gains = best.theta + sign * change, best.gains + sign * (real + 1j * imaginary)
            points.append(self._paths_of(best._replace(theta=theta, gains=gains)))
        return points

    @property
    def stds(self) -> dict[str, np.ndarray]:
        """The error bars of the best account, by the fields of `Paths` that were fitted."""
        return {
            name: np.linalg.norm(
                [getattr(each, name) - getattr(self.paths, name) for each in self._sigma_points], axis=0
            )
            / _DIFFERENCE_STDS
            for name in (*(NAMES[column] for column in self.seen.space.free), "gain")
        }

    @property
    def noise_covariance(self) -> np.ndarray:
        """Of the received samples, across the streams."""
        colour = np.linalg.pinv(self.seen.view.whitener)
        return self.best.variances[NOISE] * colour @ colour.conj().T

    def _distance(self, paths: Paths) -> float:
        return cascade_nmse(self._link, self.paths, paths, pilot_band=True)

    def _over_rivals(self, distance: Callable[[Account], float]) -> float:
        return float(self.probabilities[1:] @ list(map(distance, self.accounts[1:])))

    def path_errors(self) -> dict[str, float]:
        """The error that the paths alone are expected to make for new beams and patterns, as shares of the channel and
        by the record's `reason`. There must be a path."""
        best, link = self.best, self._link
        factors = *at_elements(link, self.seen.space, best.theta), tones(link, best.theta)
        gram = np.prod([each.conj() @ each.T / np.vdot(each[0], each[0]) for each in factors], axis=0)
        variances = self._of_ris if self.seen.space.settings.direct_paths else best.variances
        random = float(variances[DENSE:].sum() / (best.gains.conj() @ gram @ best.gains).real)
        fitting = sum(map(self._distance, self._sigma_points)) / _DIFFERENCE_STDS**2
        false_peaks = self._over_rivals(lambda rival: self._distance(self._paths_of(rival)))
        causes = {"low_snr": fitting, "misfit": random, "thin_training": false_peaks}
        return {reason: error / (1 + random) for reason, error in causes.items()}

    @property
    def _of_ris(self) -> np.ndarray:
        """The variances of what passes the RIS."""
        variances = self.best.variances.copy()
        variances[[NOISE, BACKGROUND, OTHER_BACKGROUND]] = 0
        return variances

    def predict(self, ris_patterns: np.ndarray) -> Prediction:
        """What these patterns, (N_R, any number), would have received in the same slots, with the background."""
        seen, (theta, gains, variances, _, root, residual) = self.seen, self.best
        with hushed():  # the slots keep their period, however many patterns they now hold
            link = replace(self._link, ris_patterns=ris_patterns)
        view, problem = View(link, seen.view.symbols, np.eye(link.streams)), LeastSquares(seen, theta, variances)
        blocks, old, new = problem.blocks, terms_of(seen, seen.view, theta), terms_of(seen, view, theta)
        variances = np.append(0.0, variances[DENSE:])

        def received(account: Account) -> np.ndarray:
            return np.tensordot(account.gains, responses(view, seen.space, account.theta), 1)

        def gain_matrices(variances: np.ndarray) -> list[np.ndarray]:
            """K*·C⁻¹."""
            return list(map(np.matmul, blocks.covariance(variances, new, old), problem.inverses))

        weights, of_paths = gain_matrices(variances), received(self.best)
        mean = of_paths + blocks.apply(weights, residual[None])[0]
        made = of_paths + blocks.apply(gain_matrices(self._of_ris), residual[None])[0]

        prior = variances @ list(map(blocks.energy, new))
        rows = [each.shape[1] for each in blocks.cut(residual[None])]
        learnt = np.dot(rows, list(map(np.vdot, blocks.covariance(variances, new, old), weights))).real
        slopes = jacobian(view, seen.space, theta, gains)
        slopes -= blocks.apply(weights, jacobian(seen.view, seen.space, theta, gains))
        error = max(prior - learnt, 0.0) + _energy(np.tensordot(root.T, slopes, 1))
        error += self._over_rivals(lambda rival: _energy(received(rival) - of_paths))

        y = np.einsum("ab,apd->bdp", view.symbols.conj(), mean).reshape(link.tensor_shape)
        return Prediction(y, to_db(error / (_energy(made) + error)) if error else 0.0)


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
