"""The search for a wave vector q, all that the ring sees of its two angles, over a whole Cartesian grid.

There the phase parts into an x and a y factor. Cells that mirror each other in the axes share those factors, and so do
points that mirror each other in the grid's middle: a sixteenth of the work of a grid of angles.
"""

import numpy as np

from risflow.kernels.jit import a_bool, helper, kernel
from risflow.kernels.ml.lanes import CELL, LANES, backwards, load, splat, store
from risflow.kernels.ml.peaks import table_power, top_peaks
from risflow.kernels.ml.ring import Ring, ring_factors, ring_table

# (groups, mirrors, along x, along y). Pair n mirrors the first quadrant's cell `groups[n]`. `mirrors[n]`, (2, 4), takes
# its two weights to the terms cos·cos, cos·sin, sin·cos and sin·sin (x first). The last two hold cosine and sine for
# the grid's upper halves: (x, groups, 2), and cells (y / 8, groups, CELL).
WaveGrid = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_POLISH_STEPS = 4


@kernel
def wave_power(grid: WaveGrid, ring: Ring, vector: np.ndarray) -> np.ndarray:
    """|responseᴴ·vector|² on the grid, float32 (x, y). The responses have unit length only on average."""
    groups, mirrors, along_x, along_y = grid
    weights = ring[1]
    half_x, count, _ = along_x.shape
    half_y = len(along_y) * LANES
    terms, folded = np.zeros((count, 4), np.complex64), np.empty((count, 4, CELL), np.float32)
    for n in range(len(weights)):
        even = odd = 0j
        for t in range(len(vector)):
            even, odd = even + weights[n, 0, t] * vector[t].conjugate(), odd + weights[n, 1, t] * vector[t].conjugate()
        for term in range(4):
            terms[groups[n], term] += even * mirrors[n, 0, term] + odd * mirrors[n, 1, term]
    power = np.empty((2 * half_x, 2 * half_y), np.float32)
    for block in range(len(along_y)):
        for g in range(count):
            for term in range(4):
                wave = load(along_y, (block * count + g) * CELL + term % 2 * LANES)
                store(folded, (4 * g + term) * CELL, terms[g, term].real * wave)
                store(folded, (4 * g + term) * CELL + LANES, terms[g, term].imag * wave)
        for i in range(half_x):
            r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
            for g in range(count):
                cos, sin, at = along_x[i, g, 0], along_x[i, g, 1], 4 * g * CELL
                r0, i0 = r0 + cos * load(folded, at), i0 + cos * load(folded, at + LANES)
                r1, i1 = r1 + cos * load(folded, at + CELL), i1 + cos * load(folded, at + CELL + LANES)
                r2, i2 = r2 + sin * load(folded, at + 2 * CELL), i2 + sin * load(folded, at + 2 * CELL + LANES)
                r3, i3 = r3 + sin * load(folded, at + 3 * CELL), i3 + sin * load(folded, at + 3 * CELL + LANES)
            for sign, row in ((1.0, half_x + i), (-1.0, half_x - 1 - i)):
                even_r, even_i, odd_r, odd_i = r0 + sign * r2, i0 + sign * i2, r1 + sign * r3, i1 + sign * i3
                up_r, up_i, down_r, down_i = even_r + odd_r, even_i + odd_i, even_r - odd_r, even_i - odd_i
                middle = (2 * row + 1) * half_y
                store(power, middle + block * LANES, up_r * up_r + up_i * up_i)
                store(power, middle - (block + 1) * LANES, backwards(down_r * down_r + down_i * down_i))
    return power


@helper
def _polish(ring: Ring, x: float, y: float, vector: np.ndarray, longest: float) -> tuple[float, float, float]:
    """Gauss-Newton from q = (x, y), in steps of at most `longest`: the energy of `vector` explained, and that q."""
    energy = 0.0
    for _ in range(_POLISH_STEPS):
        response = ring_factors(ring, np.full(1, x), np.full(1, y))
        inner = np.zeros((3, 4), np.complex128)  # of value and slopes, with each other and then with the vector
        for a in range(3):
            for t in range(len(vector)):
                for b in range(4):
                    inner[a, b] += response[0, a, t].conjugate() * (vector[t] if b == 3 else response[0, b, t])
        norm = inner[0, 0].real + 1e-300
        gain = inner[0, 3] * (1 / norm)
        for a in range(1, 3):
            for b in range(1, 4):
                inner[a, b] -= inner[a, 0] * inner[0, b] * (1 / norm)
        pull_x, pull_y = (gain.conjugate() * inner[1, 3]).real, (gain.conjugate() * inner[2, 3]).real
        xx, xy, yy = 1.001 * inner[1, 1].real, inner[1, 2].real, 1.001 * inner[2, 2].real
        scale = 1 / (abs(gain) ** 2 * (xx * yy - xy * xy) + 1e-300)
        move_x, move_y = scale * (yy * pull_x - xy * pull_y), scale * (xx * pull_y - xy * pull_x)
        share = min(longest / (np.hypot(move_x, move_y) + 1e-300), 1.0)
        rise = share * (1 - share / 2) * 2 * (move_x * pull_x + move_y * pull_y)
        energy, x, y = abs(gain) ** 2 * norm + (rise if rise < 1e-2 else 0.0), x + share * move_x, y + share * move_y
        if rise < 1e-3:
            break
    return energy, x, y


@kernel
def best_wave_vectors(
    power: np.ndarray, axes: tuple[float, float, float], ring: Ring, vector: np.ndarray, effort: tuple[int, int, float]
) -> np.ndarray:
    """Rows of (share of the unit `vector` explained, x, y). `axes` is the map's first x, first y and step.

    `effort` is (how many of the map's peaks to rank by their true share, how many of those to polish, the share at
    which to stop at once).
    """
    peaks = top_peaks(power, effort[0], a_bool(False))
    points = np.zeros((2, (len(peaks) + LANES - 1) // LANES * LANES), np.float32)
    for p in range(len(peaks)):
        points[0, p], points[1, p] = axes[0] + axes[2] * peaks[p, 0], axes[1] + axes[2] * peaks[p, 1]
    shares = table_power(ring_table(ring, points, 0.0, 0.0), vector.reshape(1, len(vector)))
    found = np.empty((min(effort[1], len(peaks)), 3))
    for n in range(len(found)):
        best = 0
        for p in range(len(peaks)):
            best = p if shares[p] > shares[best] else best
        shares[best] = -1
        x, y = np.float64(points[0, best]), np.float64(points[1, best])
        found[n, 0], found[n, 1], found[n, 2] = _polish(ring, x, y, vector, axes[2])
        if found[n, 0] > effort[2]:
            return found[n : n + 1]
    return found
