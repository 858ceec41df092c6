"""The pattern that maximises the product of some receivers' powers: climb from many starts, and keep the best."""

from collections.abc import Iterable

import numpy as np

from risflow.kernels.patterns import Powers, climb

ANY_PHASE = np.empty(0, complex)
"""As a table of states."""

_DIRECTIONS = 4  # of the channel over the band, the strongest, which each get starts of their own
_TURNS = 16  # of such a start against the background and the states. Half a step off, it loses a fifth of a dB
_MIXTURES = 64  # random starts besides, for a band in which no direction stands out


def nearest_states(aims: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each of `aims`, the state that reaches farthest in its direction."""
    if not len(table):
        return np.exp(1j * np.angle(aims))
    return np.asarray(table[(aims[..., None].conj() * table).real.argmax(axis=-1)])


def one_receiver(cells: np.ndarray, background: np.ndarray, variances: np.ndarray) -> Powers:
    """For the mean over the columns of `cells`, in as few columns as say the same, the strongest first."""
    both = np.vstack([cells, background]) / np.sqrt(len(background))
    left, values, _ = np.linalg.svd(both, full_matrices=False)
    both = (left * values)[:, : max(np.count_nonzero(values > 1e-4 * values[0]), 1)]
    return Powers(both[None, :-1].copy(), both[None, -1].copy(), np.array(variances[None], float))


def received(powers: Powers, patterns: np.ndarray) -> np.ndarray:
    """Each receiver's power under each column of `patterns`."""
    sums = patterns.T @ powers.cells + powers.background[:, None]
    return np.asarray(np.sum(np.abs(sums) ** 2, axis=2) + powers.variances @ np.abs(patterns) ** 2)


def climbed(powers: Powers, table: np.ndarray, aims: Iterable[np.ndarray]) -> np.ndarray:
    """The best pattern within reach of those that point along `aims`."""
    patterns = [nearest_states(aim, table) for aim in aims]
    return patterns[int(np.argmax([climb(powers, table, pattern) for pattern in patterns]))]


def best_pattern(powers: Powers, table: np.ndarray) -> np.ndarray:
    """For `one_receiver`. Its best pattern is the best for some one mixture of the columns, so those are the starts."""
    cells = powers.cells[0].conj().T
    turns = np.exp(2j * np.pi * (np.arange(_TURNS) + 0.5) / _TURNS)
    aims = (cells[:_DIRECTIONS, None] * turns[:, None]).reshape(-1, cells.shape[1])
    mixtures = np.random.default_rng(0).standard_normal((_MIXTURES * (len(cells) > 1), len(cells), 2)) @ [1, 1j]
    return climbed(powers, table, [*aims, *mixtures @ cells])
