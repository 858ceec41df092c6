"""Decisions on two users' superposed 4-QAM. User 0, the far one, has the larger power share."""

import math

import numpy as np

from risflow.kernels.qam import decide_rows
from risflow.link.beams import SteeredChannel


def decide(received: np.ndarray, channel: SteeredChannel, user: int, power_share: float) -> np.ndarray:
    """One user's symbol numbers, (M, N_st, N_b, N − K) like `received`.

    User 1 first decides user 0's symbol and takes it away.
    """
    numbers, width = np.empty(received.shape, np.uint8), received.shape[-1]
    samples = np.require(received, None, ["C", "W"]).reshape(-1, width)
    *times, cascades = channel.over_time.shape
    over_time = channel.over_time.reshape(math.prod(times), cascades)
    strong = math.sqrt(power_share / 2) if user else 0.0
    decide_rows(samples, over_time, channel.over_band, strong, numbers.reshape(-1, width))
    return numbers


def bit_errors(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """How many bits differ in each OFDM symbol, which is the last axis of two arrays of symbol numbers."""
    wrong = np.bitwise_xor(sent, decided, order="C")
    words = wrong if wrong.itemsize * wrong.shape[-1] % 8 else wrong.view(np.uint64)  # eight at a time
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int32)
