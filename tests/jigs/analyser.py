"""A network analyser's sweeps over a flat one-bit RIS in a room, from distances alone. Nothing here is risflow's."""

from typing import NamedTuple

import numpy as np

LIGHT_MPS = 299_792_458.0
FREQUENCIES_HZ = np.linspace(3.4e9, 3.6e9, 41)
PITCH_M = 0.043
HEIGHT_M = 1.3
PATTERNS = 12
FRONT_RAD = (-np.pi, 0.0)  # the panel stands in the x-z plane and faces -y
STATES = np.array([1.0, 0.9 * np.exp(1j * np.radians(165))])  # of a cell's two bits

_COLUMN, _ROW = np.divmod(np.arange(256), 16)
CELLS_M = PITCH_M * np.column_stack([_COLUMN - 7.5, 0 * _ROW, _ROW - 7.5])


class Place(NamedTuple):
    """Of an antenna, seen from the middle of the RIS and level with it."""

    azimuth_rad: float
    distance_m: float

    def distances_m(self, image=False):
        """To each cell, from the antenna or from its image in the floor."""
        x, y = self.distance_m * np.cos(self.azimuth_rad), self.distance_m * np.sin(self.azimuth_rad)
        return np.linalg.norm([x, y, -2 * HEIGHT_M * image] - CELLS_M, axis=1)


class Sweeps(NamedTuple):
    s21: np.ndarray  # (patterns, frequencies)
    bits: np.ndarray  # (patterns, cells)
    transmitter: Place
    receiver: Place


def steering_bits(transmitter, azimuths_rad):
    """One beam towards each azimuth."""
    lengths_m = [transmitter.distances_m() + Place(azimuth, 1e3).distances_m() for azimuth in azimuths_rad]
    return (np.cos(2 * np.pi * FREQUENCIES_HZ.mean() / LIGHT_MPS * np.array(lengths_m)) < 0).astype(int)


def measure(rng, *, steered, rough=False, snr_db=30.0):
    """Both ends 2 to 10 m away, cells 10° and 10% off, 4 m of cable, and a background as strong as the signal.

    A `rough` room adds an echo from the floor on each leg, a ripple of the antennas over the band, a second state
    whose phase drifts by ±25° over the band, and a background that changes by 3% from sweep to sweep.
    """
    transmitter, receiver = (Place(-np.pi / 2 + rng.uniform(-0.9, 0.9), rng.uniform(2, 10)) for _ in range(2))
    bits = rng.integers(0, 2, (PATTERNS, len(CELLS_M)))
    if steered:
        bits = steering_bits(transmitter, -np.pi / 2 + np.linspace(-0.96, 0.96, PATTERNS))
    cells = (1 + 0.1 * rng.standard_normal(len(CELLS_M))) * np.exp(1j * np.radians(10) * rng.normal(size=len(CELLS_M)))

    def waves(lengths_m):
        return np.exp(-2j * np.pi * np.outer(np.add(lengths_m, 2.0), FREQUENCIES_HZ) / LIGHT_MPS)

    def leg(place):
        lengths_m = place.distances_m(), place.distances_m(image=True)
        return sum(gain * waves(each) / each[:, None] for gain, each in zip((1, -0.4 * rough), lengths_m, strict=True))

    across = np.linspace(-1, 1, len(FREQUENCIES_HZ))
    states = STATES[bits, None] * np.exp(1j * np.radians(25) * rough * bits[..., None] * across)
    signal = np.einsum("pcf,c,cf->pf", states, cells, leg(transmitter) * leg(receiver))
    signal *= 1 + 0.15 * rough * waves([rng.uniform(0, 4)])
    background = rng.standard_normal((8, 2)) @ [1, 1j] @ waves(rng.uniform(2, 30, 8))
    power = np.mean(np.abs(signal) ** 2)
    background *= np.sqrt(power / np.mean(np.abs(background) ** 2))
    background = background * (1 + 0.03 * rough * rng.standard_normal((PATTERNS, 1)))
    noise = rng.standard_normal((*signal.shape, 2)) @ [1, 1j] * np.sqrt(power / 2 * 10 ** (-snr_db / 10))
    return Sweeps(signal + background + noise, bits, transmitter, receiver)


def still_room(frequencies_hz, patterns, *, side=8, seed=0, snr_db=30.0):
    """The keys of a laboratory's capture, and what any patterns (N_R, ·) would receive without noise.

    The transmitter is at −2 rad and 4 m, and the receiver at −0.9 rad and 7 m, so the delay is 36.7 ns.
    """
    rng, (column, row) = np.random.default_rng(seed), np.divmod(np.arange(side**2), side) - np.float64(side - 1) / 2
    cells_m = PITCH_M * np.column_stack([column, 0 * row, row])
    ends_m = [[length_m * np.cos(rad), length_m * np.sin(rad), 0] for rad, length_m in ((-2.0, 4), (-0.9, 7))]
    lengths_m = sum(np.linalg.norm(cells_m - end_m, axis=1) for end_m in ends_m)
    cells = np.exp(-2j * np.pi * np.outer(lengths_m, frequencies_hz) / LIGHT_MPS) / side * 1e-3

    def received(xi):
        return xi.T @ cells + 1e-3 * np.exp(-2j * np.pi * np.asarray(frequencies_hz) * 15e-9)

    y = received(xi := rng.choice([-1.0, 1.0], (side**2, patterns)))
    y += rng.standard_normal((*y.shape, 2)) @ [1, 1j] * 1e-3 * np.sqrt(10 ** (-snr_db / 10) / 2)
    return {"Y": y, "Xi": xi, "ris_positions_m": cells_m, "frequencies_hz": np.asarray(frequencies_hz)}, received
