"""Stage 4: the account with the greatest evidence, max over L and θ of ln p(z | account).

From no path at all, it takes the first *neighbour* that is better, until none is. A neighbour has one path added,
dropped, moved to another lobe or split, and is then refined. The moves only propose; the evidence alone decides.
"""

from collections.abc import Iterator

import numpy as np

from risflow.estimation.ml.reference.covariance import AROUND, AROUND_PATHS, DENSE
from risflow.estimation.ml.reference.observation import Observation, highest_peaks
from risflow.estimation.ml.reference.refine import Account, LeastSquares, account_from
from risflow.estimation.ml.reference.responses import (
    AZIMUTH,
    BS,
    CURVATURE,
    DELAY,
    DOPPLER,
    ELEVATION,
    NAMES,
    VEHICLE,
    at_elements,
    responses,
    tones,
)
from risflow.estimation.priors import DISTINCT_RAD, FINE_STEP_RAD, GRID_STEP_RAD, LEFT_SHARE, MAX_STEPS, OCCAM_WINDOW
from risflow.model.signal import doppler_response


class Grids:
    """Every delay and Doppler, every angle at the vehicle and every direction at the RIS, with their unit responses."""

    def __init__(self, seen: Observation) -> None:
        self._link, self._seen = seen.view.link, seen
        self._places = self._rows(FINE_STEP_RAD, DELAY, DOPPLER)
        self._angles = self._rows(FINE_STEP_RAD, VEHICLE)
        self._directions = self._rows(GRID_STEP_RAD, AZIMUTH, ELEVATION, CURVATURE)
        directions = self._directions.reshape(-1, len(NAMES))
        self._streams = _unit(at_elements(self._link, seen.space, self._angles)[1] @ seen.view.combiner)
        self._patterns = _unit(at_elements(self._link, seen.space, directions)[2] @ self._link.ris_patterns)

    def _rows(self, step_rad: float, *columns: int) -> np.ndarray:
        axes = np.meshgrid(*(self._seen.space.grid(column, step_rad) for column in columns), indexing="ij")
        return np.stack(axes, axis=-1) @ np.eye(len(NAMES))[list(columns)]

    def _at(self, tensor: np.ndarray, places: np.ndarray) -> np.ndarray:
        """What the first symbol holds at these delays and Dopplers, (places, streams, patterns)."""
        matched = (tones(self._link, places).conj() @ tensor[0]).reshape(len(places), -1, self._link.half_slots)
        return matched * doppler_response(-places[:, DOPPLER], self._link.symbol_times().half_slots_s)[:, None]

    def _energies(self, tensor: np.ndarray, place: np.ndarray) -> np.ndarray:
        """In noise variances, by the angle and the three axes of the direction."""
        matched = self._streams.conj() @ self._at(tensor, place[None])[0] @ self._patterns.conj().T
        return (np.abs(matched) ** 2 / tensor.shape[1]).reshape(len(self._angles), *self._directions.shape[:-1])

    def lobes(self, tensor: np.ndarray, row: np.ndarray) -> np.ndarray:
        """This row with the best angle and direction at its delay and Doppler, and with those that come close."""
        energies = self._energies(tensor, row)
        peaks = np.array(highest_peaks(energies))
        angle, *direction = peaks[:, energies[tuple(peaks)] >= (1 - LEFT_SHARE) * energies.max() - OCCAM_WINDOW]
        is_kept = np.isin(range(len(NAMES)), (BS, DELAY, DOPPLER))
        return row * is_kept + self._angles[angle] + self._directions[tuple(direction)]

    def strongest(self, tensor: np.ndarray, at_bs: float) -> np.ndarray:
        """The row that matches best, among those at the highest peaks of the plane."""
        power = np.sum(np.abs(self._at(tensor, self._places.reshape(-1, len(NAMES)))) ** 2, axis=(1, 2))
        places = self._places[highest_peaks(power.reshape(self._places.shape[:-1]))]
        places[:, BS] = at_bs
        return self.lobes(tensor, max(places, key=lambda place: self._energies(tensor, place).max()))[0]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)


def search(seen: Observation) -> list[Account]:
    """The best account, and then the others that were met on the way, each once."""
    wanted, grids = seen.space.settings.paths, Grids(seen)

    def merit(account: Account) -> tuple[int, float]:
        return 0 if wanted == "auto" else -abs(len(account.theta) - wanted), account.log_evidence

    met = [best := account_from(seen, np.empty((0, len(NAMES))), np.eye(AROUND_PATHS)[0])]
    while len(met) < MAX_STEPS + len(best.theta):
        for account in _neighbours(seen, grids, best):
            met.append(account)
            if merit(account) > merit(best._replace(log_evidence=best.log_evidence + 1)):  # the refinement's slack
                best = account
                break
        else:
            break
    distinct: list[Account] = []
    for account in sorted(met, key=merit, reverse=True):
        if merit(account)[0] == merit(best)[0] and not any(_is_same(seen, account.theta, x.theta) for x in distinct):
            distinct.append(account)
    return distinct


def _is_same(seen: Observation, theta: np.ndarray, other: np.ndarray) -> bool:
    gaps_rad = np.linalg.norm((theta[:, None] - other) * seen.space.apertures, axis=2)
    return len(theta) == len(other) and all((gaps_rad < DISTINCT_RAD).any(axis=axis).all() for axis in (0, 1))


def _neighbours(seen: Observation, grids: Grids, now: Account) -> Iterator[Account]:
    settings, problem, count = seen.space.settings, LeastSquares(seen, now.theta, now.variances), len(now.theta)
    most = settings.max_paths if settings.paths == "auto" else settings.paths
    if count < most:
        yield (added := _added(seen, grids, now, now.residual))
        if now.variances[DENSE:].any():  # a strong random part hides a weaker path, except from C⁻¹r
            yield _added(seen, grids, now, problem.blocks.apply(problem.inverses, now.residual[None])[0])
    for path in range(count):
        yield _changed(seen, now, [path], now.theta[:0])
    for path in range(count):
        yield from (_changed(seen, now, [path], row[None]) for row in _other_lobes(seen, grids, now, path))
    for at_bs in seen.bs_peaks:
        if count and abs(at_bs - now.theta[0, BS]) * seen.space.apertures[BS] > DISTINCT_RAD:
            theta = np.where(np.arange(len(NAMES)) == BS, at_bs, now.theta)
            yield account_from(seen, theta, now.variances, now.log_evidence)
    if 0 < count < most:
        yield from _split(seen, problem, now)
    # Paths that share a bin may only pay all together, so the search goes on through worse accounts.
    while count < most and len(added.theta) < most and added.variances[AROUND_PATHS:].any():
        if added.log_evidence < now.log_evidence - OCCAM_WINDOW:
            break
        yield (added := _added(seen, grids, added, added.residual))


def _changed(seen: Observation, now: Account, dropped: list[int], rows: np.ndarray) -> Account:
    """With new paths, which start with no random part, in place of some of these."""
    around = np.delete(now.variances[AROUND_PATHS:].reshape(-1, len(AROUND)), dropped, axis=0)
    variances = np.concatenate([now.variances[:AROUND_PATHS], around.ravel(), np.zeros(len(rows) * len(AROUND))])
    return account_from(seen, np.vstack([np.delete(now.theta, dropped, axis=0), rows]), variances, now.log_evidence)


def _added(seen: Observation, grids: Grids, now: Account, tensor: np.ndarray) -> Account:
    row = grids.strongest(tensor, now.theta[0, BS] if len(now.theta) else seen.bs_peaks[0])
    return _changed(seen, now, [], row[None])


def _other_lobes(seen: Observation, grids: Grids, now: Account, path: int) -> np.ndarray:
    row = now.theta[path]
    lobes = grids.lobes(now.residual + now.gains[path] * responses(seen.view, seen.space, row[None])[0], row)
    return lobes[np.abs((lobes - row) * seen.space.apertures).max(axis=1) > GRID_STEP_RAD]


def _split(seen: Observation, problem: LeastSquares, now: Account) -> Iterator[Account]:
    """The path and the unknown along which two paths, just distinct, fit best."""
    space, splits = seen.space, []
    for path, row in enumerate(now.theta):
        for column in space.free[space.free != BS]:
            pair = np.array([row, row])
            pair[:, column] += np.array([-0.5, 0.5]) * DISTINCT_RAD / space.apertures[column]
            pair = np.clip(pair, *space.bounds)
            splits.append((problem.cost(np.vstack([np.delete(now.theta, path, axis=0), pair])), path, pair))
    if splits:
        _, path, pair = min(splits, key=lambda each: each[0])
        yield _changed(seen, now, [path], pair)
