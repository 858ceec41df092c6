"""The channel of a steered subframe from its own reference symbols, with no knowledge of the paths."""

import numpy as np

from risflow.link.beams import SteeredChannel
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.noma import dmrs_sequence

_LONGEST_WINDOW = 16  # more tones than beams let through; the work grows with its square
_MOST_GROWTH = 1e3  # of a tone over a subframe; one that is fitted to noise could else overflow


def dmrs_channel(link: LinkSetup, layout: Layout, received: np.ndarray) -> SteeredChannel:
    """From `received`, (M, N_st, N_b, N − K): a few tones in time, and their least-squares gains on each subcarrier."""
    symbols_s, half_slots_s, slots_s = link.symbol_times()
    times_s = (slots_s - slots_s.mean())[:, None, None] + half_slots_s[:, None] + symbols_s
    # In the paper's model a slot stands still, so its reference symbols are averaged.
    instants_s = np.unique(times_s.ravel()[layout.dmrs_symbols])
    width = received.shape[-1]
    seen = np.nan_to_num(received.reshape(-1, width)[layout.dmrs_symbols], posinf=0, neginf=0) / dmrs_sequence(width)
    seen = seen.reshape(len(instants_s), -1, width).mean(axis=1)
    exponents = _exponents(seen) / (instants_s[1] - instants_s[0]) if len(seen) > 1 else np.zeros(1)
    over_band = np.linalg.lstsq(np.exp(instants_s[:, None] * exponents), seen)[0]
    over_time = np.exp(times_s[..., None] * exponents)
    return SteeredChannel(np.ascontiguousarray(over_time, np.complex64), np.ascontiguousarray(over_band, np.complex64))


def _exponents(seen: np.ndarray) -> np.ndarray:
    """From row to row, of each tone that the columns share: ESPRIT, with the count of the shortest description.

    A tone may swell or fade, as a path and its bounce off the ground do, whose Dopplers are too close to part.
    """
    length = min(len(seen) // 2 + 1, _LONGEST_WINDOW)
    windows = np.lib.stride_tricks.sliding_window_view(seen, length, axis=0).reshape(-1, length)
    powers, vectors = np.linalg.eigh(windows.T @ windows.conj())
    powers = np.maximum(powers, powers[-1] * np.finfo(np.float32).eps ** 1.5 + np.finfo(float).tiny)  # above rounding
    # Windows overlap, so only those that would fit side by side count as independent.
    draws, noises = seen.size / length, np.arange(1, length)
    unevenness = noises * np.log(np.cumsum(powers[:-1]) / noises) - np.cumsum(np.log(powers[:-1]))
    tones = vectors[:, np.argmin(draws * unevenness + (length**2 - noises**2) * np.log(draws) / 2) + 1 :]
    steps = np.linalg.eigvals(np.linalg.lstsq(tones[:-1], tones[1:])[0])
    most = _MOST_GROWTH ** (1 / len(seen))
    return np.log(np.abs(steps).clip(1 / most, most)) + 1j * np.angle(steps)
