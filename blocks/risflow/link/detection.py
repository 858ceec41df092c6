"""Decisions on two users' superposed 4-QAM. User 0, the far one, has the larger power share."""

import math

import numpy as np

from risflow.kernels.serving import decide_rows


def decide(received: np.ndarray, channel: np.ndarray, user: int, power_share: float) -> np.ndarray:
    """One user's symbol numbers, (M, N_st, N_b, N − K) like `received`, with `channel` from `steered_channel`.

    User 1 first decides user 0's symbol and takes it away.
    """
    numbers, width = np.empty(received.shape, np.uint8), received.shape[-1]
    samples, gains = (np.require(each, received.dtype, ["C", "W"]).reshape(-1, width) for each in (received, channel))
    decide_rows(samples, gains, math.sqrt(power_share / 2) if user else 0.0, numbers.reshape(-1, width))
    return numbers


def bit_errors(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """How many bits differ in each OFDM symbol, which is the last axis of two arrays of symbol numbers."""
    return np.bitwise_count(sent ^ decided).sum(axis=-1, dtype=np.int32)
