"""Two users' superposed 4-QAM: sending it, and deciding on it. model/noma.py has the map."""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def place_data(
    numbers: np.ndarray, points: np.ndarray, places: np.ndarray, pilots: np.ndarray, out: np.ndarray
) -> None:
    """out[row] = pilots[row mod N_b], with points[far, near] of both users' `numbers` on its first stream's `places`.

    `out` is complex64 (rows, streams, subcarriers), as `pilots` is.
    """
    words, sent, table = out.view(np.uint64), pilots.view(np.uint64), points.reshape(-1).view(np.uint64)
    for row in range(len(out)):
        line, own = words[row].ravel(), sent[row % len(sent)].ravel()
        for k in range(len(line)):
            line[k] = own[k]
        for k in range(len(places)):
            line[np.uint64(places[k])] = table[np.uint64(4 * numbers[0, row, k] + numbers[1, row, k])]


@kernel
def decide_rows(
    received: np.ndarray, over_time: np.ndarray, over_band: np.ndarray, strong: float, out: np.ndarray
) -> None:
    """4-QAM symbol numbers, after the decision on a user of amplitude `strong` in each part is taken away.

    The channel is over_time·over_band, with one row for as many consecutive rows of `received` as it takes.
    """
    (cascades, width), repeats, amplitude = over_band.shape, len(received) // len(over_time), np.float32(strong)
    band, gains = np.empty((cascades, 2, width), np.float32), np.empty((2, width), np.float32)
    for ray in range(cascades):
        for k in range(width):
            band[ray, 0, k], band[ray, 1, k] = over_band[ray, k].real, over_band[ray, k].imag
    for row in range(len(received)):
        if row % repeats == 0:
            gains.fill(0)
            for ray, turn in enumerate(over_time[row // repeats]):
                for k in range(width):
                    a, b = band[ray, 0, k], band[ray, 1, k]
                    c, d = gains[0, k] + turn.real * a - turn.imag * b, gains[1, k] + turn.real * b + turn.imag * a
                    gains[0, k], gains[1, k] = c, d
        samples, numbers = received[row], out[row]
        for k in range(width):
            # Matched filtering, with the thresholds scaled to suit, never divides by a channel that may be 0.
            y, a, b = samples[k], gains[0, k], gains[1, k]
            real, imag, step = y.real * a + y.imag * b, y.imag * a - y.real * b, amplitude * (a * a + b * b)
            low, high = real < (-step if real < 0 else step), imag < (-step if imag < 0 else step)
            numbers[k] = np.uint8(low) + np.uint8(2) * np.uint8(high)
