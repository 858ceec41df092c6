"""The Gauss-Newton system of all paths, with the gains solved exactly (variable projection).

Every derivative of the model is a sum of a few rank-one *terms*, so the normal matrix comes from element-wise products
of the five factors' small Gram matrices, and only the gradient needs a pass over the data.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import gram, invert, multiply
from risflow.kernels.ml.factors import (
    COLUMNS,
    HIGH,
    LOW,
    NO_LEG,
    ON_BS,
    TERM_COLUMN,
    TERM_LEG,
    TERM_VARIANTS,
    Factors,
    Plan,
    role_of,
    spatial_signatures,
)
from risflow.kernels.ml.plane import correlate, subtract

_ATOM, _COLUMN, _VARIANTS = range(3)  # of a row of `Jacobian.terms`


class Jacobian(NamedTuple):
    """The make-up of the model's derivatives. Its first columns are the paths themselves; each other column is one
    path's derivative by one unknown, so an unknown of the BS's leg has a column for every path."""

    unknowns: np.ndarray  # the free ones, as flat positions in `rows`; the vector x holds them in this order
    path: np.ndarray  # of each column
    unknown: np.ndarray  # of each column, as a position in x
    terms: np.ndarray  # a row for each: atom, column, and a variant of each factor


class Linearised(NamedTuple):
    """The cost is the residual's energy plus the ridge on the gains."""

    cost: float
    residual_energy: float
    gains: np.ndarray  # (L, 1)
    normal: np.ndarray  # Re(JᴴJ) of x, with the gains eliminated
    descent: np.ndarray  # Re(Jᴴ·residual)
    coupling: np.ndarray  # −∂gains/∂x, (L, 1, x)
    gram_inverse: np.ndarray  # of the paths


@helper
def jacobian_of(plan: Plan, count: int, bs_paths: int, nodes: int) -> Jacobian:
    """For `count` rows."""
    paths, size = count - bs_paths, 0
    unknowns, place = np.empty(count * COLUMNS, np.int64), np.empty((count, COLUMNS), np.int64)
    for row in range(count):
        role = role_of(row, bs_paths)
        for column in range(COLUMNS):
            place[row, column] = -1
            if plan.bounds[role, column, LOW] < plan.bounds[role, column, HIGH]:
                unknowns[size], place[row, column] = row * COLUMNS + column, size
                size += 1
    path_of, unknown_of = np.empty(paths * (size + 1), np.uint64), np.empty(paths * (size + 1), np.uint64)
    terms = np.empty((paths * bs_paths * nodes * len(plan.terms), _VARIANTS + 5), np.uint64)
    column_of, columns, made = np.empty(size, np.int64), paths, 0
    for path in range(paths):
        path_of[path] = path
        for i in range(size):
            column_of[i] = -1
        for first in range(bs_paths):
            for term in plan.terms:
                column = path
                if term[TERM_LEG] != NO_LEG:
                    unknown = place[first if term[TERM_LEG] == ON_BS else bs_paths + path, term[TERM_COLUMN]]
                    if unknown < 0:
                        continue
                    if column_of[unknown] < 0:
                        column_of[unknown], path_of[columns], unknown_of[columns] = columns, path, unknown
                        columns += 1
                    column = column_of[unknown]
                for node in range(nodes):
                    terms[made, _ATOM], terms[made, _COLUMN] = (path * bs_paths + first) * nodes + node, column
                    for factor in range(5):
                        terms[made, _VARIANTS + factor] = term[TERM_VARIANTS + factor]
                    made += 1
    return Jacobian(unknowns[:size], path_of[:columns], unknown_of[:columns], terms[:made])


@helper
def _column_gram(factors: Factors, terms: np.ndarray, columns: int) -> np.ndarray:
    """The columns' inner products with each other."""
    symbols, streams, half_slots = gram(factors.symbols), gram(factors.streams), gram(factors.half_slots)
    pilots, slots, at = gram(factors.pilots), gram(factors.slots), np.empty((len(terms), 5), np.uint64)
    for i in range(len(terms)):
        for factor in range(5):
            at[i, factor] = terms[i, _ATOM] * np.uint64(factors[factor].shape[1]) + terms[i, _VARIANTS + factor]
    among = np.zeros((columns, columns), np.complex128)
    for i in range(len(terms)):
        a, b, c, d, e, row = at[i, 0], at[i, 1], at[i, 2], at[i, 3], at[i, 4], terms[i, _COLUMN]
        for j in range(i + 1):
            value = symbols[a, at[j, 0]] * streams[b, at[j, 1]] * half_slots[c, at[j, 2]]
            value *= pilots[d, at[j, 3]] * slots[e, at[j, 4]]
            among[row, terms[j, _COLUMN]] += value
        among[row, row] -= value.real / 2
    for i in range(columns):
        for j in range(i + 1):
            value = among[i, j] + among[j, i].conjugate()
            among[i, j], among[j, i] = value, value.conjugate()
    return among


@kernel
def column_gram(factors: Factors, plan: Plan, count: int, bs_paths: int, nodes: int) -> tuple[Jacobian, np.ndarray]:
    """The derivatives of a model of `count` rows, and their inner products."""
    jacobian = jacobian_of(plan, count, bs_paths, nodes)
    return jacobian, _column_gram(factors, jacobian.terms, len(jacobian.path))


@helper
def _match_columns(factors: Factors, terms: np.ndarray, blocks: np.ndarray, out: np.ndarray) -> None:
    """Add the columns' inner products with the residual, which `correlate` has taken to `blocks`."""
    symbols, streams, half_slots = factors.symbols, factors.streams, factors.half_slots
    for term in terms:
        atom, at = term[_ATOM], np.uint64(0)
        block = term[_VARIANTS + 3] + np.uint64(2) * term[_VARIANTS + 4]
        for r in range(symbols.shape[2]):
            for s in range(streams.shape[2]):
                weight = (symbols[atom, term[_VARIANTS], r] * streams[atom, term[_VARIANTS + 1], s]).conjugate()
                for n in range(out.shape[1]):
                    inner = 0j
                    for t in range(half_slots.shape[2]):
                        inner += half_slots[atom, term[_VARIANTS + 2], t].conjugate() * blocks[atom, block, at]
                        at += np.uint64(1)
                    out[term[_COLUMN], n] += weight * inner


@helper
def linearise(data: np.ndarray, factors: Factors, jacobian: Jacobian, start: np.ndarray, ridge: float) -> Linearised:
    """The best gains for these factors, and the Gauss-Newton system of the other unknowns.

    It works on the residual left by the gains `start`: float32 sums over the data itself would drown the noise.
    """
    (count, snapshots), size, owner, place = start.shape, len(jacobian.path), jacobian.path, jacobian.unknown
    spatial = spatial_signatures(factors, start)
    residual, energy = subtract(data, spatial, factors.pilots, factors.slots)
    among, matched = _column_gram(factors, jacobian.terms, size), np.zeros((size, snapshots), np.complex128)
    _match_columns(
        factors, jacobian.terms, correlate(residual, factors.pilots, factors.slots, spatial.shape[1]), matched
    )

    paths_gram, pull = np.empty((count, count), np.complex128), np.empty((count, snapshots), np.complex128)
    cost = energy
    for a in range(count):
        for b in range(count):
            paths_gram[a, b] = among[a, b]
        paths_gram[a, a] += ridge
        for n in range(snapshots):
            pull[a, n] = matched[a, n] - ridge * start[a, n]
            cost += ridge * (start[a, n].real ** 2 + start[a, n].imag ** 2)
    inverse = invert(paths_gram)
    change, gains, penalty = multiply(inverse, pull), start.copy(), 0.0
    for a in range(count):
        for n in range(snapshots):
            gains[a, n] += change[a, n]
            cost -= (pull[a, n].conjugate() * change[a, n]).real
            penalty += ridge * (gains[a, n].real ** 2 + gains[a, n].imag ** 2)

    unknowns = len(jacobian.unknowns)
    absorbed, overlap = multiply(inverse, among[:count]), gram(gains.reshape(count, 1, snapshots))
    normal, descent = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
    coupling, row = np.zeros((count, snapshots, unknowns), np.complex128), np.empty(size, np.complex128)
    for i in range(count, size):
        for j in range(i + 1):
            row[j] = among[i, j]
        for a in range(count):
            shared = among[i, a]
            for j in range(i + 1):
                row[j] -= shared * absorbed[a, j]
            for n in range(snapshots):
                matched[i, n] -= shared * change[a, n]
                coupling[a, n, place[i]] += absorbed[a, i] * gains[owner[i], n]
        for n in range(snapshots):
            descent[place[i]] += (gains[owner[i], n].conjugate() * matched[i, n]).real
        for j in range(count, i + 1):
            value = (row[j] * overlap[owner[i], owner[j]]).real
            normal[place[i], place[j]] += value
            if j < i:
                normal[place[j], place[i]] += value
    return Linearised(cost, cost - penalty, gains, normal, descent, coupling, inverse)
