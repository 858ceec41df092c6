"""The refinement of `ml` in plain NumPy: slow, short, and the twin that the kernels are tested against.

It works on the whole tensor, with the model of model/signal.py and derivatives by finite differences. The kernels reach
the same optimum by projecting over the symbols first, and by building JᴴJ from the factors' small Gram matrices.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import pilot_tensor, whitener

_ROUNDS = 30
# By the unit that ends an unknown's name: a change that turns a response by well under a milliradian.
_STEPS = {"rad": 1e-6, "m": 1e-5, "s": 1e-13, "hz": 1e-2}


def plain_fit(y: np.ndarray, link: LinkSetup, start: Paths, unknowns: list[str]) -> Paths:
    """Levenberg-Marquardt from `start` on the named fields of `Paths`, with the gains solved exactly at each step."""

    def whitened(tensor: np.ndarray) -> np.ndarray:
        return (whitener(link) @ tensor.reshape(link.symbols, link.streams, -1)).ravel()

    def paths_at(x: np.ndarray) -> Paths:
        parts: list[Any] = np.split(x, np.cumsum([np.size(getattr(start, name)) for name in unknowns])[:-1])
        return replace(
            start, **{n: p.reshape(np.shape(getattr(start, n))) for n, p in zip(unknowns, parts, strict=True)}
        )

    def solved(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best gains, and the residual that they leave: variable projection."""
        alone = (replace(paths_at(x).take([path]), gain=np.ones(1)) for path in range(len(start)))
        responses = np.column_stack([whitened(pilot_tensor(link, path)) for path in alone])
        gains = np.linalg.lstsq(responses, data)[0]
        return gains, data - responses @ gains

    data, damping = whitened(y), 1e-6
    x = np.concatenate([np.ravel(getattr(start, name)) for name in unknowns])
    steps = np.concatenate([np.full(np.size(getattr(start, n)), _STEPS[n.rpartition("_")[2]]) for n in unknowns])
    gains, residual = solved(x)
    for _ in range(_ROUNDS):
        jacobian = np.column_stack([residual - solved(x + step)[1] for step in np.diag(steps)])
        normal, descent = (jacobian.conj().T @ jacobian).real, (jacobian.conj().T @ residual).real
        move = np.linalg.solve(normal + damping * np.diag(normal.diagonal()), descent)
        if move @ descent < 1e-9 * np.vdot(residual, residual).real:
            break
        trial_gains, trial_residual = solved(x + move * steps)
        if np.linalg.norm(trial_residual) < np.linalg.norm(residual):
            x, gains, residual, damping = x + move * steps, trial_gains, trial_residual, damping / 10
        else:
            damping *= 100
    return replace(paths_at(x), gain=gains)
