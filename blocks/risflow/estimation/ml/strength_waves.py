"""The waves behind strengths. At each pilot, pattern ξ is read as the amplitude

    √P = √(Σ_j |Σ_l g_jl·ξᵀa_l + b_j|² + f²) + error,    var error = s + ρ·P.

One frequency has one mode j. A strength over a band is a sum of powers, and has as many as its evidence supports. f² is
the power that no mode holds. ρ is the rounding, even in dB. s is even in amplitude, as noise and unfitted waves are,
and keeps weak readings from outweighing strong ones. All pilots share the waves a_l, and the gains are Gaussian.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.waves import Grid

_LEAST = priors.DYNAMIC_RANGE


class Readings(NamedTuple):
    """Each pilot's mean power is 1, and so is the patterns' mean ‖ξ‖²."""

    amplitude: np.ndarray  # (K, N_st), 0 where it is missing
    heard: np.ndarray
    patterns: np.ndarray  # Ξᵀ, all distinct
    rounding: float  # ρ
    shapes: np.ndarray  # (·, N_R): the phases by which a wave may leave its grid, of 1 rad rms each
    is_bend: np.ndarray  # which of them are quadratic over the array, and not a change of direction

    def at(self, pilots: np.ndarray) -> "Readings":
        """Of these pilots alone."""
        return self._replace(amplitude=self.amplitude[pilots], heard=self.heard[pilots])

    def weights(self, scatter: np.ndarray) -> np.ndarray:
        """1 / var error, for each pilot's s."""
        return self.heard / (scatter[:, None] + self.rounding * self.amplitude**2)


class Fit(NamedTuple):
    """Column 0 of the gains is the background's."""

    waves: np.ndarray  # (L, N_R)
    moved_rad: np.ndarray  # (L, shapes): from the grid
    gains: np.ndarray  # (K, modes, 1 + L)
    rest: np.ndarray  # f, (K,)
    scatter: np.ndarray  # s, (K,)
    variances: np.ndarray  # of each column's gains
    most: np.ndarray  # that each of those may be: the power that was unexplained when its wave was added
    evidence: float = -math.inf  # of all pilots, as if their errors were independent
    penalty: float = 0.0  # in nats, of the waves' places
    unknowns: float = 0.0  # real ones that the readings of one pilot determine

    def fields(self, readings: Readings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[1, ξᵀa_l], (1 + L, N_st); each mode's field, (K, modes, N_st); and the amplitude to expect, (K, N_st)."""
        seen = np.vstack([np.ones(len(readings.patterns)), self.waves @ readings.patterns.T])
        modes = self.gains @ seen
        return seen, modes, np.sqrt(np.sum(np.abs(modes) ** 2, axis=1) + self.rest[:, None] ** 2 + _LEAST)


def kinds_of(rows: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal ones, counted from 0 as they first appear."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault((row + 0).tobytes(), len(numbers)) for row in rows])  # −0 + 0 is 0


def without_waves(readings: Readings) -> Fit:
    """A constant, of which half is taken to be a background until a wave beats against it."""
    counts = readings.heard.sum(axis=1)
    mean = readings.amplitude.sum(axis=1) / counts
    none = np.empty((0, readings.patterns.shape[1]), complex), np.empty((0, len(readings.shapes)))
    half, one = mean / math.sqrt(2), np.ones(1)
    return refined(readings, Fit(*none, half[:, None, None] + 0j, half, 1 - mean**2 + _LEAST, one, one))


def searched(readings: Readings, grids: list[Grid], most_waves: int, least: float) -> tuple[Fit, float]:
    """The best wave, and others while each adds `least` nats. Also the nats by which all beat a constant."""
    fit, gained = without_waves(readings), 0.0
    seen = None
    while grids and len(fit.waves) < most_waves:
        # Most readings must be left to judge the fit.
        if 2 * (fit.unknowns + 2 * fit.gains.shape[1] + len(readings.shapes)) > readings.heard.sum(axis=1).mean():
            break
        share = independent_share(readings, readings.amplitude - fit.fields(readings)[2])
        choice = math.log(sum(len(grid.offsets) for grid in grids))
        rivals = _rivals(readings, fit, grids, seen)
        trials = [(with_wave(readings, fit, wave, new_mode=False), grid) for wave, grid in rivals]
        if len(fit.waves) and len(fit.gains) == 1:
            trials += [(with_wave(readings, fit, wave, new_mode=True), grid) for wave, grid in rivals]
        trials = [(refined(readings, trial, priors.TRACK_STEPS), grid) for trial, grid in trials]
        best, grid = max(trials, key=lambda pair: share * pair[0].evidence - pair[0].penalty)
        best = refined(readings, best)
        gain = share * (best.evidence - fit.evidence) - (best.penalty - fit.penalty) - choice
        if gain <= least and len(fit.waves):
            break
        if not len(fit.waves):  # most other waves share a leg with the strongest, and so much of its curvature
            bend = np.exp(1j * (best.moved_rad[0] * readings.is_bend) @ readings.shapes)
            grids = [Grid(grid.offsets, grid.centre * bend)]
            seen = _seen(readings, grids[0])
        fit, gained = best, gained + gain
    return fit, gained


def independent_share(readings: Readings, errors: np.ndarray) -> float:
    """Pilots that err alike are one witness. This is tr(C)² / ‖C‖² of their correlation, over their number."""
    errors = errors * readings.heard
    errors = errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), _LEAST)
    by_chance = (len(errors) - 1) / errors.shape[1]
    return 1 / max(float(np.sum((errors @ errors.T) ** 2)) / len(errors) - by_chance, 1.0)


def _seen(readings: Readings, grid: Grid) -> np.ndarray:
    return (readings.patterns * grid.centre).astype(np.complex64) @ grid.offsets.T


def _unexplained(fit: Fit) -> float:
    """The power that a new wave may have. An amplitude shows half of a field's error."""
    return float(np.mean(fit.rest**2 + 2 * fit.scatter)) if len(fit.waves) else 1.0


def _scores(readings: Readings, fit: Fit, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A weak wave v with the gains g adds (Σ_j 2·Re(m_j*·g_j·v) + ‖g‖²·|v|²) / 2√P to the amplitude of the modes m.

    For each column v of `seen`: the nats that these terms gain one by one; g, (K, modes, ·); and ‖g‖², (K, ·).
    """
    _, modes, expected = fit.fields(readings)
    weights, variance = readings.weights(fit.scatter), _unexplained(fit)
    pull, slopes, power = weights * (readings.amplitude - expected), modes / expected[:, None], np.abs(seen) ** 2
    found = ((pull[:, None] * slopes.conj()).astype(seen.dtype) @ seen).conj()
    told = (weights[:, None] * np.abs(slopes) ** 2).astype(power.dtype) @ power / 2 + 2 / variance
    pull, weights = (pull / expected / 2).astype(power.dtype), (weights / expected**2 / 4).astype(power.dtype)
    mean = weights @ power / weights.sum(axis=1, keepdims=True)  # which f² takes
    own = np.maximum(pull @ power - pull.sum(axis=1, keepdims=True) * mean, 0)
    own_told = np.maximum(weights @ power**2 - weights.sum(axis=1, keepdims=True) * mean**2, 0) + 1 / variance**2
    nats = np.sum(np.abs(found) ** 2 / told, axis=(0, 1)) + np.sum(own**2 / own_told, axis=0)
    return nats / 2, found / told, own / own_told


def _rivals(readings: Readings, fit: Fit, grids: list[Grid], seen: np.ndarray | None) -> list[tuple[np.ndarray, Grid]]:
    """The best waves of the grids that lie in different lobes. `seen` is that of an only grid, if it is at hand."""
    nats = [_scores(readings, fit, _seen(readings, grid) if seen is None else seen)[0] for grid in grids]
    starts, rivals = np.cumsum([0, *map(len, nats)]), list[tuple[np.ndarray, Grid]]()
    for index in np.argsort(-np.concatenate(nats))[: priors.WAVE_PEAKS]:
        grid = grids[number := int(np.searchsorted(starts, index, "right")) - 1]
        wave = grid.offsets[index - starts[number]] * grid.centre
        if all(abs(np.vdot(wave, other)) < len(wave) / 2 for other, _ in rivals):
            rivals.append((wave, grid))
        if len(rivals) == priors.RIVALS:
            break
    return rivals


def with_wave(readings: Readings, fit: Fit, wave: np.ndarray, *, new_mode: bool) -> Fit:
    """A start. The power that the wave's beats do not account for goes to a mode of its own, or else raises them."""
    _, beats, power = (each[..., 0] for each in _scores(readings, fit, (readings.patterns @ wave)[:, None]))
    held = np.sum(np.abs(beats) ** 2, axis=1) + _LEAST
    raised = beats if new_mode else beats * np.sqrt(np.maximum(power / held, 1))[:, None]
    gains = np.concatenate([fit.gains, raised[..., None]], axis=2)
    if new_mode:
        gains = np.concatenate([gains, np.zeros_like(gains[:, :1])], axis=1)
        gains[:, -1, -1] = np.sqrt(np.maximum(power - held, held))
    return fit._replace(
        waves=np.vstack([fit.waves, wave]),
        moved_rad=np.vstack([fit.moved_rad, np.zeros(len(readings.shapes))]),
        gains=gains,
        rest=np.maximum(np.abs(fit.rest), np.sqrt(fit.scatter)),  # from 0, no slope would lead away
        variances=np.append(fit.variances, _unexplained(fit)),
        most=np.append(fit.most, _unexplained(fit)),
    )


def slopes_of(readings: Readings, fit: Fit, *, moves: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors, (K, N_st), and the amplitude's slopes, (K, ·, N_st): by a pilot's own unknowns, and by the places."""
    seen, modes, expected = fit.fields(readings)
    units, (pilots, count) = modes.conj() / expected[:, None], expected.shape
    by_gain = (units[:, :, None] * seen).reshape(pilots, -1, count)
    own = np.concatenate([by_gain.real, -by_gain.imag, (fit.rest[:, None] / expected)[:, None]], axis=1)
    if not (moves and fit.moved_rad.size):
        return readings.amplitude - expected, own, own[:, :0]
    turned = (fit.waves[:, None] * readings.shapes).reshape(fit.moved_rad.size, -1) @ readings.patterns.T
    by_place = (fit.gains[:, :, 1:].mT @ units)[:, :, None] * turned.reshape(*fit.moved_rad.shape, count)
    return readings.amplitude - expected, own, -by_place.imag.reshape(pilots, -1, count)


def refined(readings: Readings, fit: Fit, steps: int = priors.MAX_STEPS, *, moves: bool = True) -> Fit:
    """Levenberg-Marquardt on the posterior, MacKay's fixed point on the variances, and Laplace's evidence.

    The pilots share only the waves' places, so each one's own unknowns are eliminated first.
    """
    counts, size, damping = readings.heard.sum(axis=1), fit.gains[0].size, 1 / readings.amplitude.shape[1]
    stiffness, is_settled = priors.DISTINCT_RAD**-2, False

    def values(fit: Fit) -> np.ndarray:
        gains = fit.gains.reshape(-1, size)
        return np.column_stack([gains.real, gains.imag, fit.rest])

    def cost(fit: Fit, errors: np.ndarray) -> float:
        bent = stiffness * np.sum((fit.moved_rad * readings.is_bend) ** 2)
        return float(np.sum(weights * errors**2) + np.sum(precision * values(fit) ** 2) + bent) / 2

    for left in range(steps, -1, -1):
        errors, own, shared = slopes_of(readings, fit, moves=moves)
        weights = readings.weights(fit.scatter)
        precision = np.append(np.resize(2 / fit.variances, 2 * size), 1.0)
        weighted, places = own * weights[:, None], np.eye(shared.shape[1])
        normal, cross = weighted @ own.mT + np.diag(precision), weighted @ shared.mT
        outer = np.sum((shared * weights[:, None]) @ shared.mT, axis=0) + stiffness * places
        inverse, before = np.linalg.inv(normal), cost(fit, errors)
        told = 1 - precision * np.diagonal(inverse, axis1=1, axis2=2)
        unknowns = told.sum(axis=1) + len(places) / len(told)
        if is_settled or not left:
            break
        pull = weighted @ errors[..., None] - (precision * values(fit))[..., None]
        bent = (fit.moved_rad * readings.is_bend).ravel()[: len(places)]
        drawn = np.sum(shared @ (weights * errors)[..., None], axis=0)[:, 0] - stiffness * bent
        while True:
            damped = normal + damping * weights.sum(axis=1)[:, None, None] * np.eye(len(precision))
            solved = np.linalg.solve(damped, np.concatenate([pull, cross], axis=2))
            reduced = np.sum(cross.mT @ solved, axis=0)
            move = np.linalg.solve(outer + damping * outer * places - reduced[:, 1:], drawn - reduced[:, 0])
            trial = _stepped(readings, fit, solved[..., 0] - solved[..., 1:] @ move, move)
            after = cost(trial, trial_errors := readings.amplitude - trial.fields(readings)[2])
            if after < before or damping > 1 / _LEAST:
                break
            damping *= 4
        fit, damping = trial, damping / 2
        found = np.sum((weights * trial_errors) ** 2, axis=1) / weights.sum(axis=1)
        scatter = np.maximum(fit.scatter * found * counts / np.maximum(counts - unknowns, 1), _LEAST)
        columns = told[:, :-1].reshape(-1, len(fit.most)).sum(axis=0) / 2
        variances = np.clip(np.sum(np.abs(fit.gains) ** 2, axis=(0, 1)) / (columns + _LEAST), _LEAST, fit.most)
        variances[0], is_settled = 1.0, before - after < priors.TOLERANCE * len(counts)
        fit = fit._replace(scatter=scatter, variances=variances)
    occam = np.sum(np.linalg.slogdet(normal / precision)[1])
    penalty = np.linalg.slogdet((outer - np.sum(cross.mT @ inverse @ cross, axis=0)) / stiffness)[1] / 2
    evidence = (np.sum(np.log(weights[readings.heard])) - occam) / 2 - before
    return fit._replace(evidence=float(evidence), penalty=float(penalty), unknowns=float(unknowns.mean()))


def _stepped(readings: Readings, fit: Fit, own: np.ndarray, move: np.ndarray) -> Fit:
    real, imaginary = np.split(own[:, :-1], 2, axis=1)
    fit = fit._replace(gains=fit.gains + (real + 1j * imaginary).reshape(fit.gains.shape), rest=fit.rest + own[:, -1])
    if not move.size:
        return fit
    move = move.reshape(fit.moved_rad.shape)
    return fit._replace(waves=fit.waves * np.exp(1j * move @ readings.shapes), moved_rad=fit.moved_rad + move)
