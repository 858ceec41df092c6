"""Two-user power-domain NOMA with 4-QAM. User 0, the far one, has the larger power share."""

import math

import numpy as np

from risflow.model.frame import Layout, data_subcarriers
from risflow.model.link import LinkSetup, superpose


def pilot_grid(link: LinkSetup, layout: Layout) -> np.ndarray:
    """A subframe without data, (1, 1, N_b, N_s, 1 or N): pilots are the same in every half slot and on every pilot."""
    pilots = np.array(link.pilot_symbols.T[None, None, :, :, None], np.complex64, order="C")
    return pilots * np.isin(np.arange(1, link.subcarriers + 1), link.pilot_subcarriers) if layout.data else pilots


def draw_symbol_numbers(link: LinkSetup, rng: np.random.Generator) -> np.ndarray:
    """Both users' data for one subframe, (2, M, N_st, N_b, N − K)."""
    return rng.integers(0, 4, (2, link.slots, link.half_slots, link.symbols, link.subcarriers - link.pilots), np.uint8)


def place_data(link: LinkSetup, layout: Layout, numbers: np.ndarray, grid: np.ndarray) -> None:
    """Write the data into a subframe. The link has rank one, so they take the first stream alone."""
    constellation = layout.data_amplitude * superpose(np.indices((4, 4)), layout.power_share)
    grid[..., 0, data_subcarriers(link) - 1] = constellation.astype(np.complex64).take(4 * numbers[0] + numbers[1])


def decide(received: np.ndarray, channel: np.ndarray, user: int, power_share: float) -> np.ndarray:
    """One user's symbol numbers, (M, N_st, N_b, N − K) like `received`; `channel` is (M, N − K).

    User 1 first decides user 0's symbol and takes it away.
    """
    channel = channel.astype(received.dtype)[:, None, None]
    # Matched filtering, with the thresholds scaled to suit, never divides by a channel that may be 0.
    matched = received * channel.conj()
    parts = [matched.real, matched.imag]
    if user:
        strong = math.sqrt(power_share / 2) * np.abs(channel) ** 2
        parts = [part - np.copysign(strong, part) for part in parts]
    return np.signbit(parts[0]).astype(np.uint8) | np.signbit(parts[1]).astype(np.uint8) << 1


def bit_errors(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """How many bits differ in each OFDM symbol, which is the last axis of two arrays of symbol numbers."""
    return np.bitwise_count(sent ^ decided).sum(axis=-1)
