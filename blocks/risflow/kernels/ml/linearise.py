"""The model of all paths and its Gauss-Newton system, with the gains solved exactly (variable projection).

The unknowns `x` are the shared RIS arrival angle, then five for each path; see the column names below. Every derivative
of the model is a rank-one tensor, so the normal matrix is an element-wise product of four small Gram matrices.

`gains` is (L, 1). If it is (L, N_st) and `free_ring` is set, the ring is left out of the model: each path then has a
gain of its own in every half slot.
"""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import gram, invert, multiply
from risflow.kernels.ml.plane import correlate, subtract
from risflow.kernels.ml.responses import line_factors, tone_factors
from risflow.kernels.ml.ring import Ring, ring_factors

ARRIVAL = 0  # phase step along the vehicle's array, π·cos(ms_aoa_rad)
AZIMUTH = 1  # ris_aod_rad
REACH = 2  # cos(ris_elevation_rad)
DELAY = 3  # phase step from pilot to pilot, −2π·delay_s / delay_limit_s
DOPPLER = 4  # phase step from slot to slot
COLUMNS = 5
SHARED = 5  # the RIS arrival angle: its row in `bounds`, and its kind of derivative
_VALUE = 6

# Which factor (0 the value, above 0 a derivative) each mode gives to each kind of derivative, the value last.
_LINE = np.array([1, 0, 0, 0, 0, 0, 0], np.uint64)
_RING = np.array([0, 1, 2, 0, 0, 3, 0], np.uint64)
_PILOT = np.array([0, 0, 0, 1, 0, 0, 0], np.uint64)
_SLOT = np.array([0, 0, 0, 0, 1, 0, 0], np.uint64)

Arrays = tuple[np.ndarray, Ring]  # the beams at the vehicle, and the ring
Factors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # line, ring, delay, Doppler
# Cost, residual energy, gains, normal matrix, descent direction, −∂gains/∂x, inverse Gram of the paths.
Linearised = tuple[float, float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@helper
def path_factors(arrays: Arrays, x: np.ndarray, pilots: int, slots: int, free_ring: bool) -> Factors:
    """The four modes' responses. The ring's derivatives are by azimuth, reach and the shared arrival angle."""
    count = len(x) // COLUMNS
    columns = np.empty((COLUMNS + 2, count))
    cos_in, sin_in = np.cos(x[0]), np.sin(x[0])
    for path in range(count):
        for column in range(COLUMNS):
            columns[column, path] = x[1 + COLUMNS * path + column]
        columns[COLUMNS, path] = cos_in + columns[REACH, path] * np.cos(columns[AZIMUTH, path])
        columns[COLUMNS + 1, path] = sin_in + columns[REACH, path] * np.sin(columns[AZIMUTH, path])
    ring = np.zeros((count, 4, 1 if free_ring else arrays[1][2]), np.complex128)
    if free_ring:
        for path in range(count):
            ring[path, 0, 0] = 1
    else:
        by_q = ring_factors(arrays[1], columns[COLUMNS], columns[COLUMNS + 1])
        for path in range(count):
            cos, sin = np.cos(columns[AZIMUTH, path]), np.sin(columns[AZIMUTH, path])
            for t in range(ring.shape[2]):
                by_x, by_y = by_q[path, 1, t], by_q[path, 2, t]
                ring[path, 0, t] = by_q[path, 0, t]
                ring[path, 1, t] = columns[REACH, path] * (cos * by_y - sin * by_x)
                ring[path, 2, t] = cos * by_x + sin * by_y
                ring[path, 3, t] = cos_in * by_y - sin_in * by_x
    line = line_factors(arrays[0], columns[ARRIVAL])
    return line, ring, tone_factors(columns[DELAY], pilots), tone_factors(columns[DOPPLER], slots)


@kernel
def spatial_signatures(line: np.ndarray, ring: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Each path's gain times its response over the channels, (L, S·N_st)."""
    streams, patterns, snapshots = line.shape[2], ring.shape[2], gains.shape[1]
    out = np.empty((len(gains), streams * patterns * snapshots), np.complex128)
    for path in range(len(gains)):
        at = 0
        for s in range(streams):
            for t in range(patterns):
                for n in range(snapshots):
                    out[path, at] = line[path, 0, s] * ring[path, 0, t] * gains[path, n]
                    at += 1
    return out


@helper
def _inner_products(
    factors: Factors, blocks: np.ndarray, owner: np.ndarray, kind: np.ndarray, snapshots: int
) -> tuple[np.ndarray, np.ndarray]:
    """The listed rank-one tensors' inner products with each other, and with the residual behind `blocks`."""
    line, ring, delay, doppler = factors
    lines, rings, delays, dopplers = gram(line), gram(ring), gram(delay), gram(doppler)
    size, two, four = len(owner), np.uint64(2), np.uint64(4)
    among = np.empty((size, size), np.complex128)
    matched = np.zeros((size, snapshots), np.complex128)
    for i in range(size):
        a, p = owner[i], kind[i]
        for j in range(i + 1):
            b, q = owner[j], kind[j]
            value = lines[two * a + _LINE[p], two * b + _LINE[q]] * rings[four * a + _RING[p], four * b + _RING[q]]
            value *= delays[two * a + _PILOT[p], two * b + _PILOT[q]] * dopplers[two * a + _SLOT[p], two * b + _SLOT[q]]
            among[i, j], among[j, i] = value, value.conjugate()
        block, at = _PILOT[p] + two * _SLOT[p], 0
        for s in range(line.shape[2]):
            for t in range(ring.shape[2]):
                weight = (line[a, _LINE[p], s] * ring[a, _RING[p], t]).conjugate()
                for n in range(snapshots):
                    matched[i, n] += weight * blocks[a, block, at]
                    at += 1
    return among, matched


@helper
def linearise(data: np.ndarray, factors: Factors, start: np.ndarray, bounds: np.ndarray, ridge: float) -> Linearised:
    """The best gains for these factors, and the Gauss-Newton system of the other unknowns with the gains eliminated.

    It works on the residual left by the gains `start`: float32 sums over the data itself would drown the noise.
    """
    line, ring, delay, doppler = factors
    count, snapshots = start.shape
    spatial = spatial_signatures(line, ring, start)
    residual, energy = subtract(data, spatial, delay, doppler)
    owner, kind = np.empty(7 * count, np.uint64), np.empty(7 * count, np.uint64)
    size = 0
    for column in range(_VALUE, -1, -1):  # values first
        if column == _VALUE or bounds[column, 0] < bounds[column, 1]:
            for path in range(count):
                owner[size], kind[size] = path, column
                size += 1
    blocks = correlate(residual, delay, doppler, spatial.shape[1])
    among, matched = _inner_products(factors, blocks, owner[:size], kind[:size], snapshots)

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

    unknowns = 1 + COLUMNS * count
    absorbed, overlap = multiply(inverse, among[:count]), gram(gains.reshape(count, 1, snapshots))
    normal, descent = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
    coupling = np.zeros((count, snapshots, unknowns), np.complex128)
    place, row = np.empty(size, np.uint64), np.empty(size, np.complex128)
    for i in range(count, size):
        place[i] = 0 if kind[i] == SHARED else 1 + COLUMNS * np.int64(owner[i]) + np.int64(kind[i])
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
    return cost, cost - penalty, gains, normal, descent, coupling, inverse
