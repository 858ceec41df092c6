"""Occam factors: what the evidence charges for a path's unknowns, and for a group of paths against random values.

All are in nats, and energies in variances of what disturbs them. The twin is in tests/kernels/ml.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.factors import COLUMNS, CURVATURE, DELAY, DOPPLER, TERMINAL, VALUE, Factors
from risflow.kernels.ml.refine import Refined

# The axes along which a group of paths may be no more than random values. BOTH is the streams and the patterns.
STREAMS, PATTERNS, PILOTS, SLOTS, BOTH = range(5)
AXES = BOTH + 1


class Ranges(NamedTuple):
    """Of a path's unknowns, by column."""

    spans: np.ndarray  # 0 for one that is not fitted
    periods: np.ndarray
    apertures: np.ndarray
    further: float  # the log of the prior odds against each further path in a group


class Accounts(NamedTuple):
    """`odds[axis, path]` is the log odds that the worst group with that path is random along that axis."""

    odds: np.ndarray
    groups: np.ndarray  # the members of that group, (axes, L, L)
    occam: float  # of all paths: their directions and gains, but not their delays and Dopplers
    energies: np.ndarray  # of each path alone
    crowding: float  # the most paths in one bin of the plane
    sharing: float  # the most in one bin and one beam at the vehicle, which only the patterns can part


@helper
def _log_pivots(matrix: np.ndarray, order: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The terms of ln det(I + scales·matrix·scales), each given those before it in `order`: Cholesky."""
    size = len(order)
    lower, out = np.empty((size, size), matrix.dtype), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[order[i], order[j]] * (scales[order[i]] * scales[order[j]])
            for k in range(j):
                total -= lower[i, k] * lower[j, k].conjugate()
            lower[i, j] = total * lower[j, j].real if j < i else 1 / np.sqrt(1 + max(total.real, 0.0))
        out[i] = -2 * np.log(lower[i, i].real)
    return out


@helper
def _falling(values: np.ndarray) -> np.ndarray:
    """The order of these few values, the largest first."""
    order = np.empty(len(values), np.int64)
    for n in range(len(values)):
        at = n
        while at > 0 and values[order[at - 1]] < values[n]:
            order[at], at = order[at - 1], at - 1
        order[at] = n
    return order


@helper
def _grams(factors: Factors, paths: int, nodes: int) -> np.ndarray:
    """The inner products of the paths' factors along each axis, in the middle of the band: (BOTH, L, L)."""
    out = np.empty((BOTH, paths, paths), np.complex128)
    for axis, factor in enumerate((factors.streams, factors.half_slots, factors.pilots, factors.slots)):
        vectors = np.zeros((paths, factor.shape[2]), np.complex128)
        for a in range(paths):
            for atom in range(a * len(factor) // paths, a * len(factor) // paths + nodes):
                for n in range(factor.shape[2]):
                    vectors[a, n] += factor[atom, VALUE, n] * (1.0 if axis == PILOTS else 1 / nodes)
            for b in range(a + 1):
                inner = 0j
                for n in range(factor.shape[2]):
                    inner += vectors[a, n].conjugate() * vectors[b, n]
                out[axis, a, b], out[axis, b, a] = inner, inner.conjugate()
    return out


@helper
def _prior_spans(paths: np.ndarray, energies: np.ndarray, snrs: np.ndarray, ranges: Ranges) -> np.ndarray:
    """One over the prior's density at each direction, and in the column DELAY the number of stronger paths if it is
    placed beside one. Paths come in clusters, so a path lies anywhere or near a stronger one: then at a distance
    whose logarithm is uniform from its own resolution to the range."""
    out, near = np.empty((len(paths), DELAY + 1)), np.empty(DELAY)
    for a in range(len(paths)):
        least, stronger = 1.0, 0
        for b in range(len(paths)):
            stronger += energies[b] > energies[a]
        for column in range(DELAY + 1):
            out[a, column] = ranges.spans[column] if column < DELAY else 1.0
        for b in range(len(paths)):
            ratio = float(stronger)
            for column in range(DELAY if energies[b] > energies[a] else 0):
                span, period, gap = ranges.spans[column], ranges.periods[column], paths[a, column] - paths[b, column]
                gap -= period * np.rint(gap / period) if period else 0.0
                std = min(1 / (ranges.apertures[column] * np.sqrt(2 * snrs[a]) + 1e-300), span / 2)
                near[column] = 2 * max(abs(gap), std) * (1 + np.log(span / 2 / std)) if span else 0.0
                ratio *= near[column] / span if span else 1.0
            if energies[b] > energies[a] and ratio < least:
                least = ratio
                for column in range(DELAY + 1):
                    out[a, column] = near[column] if column < DELAY else stronger
    return out


@helper
def _worst_groups(
    known: np.ndarray, tested: np.ndarray, costs: np.ndarray, length: float, further: float, out: Accounts, axis: int
) -> None:
    """Weigh each path with its nearest neighbours along the `known` axes, one more at a time: as paths, which pay
    their `costs` and for their gains, against `length` random values for each known direction. `known` and `tested`
    are the Gram matrices of the other axes and of this one, the latter with the gains in units of the noise."""
    count = len(known)
    overlaps, per_value, ones, whole = np.empty(count), np.empty(count), np.ones(count), known.copy()
    for a in range(count):
        per_value[a] = np.sqrt(tested[a, a].real / length)
        for b in range(count):
            whole[a, b] *= tested[a, b]
    # A delay or a Doppler is what makes a path, so only a row of copies can be random along those.
    fewest = 3 if axis in (PILOTS, SLOTS) else 1
    for seed in range(count):
        for b in range(count):
            overlaps[b] = abs(known[seed, b]) ** 2 / known[b, b].real if b != seed else np.inf
        order, odds = _falling(overlaps), 0.0
        values, gains = _log_pivots(known, order, per_value), _log_pivots(whole, order, ones)
        for size in range(1, count + 1):
            # A path that lies in the span of the others pays for its place there, which random values need not.
            path = order[size - 1]
            in_span = 1 - np.expm1(values[size - 1]) / (whole[path, path].real / length + 1e-300)
            if size > 1 and in_span < 0.5:
                break
            if fewest == 1:
                place = in_span * (costs[BOTH, path] - costs[axis, path])
            else:  # a copy has the very same direction: random values lose all of its energy that lies outside
                place = costs[BOTH, path] - length * np.expm1(values[size - 1])
            odds += costs[axis, path] + max(place, 0.0) + gains[size - 1] + further * (size > 1)
            odds -= length * values[size - 1]
            for member in order[: size if size >= fewest else 0]:
                if odds > out.odds[axis, member]:
                    out.odds[axis, member] = odds
                    for n in range(count):
                        out.groups[axis, member, order[n]] = n < size


@kernel
def weigh(
    fit: Refined, nodes: int, variances: np.ndarray, witnessed: np.ndarray, ranges: Ranges, lengths: np.ndarray
) -> Accounts:
    """The Occam factors of a fit whose paths are disturbed by `variances` along each axis, (axes, L), in the units of
    its cost. A path that is `witnessed` was predicted from other patterns, and has no direction to pay for."""
    gains, count = fit.system.gains, len(fit.system.gains)
    bs_paths, grams = len(fit.rows) - count, _grams(fit.factors, count, nodes)
    sent, crowding, sharing, whole = 0.0, 0.0, 0.0, np.empty((count, count), np.complex128)
    for value in fit.factors.symbols[0, VALUE]:
        sent += value.real**2 + value.imag**2
    energies, snrs, scales = np.empty(count), np.empty(count), np.empty(count)
    for a in range(count):
        for b in range(count):
            whole[a, b] = sent * grams[STREAMS, a, b] * grams[PATTERNS, a, b] * grams[PILOTS, a, b] * grams[SLOTS, a, b]
        in_bin, in_beam = 0.0, 0.0
        for b in range(count):
            overlap = abs(grams[PILOTS, a, b] * grams[SLOTS, a, b] / (grams[PILOTS, a, a] * grams[SLOTS, a, a])) ** 2
            in_bin += overlap
            in_beam += overlap * abs(grams[STREAMS, a, b] ** 2 / (grams[STREAMS, a, a] * grams[STREAMS, b, b] + 1e-300))
        crowding, sharing = max(crowding, in_bin), max(sharing, in_beam)
        energies[a] = abs(gains[a, 0]) ** 2 * whole[a, a].real
        scales[a] = abs(gains[a, 0]) / np.sqrt(variances[STREAMS, a] + variances[PATTERNS, a] - variances[BOTH, a])
        snrs[a] = scales[a] ** 2 * whole[a, a].real
    spans, by_energy = _prior_spans(fit.rows[bs_paths:], energies, snrs, ranges), _falling(energies)

    order, widths, size = np.empty(len(fit.unknowns), np.int64), np.zeros(len(fit.unknowns)), 0
    for a in by_energy:
        for i in range(len(fit.unknowns)):
            column = fit.unknowns[i] % COLUMNS
            if fit.unknowns[i] // COLUMNS == bs_paths + a and column <= CURVATURE and not witnessed[a]:
                variance = variances[STREAMS if column == TERMINAL else PATTERNS, a]
                order[size], widths[i], size = i, spans[a, column] / np.sqrt(np.pi * variance), size + 1
    pivots, costs = _log_pivots(fit.system.normal, order[:size], widths), np.zeros((AXES, count))
    occam = 0.0
    for n in range(size):
        a, column = fit.unknowns[order[n]] // COLUMNS - bs_paths, fit.unknowns[order[n]] % COLUMNS
        cost = (pivots[n] - 1 + np.exp(-pivots[n])) / 2  # less the noise that the unknown takes in
        costs[STREAMS if column == TERMINAL else PATTERNS, a] += cost
        costs[BOTH, a], occam = costs[BOTH, a] + cost, occam + pivots[n] / 2
    for a, pivot in enumerate(_log_pivots(whole, by_energy, scales)):
        occam += pivot + 1 + (0.0 if witnessed[a] else np.log(spans[a, DELAY]))
        for axis, column in ((PILOTS, DELAY), (SLOTS, DOPPLER)):
            costs[axis, a] = np.log1p(ranges.spans[column] * ranges.apertures[column] * np.sqrt(snrs[a] / np.pi))

    odds, groups = np.full((AXES, count), -np.inf), np.zeros((AXES, count, count), np.bool_)
    out = Accounts(odds, groups, occam, energies, crowding, sharing)
    known, tested = np.empty((count, count), np.complex128), np.empty((count, count), np.complex128)
    for axis in range(AXES):
        for a in range(count):
            for b in range(count):
                variance = np.sqrt(variances[axis, a] * variances[axis, b])
                known[a, b], tested[a, b] = sent, gains[a, 0].conjugate() * gains[b, 0] * (1 / variance)
                for each in range(BOTH):
                    is_tested = each == axis or (axis == BOTH and each <= PATTERNS)
                    (tested if is_tested else known)[a, b] *= grams[each, a, b]
        _worst_groups(known, tested, costs, lengths[axis], ranges.further, out, axis)
    return out
