"""Steady tones, such as a radio's own spurs, are found in the spectrum and subtracted."""

import math

import numpy as np
import scipy.fft

from risflow.model.timeline import Timeline
from risflow.sync.history import Excerpt
from risflow.sync.ramps import best_ramp, lag_sums

_MOST_TONES = 8
_BLOCKS = 32
# A steady pilot is a line too. Rayleigh fading lifts one in 2**8 so many times above their median.
_ABOVE_PILOTS = 8.0


def without_tones(timeline: Timeline, excerpt: Excerpt) -> tuple[Excerpt, list[float]]:
    """The samples without the lines that no pilot can be, and the frequencies of those in Hz, the strongest first."""
    found_hz: list[float] = []
    while excerpt.peak and len(found_hz) < _MOST_TONES:
        present = np.ones(len(excerpt.values), np.float32) if excerpt.absent is None else ~excerpt.absent
        values = (excerpt.values - excerpt.dc).T * present / np.float32(excerpt.peak)
        if (turns := _strongest_line(timeline, values)) is None:
            break
        wave = (np.exp(2j * np.pi * turns * np.arange(len(present))) * present).astype(np.complex64)
        sizes = values @ wave.conj() * np.float32(excerpt.peak / present.sum())
        dc = excerpt.dc - sizes * (wave.sum() / np.float32(present.sum())) * excerpt.dc.any()
        excerpt = excerpt._replace(values=excerpt.values - np.outer(wave, sizes), dc=dc)
        found_hz.append(turns * timeline.rate_hz)
    return excerpt, found_hz


def _strongest_line(timeline: Timeline, values: np.ndarray) -> float | None:
    """In turns a sample, of (channels, samples)."""
    size, count = timeline.size, values.shape[1]
    length = size * scipy.fft.next_fast_len(-(-count // size))
    power = (np.abs(scipy.fft.fft(values, length)) ** 2).sum(axis=0)
    pilot = np.sort(power.reshape(size, -1).sum(axis=1))[-max(timeline.link.pilots // 2, 2)]
    at = int(power.argmax())
    if power.take([at - 1, at, at + 1], mode="wrap").sum() <= _ABOVE_PILOTS * pilot or count < _BLOCKS:
        return None
    turns, block = math.remainder(at / length, 1), count // _BLOCKS
    slow = values[:, : block * _BLOCKS] * np.exp(-2j * np.pi * turns * np.arange(block * _BLOCKS))
    sums = slow.reshape(len(values), _BLOCKS, block).sum(axis=2)
    return turns + best_ramp(block * np.arange(_BLOCKS), lag_sums(sums.T @ sums.conj()), -1 / length, 1 / length).turns
