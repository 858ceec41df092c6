"""Two-user power-domain NOMA with 4-QAM. User 0, the far one, has the larger power share."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.model.frame import Layout, data_subcarriers
from risflow.model.link import LinkSetup

# Bit 0 of a symbol's number is the sign of the real part, bit 1 of the imaginary part: a Gray map.
QAM4 = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / math.sqrt(2)


class Run(NamedTuple):
    """Neighbouring data subcarriers, among all subcarriers and among those with data."""

    of_grid: slice
    of_data: slice


@lru_cache(maxsize=4)
def data_runs(link: LinkSetup) -> list[Run]:
    """The stretches of data between the pilots. Slices copy several times as fast as a list of indices does."""
    places = data_subcarriers(link) - 1
    ends = [0, *(np.flatnonzero(np.diff(places) > 1) + 1), len(places)]
    return [Run(slice(places[a], places[b - 1] + 1), slice(a, b)) for a, b in itertools.pairwise(ends)]


def superpose(symbol_numbers: np.ndarray, power_share: float) -> np.ndarray:
    """Power-domain NOMA at unit mean power; the first axis of `symbol_numbers` (0..3) is the user."""
    return math.sqrt(power_share) * QAM4[symbol_numbers[0]] + math.sqrt(1 - power_share) * QAM4[symbol_numbers[1]]


def dmrs_sequence(length: int) -> np.ndarray:
    """What a reference symbol holds on the data subcarriers: a Zadoff-Chu sequence, which has the data's power."""
    places = np.arange(length)
    return np.exp(-1j * np.pi * places * (places + length % 2) / length)


def pilot_grid(link: LinkSetup, layout: Layout) -> np.ndarray:
    """A subframe without data, (1, 1, N_b, N_s, 1 or N): pilots are the same in every half slot and on every pilot."""
    pilots = np.array(link.pilot_symbols.T[None, None, :, :, None], np.complex64, order="C")
    return pilots * np.isin(np.arange(1, link.subcarriers + 1), link.pilot_subcarriers) if layout.data else pilots


def draw_symbol_numbers(link: LinkSetup, rng: np.random.Generator) -> np.ndarray:
    """Both users' data for one subframe, (2, M, N_st, N_b, N − K)."""
    shape = 2, link.slots, link.half_slots, link.symbols, link.subcarriers - link.pilots
    words = rng.bit_generator.random_raw(math.ceil((count := math.prod(shape)) / 8))  # ten times as fast as `integers`
    return (words.view(np.uint8)[:count] & 3).reshape(shape)


def take_data(link: LinkSetup, grid: np.ndarray, out: np.ndarray) -> None:
    """Copy what lies on the data subcarriers, which are among the last axis of `grid`."""
    np.concatenate([grid[..., run.of_grid] for run in data_runs(link)], axis=-1, out=out)
