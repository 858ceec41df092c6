"""Choosing a RIS's pattern, one cell at a time."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import kernel

_MAX_SWEEPS = 100  # a few are the rule
_SETTLED = 1e-4  # of the log of the powers' product: under a thousandth of a dB


class Powers(NamedTuple):
    """Under the pattern ξ, receiver v gets ‖Σ ξ_n·cells[v, n] + background[v]‖² + Σ |ξ_n|²·variances[v, n]."""

    cells: np.ndarray  # (receivers, N_R, any)
    background: np.ndarray  # (receivers, any)
    variances: np.ndarray  # (receivers, N_R)


@kernel
def climb(powers: Powers, table: np.ndarray, pattern: np.ndarray) -> float:
    """Give each cell in turn its best state, in place, until none gains. Returns the log of the powers' product.

    With an empty `table` a cell takes any phase.
    """
    receivers, count, width = powers.cells.shape
    sums, levels = powers.background.copy(), np.full(receivers, 1e-300)
    own, pulls = powers.variances.copy(), np.empty(receivers, np.complex128)
    for v in range(receivers):
        for n in range(count):
            levels[v] += powers.variances[v, n] * abs(pattern[n]) ** 2
            for r in range(width):
                sums[v, r] += pattern[n] * powers.cells[v, n, r]
                own[v, n] += powers.cells[v, n, r].real ** 2 + powers.cells[v, n, r].imag ** 2
        for r in range(width):
            levels[v] += sums[v, r].real ** 2 + sums[v, r].imag ** 2
    for _ in range(_MAX_SWEEPS):
        gained = 0.0
        for n in range(count):
            old, total = pattern[n], 0j
            old_size = old.real**2 + old.imag**2
            for v in range(receivers):  # in the state s, the level is a constant + 2·Re(conj(s)·pull) + |s|²·own
                pull = -old * (own[v, n] - powers.variances[v, n])
                for r in range(width):
                    pull += powers.cells[v, n, r].conjugate() * sums[v, r]
                pulls[v], total = pull, total + pull * (1 / levels[v])
            size, best, most = np.sqrt(total.real**2 + total.imag**2), old, 1 + 1e-12
            for at in range(max(len(table), 1)):
                state, ratio = table[at] if len(table) else total * (1 / size) if size else old, 1.0
                for v in range(receivers):
                    change = 2 * ((state - old).conjugate() * pulls[v]).real
                    ratio *= 1 + (change + (state.real**2 + state.imag**2 - old_size) * own[v, n]) / levels[v]
                if ratio > most:
                    best, most = state, ratio
            if best != old:
                pattern[n], gained = best, gained + most - 1
                for v in range(receivers):
                    levels[v] += 2 * ((best - old).conjugate() * pulls[v]).real
                    levels[v] += (best.real**2 + best.imag**2 - old_size) * own[v, n]
                    for r in range(width):
                        sums[v, r] += (best - old) * powers.cells[v, n, r]
        if gained < _SETTLED:
            break
    product = 0.0
    for level in levels:
        product += np.log(max(level, 1e-300))
    return product
