"""What a fit leaves, and each path's response at one array solved by least squares, free of that array's model."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.lanes import LANES, load, splat, store
from risflow.kernels.ml.algebra import gram, invert, multiply
from risflow.kernels.ml.factors import VALUE, Factors, spatial_signatures
from risflow.kernels.ml.plane import correlate, subtract

RIDGE = 1e-6  # of a unit vector's energy: what is left of it below this is the rounding of single precision


class Unstructured(NamedTuple):
    """Each path's factor along one axis with no model, the other factors held, and the energy that this gains."""

    vectors: np.ndarray  # (L, length of the axis)
    gained: np.ndarray  # (L,)


class Remains(NamedTuple):
    """All but the residual refer to the first path from the BS, in the middle of the band."""

    residual: np.ndarray
    energy: float
    first_energy: float  # of the residual along the first vector of the basis
    streams: Unstructured
    half_slots: Unstructured
    crowding: float  # the most paths in one bin of the plane: the greatest sum of a path's squared correlations


@helper
def _unstructured(
    old: np.ndarray, held: np.ndarray, blocks: np.ndarray, planes: np.ndarray, ridge: float
) -> Unstructured:
    """The paths' vectors in place of `old`, from `blocks` of the residual, (L, their length, that of `held`)."""
    count, length, other = blocks.shape
    among, matched = np.empty((count, count), np.complex128), np.empty((count, length), np.complex128)
    norms, gained = np.empty(count), np.zeros(count)
    for a in range(count):
        for b in range(a + 1):
            inner = 0j
            for n in range(other):
                inner += held[a, n].conjugate() * held[b, n]
            among[a, b] = inner * planes[a, b]
        norms[a] = np.sqrt(inner.real + 1e-300)
    for a in range(count):
        for b in range(a + 1):
            among[a, b] *= 1 / (norms[a] * norms[b])
            among[b, a] = among[a, b].conjugate()
        among[a, a] += ridge
        for i in range(length):
            inner = 0j
            for n in range(other):
                inner += held[a, n].conjugate() * blocks[a, i, n]
            matched[a, i] = inner * (1 / norms[a])
    inverse = invert(among)
    vectors = multiply(inverse, matched)
    for a in range(count):
        for i in range(length):
            gained[a] += (vectors[a, i].real ** 2 + vectors[a, i].imag ** 2) / inverse[a, a].real
            vectors[a, i] += old[a, i] * norms[a]
    return Unstructured(vectors, gained)


@helper
def _over_nodes(factor: np.ndarray, paths: int, nodes: int, weight: float) -> np.ndarray:
    """The first two variants of each path's first cascade, summed over the band's nodes: (L, 2, length)."""
    out = np.zeros((paths, 2, factor.shape[2]), np.complex128)
    for path in range(paths):
        for atom in range(path * len(factor) // paths, path * len(factor) // paths + nodes):
            for variant in range(2):
                for n in range(factor.shape[2]):
                    out[path, variant, n] += factor[atom, variant, n] * weight
    return out


@helper
def _energy(data: np.ndarray, channels: int) -> float:
    """Of the first channels."""
    energy, sums, size = 0.0, np.empty(LANES, np.float32), data.size // len(data)
    for block in range((channels + LANES - 1) // LANES):
        part = splat(0)
        for at in range(block * size, (block + 1) * size, LANES):
            part += load(data, at) * load(data, at)
        store(sums, 0, part)
        for lane in range(min(LANES, channels - block * LANES)):
            energy += sums[lane]
    return energy


@kernel
def outside_bins(residual: np.ndarray, places: Factors, channels: int) -> tuple[np.ndarray, float]:
    """The first channels of a residual without all that lies at the delays and Dopplers of `places`, and how many
    dimensions of the plane that takes."""
    count, delays, dopplers = len(places.pilots), gram(places.pilots), gram(places.slots)
    found, among = correlate(residual, places.pilots, places.slots, channels), np.empty((count, count), np.complex128)
    for a in range(count):
        for b in range(count):
            among[a, b] = delays[2 * a, 2 * b] * dopplers[2 * a, 2 * b]
        among[a, a] *= 1 + RIDGE
    inverse, taken = invert(among), float(count)
    for a in range(count):
        taken -= (RIDGE * inverse[a, a] * among[a, a]).real
    return subtract(residual, multiply(inverse, found[:, 0].copy()), places.pilots, places.slots)[0], taken


@kernel
def examine(data: np.ndarray, factors: Factors, gains: np.ndarray, nodes: int, ridge: float) -> Remains:
    """The first vector of the basis must be that of the first path from the BS."""
    (count, snapshots), streams = gains.shape, factors.streams.shape[2]
    half_slots = factors.half_slots.shape[2] * snapshots
    residual, energy = subtract(data, spatial_signatures(factors, gains), factors.pilots, factors.slots)
    sent, combined = (
        _over_nodes(factors.symbols, count, nodes, 1 / nodes),
        _over_nodes(factors.streams, count, nodes, 1 / nodes),
    )
    reflected = _over_nodes(factors.half_slots, count, nodes, 1 / nodes)
    pilots, slots = _over_nodes(factors.pilots, count, nodes, 1.0), _over_nodes(factors.slots, count, nodes, 1 / nodes)
    found, delays, dopplers = correlate(residual, pilots, slots, streams * half_slots), gram(pilots), gram(slots)
    planes = np.empty((count, count), np.complex128)
    over_streams, over_time = np.empty((count, streams), np.complex128), np.empty((count, half_slots), np.complex128)
    blocks = np.empty((count, streams, half_slots), np.complex128)
    turned = np.empty((count, half_slots, streams), np.complex128)
    crowding = 0.0
    for a in range(count):
        overlap = 0.0
        for b in range(count):
            planes[a, b] = delays[2 * a, 2 * b] * dopplers[2 * a, 2 * b]
            overlap += planes[a, b].real ** 2 + planes[a, b].imag ** 2
        crowding = max(crowding, overlap / planes[a, a].real ** 2)
        for t in range(half_slots):
            own = reflected[a, VALUE, 0] * gains[a, t] if snapshots > 1 else reflected[a, VALUE, t] * gains[a, 0]
            over_time[a, t] = sent[a, VALUE, 0] * own
            for s in range(streams):
                over_streams[a, s] = combined[a, VALUE, s]
                blocks[a, s, t] = turned[a, t, s] = found[a, 0, s * half_slots + t]
    by_streams = _unstructured(over_streams, over_time, blocks, planes, ridge)
    return Remains(
        residual,
        energy,
        _energy(residual, streams * half_slots),
        by_streams,
        _unstructured(over_time, over_streams, turned, planes, ridge),
        crowding,
    )
