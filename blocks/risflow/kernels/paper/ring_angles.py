"""Between the ring's two angles and their wave vector d(θ) + d(φ), held as a complex number."""

import math

import numpy as np

from risflow.kernels.jit import kernel

TABLE_SCALE = 127
_CHUNK = 1024


@kernel
def nearest_within(angle_rad: float, low: float, high: float) -> tuple[float, float]:
    """The nearest angle inside a range, and how far away it is."""
    centre = (low + high) / 2
    wrapped = centre + (angle_rad - centre + math.pi) % (2 * math.pi) - math.pi
    inside = min(max(wrapped, low), high)
    return inside, abs(inside - wrapped)


@kernel
def weigh_modes(modes: np.ndarray, bessels: np.ndarray) -> np.ndarray:
    """The cosine and sine modes (2S, 2, ≥ I) times each row of `bessels` (rows, I), as (2, rows·2S, I)."""
    weighted = np.empty((2, len(bessels) * len(modes), bessels.shape[1]), np.float32)
    for kind in range(2):
        for row in range(len(bessels)):
            for part in range(len(modes)):
                out, mode, weights = weighted[kind, row * len(modes) + part], modes[part, kind], bessels[row]
                for i in range(len(out)):
                    out[i] = mode[i] * weights[i]
    return weighted


@kernel
def store_responses(terms: np.ndarray, table: np.ndarray, start: int) -> None:
    """Write rows of a polar grid into the table of `over_plane`, from its point `start` on.

    `terms` (2, rows·2S, steps) holds the cosine and the sine sums for ψ > 0. At −ψ the sine sums change their sign.
    """
    slots, steps = len(table), terms.shape[2]
    scales, mirrored = np.empty((2, steps), np.float32), np.empty(steps, np.int8)
    below, above = scales[0], scales[1]
    for first in range(0, terms.shape[1], 2 * slots):
        scales.fill(1e-20)
        for part in range(2 * slots):
            even, odd = terms[0, first + part], terms[1, first + part]
            for n in range(steps):
                below[n] += (even[n] - odd[n]) * (even[n] - odd[n])
                above[n] += (even[n] + odd[n]) * (even[n] + odd[n])
        for n in range(steps):
            below[n], above[n] = TABLE_SCALE / np.sqrt(below[n]), TABLE_SCALE / np.sqrt(above[n])
        for part in range(2 * slots):
            even, odd = terms[0, first + part], terms[1, first + part]
            out = table[part % slots, part // slots, start:]
            right = out[steps:]
            for n in range(steps):
                mirrored[n] = np.int32(np.rint((even[n] - odd[n]) * below[n]))
                right[n] = np.int32(np.rint((even[n] + odd[n]) * above[n]))
            for n in range(steps):
                out[n] = mirrored[np.uint64(steps - 1 - n)]
        start += 2 * steps


@kernel
def over_plane(table: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The inner products (1, 1, P) of a target with a grid's responses.

    `table` (S, 2, P) holds the unit responses' real and imaginary parts times TABLE_SCALE, in one byte each: enough
    for a coarse grid, and it then leaves room in the cache.
    """
    inner, last = np.empty((1, 1, table.shape[2]), np.complex64), len(table) - 1
    real, imag = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    for start in range(0, table.shape[2], _CHUNK):
        out = inner[0, 0, start : start + _CHUNK]
        for i in range(0, len(table), 2):
            j = min(i + 1, last)
            a, b = np.complex64(target[i] * (1 / TABLE_SCALE)), np.complex64(target[j] * ((j - i) / TABLE_SCALE))
            i_re, i_im, j_re, j_im = table[i, 0, start:], table[i, 1, start:], table[j, 0, start:], table[j, 1, start:]
            for n in range(len(out)):
                w, x, y, z = np.float32(i_re[n]), np.float32(i_im[n]), np.float32(j_re[n]), np.float32(j_im[n])
                re, im = (
                    a.real * w + a.imag * x + b.real * y + b.imag * z,
                    a.imag * w - a.real * x + b.imag * y - b.real * z,
                )
                real[n], imag[n] = (real[n] + re, imag[n] + im) if i else (re, im)
        for n in range(len(out)):
            out[n] = complex(real[n], imag[n])
    return inner


@kernel
def along_arc(
    incoming_rad: float, arc_rad: np.ndarray, polar: tuple, table: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of a polar grid nearest to each outgoing angle of `arc_rad`, and their products with the targets.

    `polar` is (2·aperture in steps of x, the first row's x in steps, the origin of ψ, each row's step in ψ,
    where each row starts, the points). `table` is that of `over_plane`.
    """
    reach, first_row, origin_rad, steps_rad, starts, points = polar
    inner, chosen = np.zeros((len(targets), 1, len(arc_rad)), np.complex64), np.empty((len(arc_rad), 2))
    for n in range(len(arc_rad)):
        row = math.floor(reach * math.cos((incoming_rad - arc_rad[n]) / 2) + 0.5) - first_row
        row = min(max(row, 0), len(steps_rad) - 1)
        column = math.floor(((incoming_rad + arc_rad[n]) / 2 - origin_rad) / steps_rad[row])
        index = min(max((starts[row] + starts[row + 1]) // 2 + column, starts[row]), starts[row + 1] - 1)
        chosen[n, 0], chosen[n, 1] = points[index, 0], points[index, 1]
        for target in range(len(targets)):
            total = 0j
            for i in range(len(table)):
                total += targets[target, i] * complex(table[i, 0, index], -table[i, 1, index])
            inner[target, 0, n] = total * (1 / TABLE_SCALE)
    return inner, chosen


@kernel
def part_waves(
    waves: np.ndarray, shares: np.ndarray, incoming_rad: float, incoming_range: tuple, outgoing_range: tuple
) -> tuple[float, np.ndarray]:
    """The one incoming angle near `incoming_rad` that suits all the paths' wave vectors, and their outgoing angles.

    The paths' own incoming angles are averaged by their precision, which rises with the share of its column that a
    path matches, and falls as its two angles become equal or opposite.
    """
    outgoing_rad = np.empty(len(waves))
    for last in (False, False, True):
        incoming, pull, stiffness = complex(math.cos(incoming_rad), math.sin(incoming_rad)), 0.0, 1e-300
        for path in range(len(waves)):
            outgoing = waves[path] - incoming
            angle_rad = math.atan2(outgoing.imag, outgoing.real)
            outgoing_rad[path] = nearest_within(angle_rad, outgoing_range[0], outgoing_range[1])[0]
            lever, weight = math.sin(angle_rad - incoming_rad), 1 / max(1 - shares[path], 1e-12)
            pull += weight * lever * (abs(outgoing) - 1)
            stiffness += weight * (lever * lever + 1e-4)
        if not last:
            incoming_rad = nearest_within(incoming_rad + pull / stiffness, incoming_range[0], incoming_range[1])[0]
    return incoming_rad, outgoing_rad
