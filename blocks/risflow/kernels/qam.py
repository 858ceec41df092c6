"""Two users' superposed 4-QAM: sending it, and deciding on it. model/noma.py has the map."""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def superpose_rows(
    far: np.ndarray, near: np.ndarray, strong: float, weak: float, first: int, end: int, out: np.ndarray, at: int
) -> None:
    """Columns `first` to `end` of both users' symbol numbers into the first stream of `out`, from subcarrier `at` on.

    `out` is float32 (rows, streams, 2·subcarriers). `strong` and `weak` are the users' amplitudes in each part.
    """
    a, b, one, two = np.float32(strong), np.float32(weak), np.uint8(1), np.uint8(2)
    for row in range(len(out)):
        of_far, of_near, parts = far[row, first:end], near[row, first:end], out[row, 0, 2 * at :]
        for k in range(len(of_far)):
            parts[2 * k] = (-a if of_far[k] & one else a) + (-b if of_near[k] & one else b)
            parts[2 * k + 1] = (-a if of_far[k] & two else a) + (-b if of_near[k] & two else b)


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
