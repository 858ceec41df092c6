"""Decisions on two users' superposed 4-QAM. User 0, the far one, has the larger power share."""

import math

import numpy as np


def decide(received: np.ndarray, channel: np.ndarray, user: int, power_share: float) -> np.ndarray:
    """One user's symbol numbers, (M, N_st, N_b, N − K) like `received`, to which `channel` broadcasts.

    User 1 first decides user 0's symbol and takes it away.
    """
    channel = channel.astype(received.dtype, copy=False)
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
