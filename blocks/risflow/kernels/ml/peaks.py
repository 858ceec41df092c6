"""The local maxima of a map."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.lanes import LANES, highest, load


@helper
def _vertex(before: float, peak: float, after: float) -> tuple[float, float]:
    """Offset and rise of the parabola's top through three values."""
    curvature = before - 2 * peak + after
    if not (curvature < 0 and before >= 0 and after >= 0):
        return 0.0, 0.0
    offset = 0.5 * (before - after) / curvature
    return offset, 0.25 * (after - before) * offset


@kernel
def top_peaks(values: np.ndarray, most: int, wraps: bool) -> np.ndarray:
    """The highest local maxima of a float32 map, as rows of (row, column, height), interpolated, highest first.

    Negative values mark places that are left out.
    """
    rows, columns = values.shape
    flat, found = values.reshape(rows * columns), np.empty((most + 1, 3))
    count, least = 0, 0.0
    for first in range(0, len(flat), LANES):
        if first + LANES <= len(flat) and highest(load(flat, first)) <= least:
            continue
        for place in range(first, min(first + LANES, len(flat))):
            peak = flat[place]
            if peak <= least:
                continue
            i, j = divmod(np.uint32(place), np.uint32(columns))
            left = flat[place - 1] if j > 0 else flat[place + columns - 1] if wraps and columns > 1 else -1.0
            right = flat[place + 1] if j < columns - 1 else flat[place - j] if wraps and columns > 1 else -1.0
            above = flat[place - columns] if i > 0 or (wraps and rows > 1) else -1.0
            below = flat[place + columns] if i < rows - 1 else flat[j] if wraps and rows > 1 else -1.0
            if max(left, right, above, below) > peak:
                continue
            row_offset, row_rise = _vertex(above, peak, below)
            column_offset, column_rise = _vertex(left, peak, right)
            height = peak + row_rise + column_rise
            at = count
            while at > 0 and found[at - 1, 2] < height:
                found[at, 0], found[at, 1], found[at, 2] = found[at - 1, 0], found[at - 1, 1], found[at - 1, 2]
                at -= 1
            found[at, 0], found[at, 1], found[at, 2] = i + row_offset, j + column_offset, height
            count = min(count + 1, most)
            if count == most:
                least = 0.8 * found[most - 1, 2]  # interpolation lifts a peak by at most an eighth along each axis
    return found[:count]
