"""The channel as it acts on samples: y = Wᵀ·H_k[m]·diag(ψ)·G_k·F·x + Wᵀn for every resource element."""

import math
from functools import cached_property, lru_cache

import numpy as np

from risflow.errors import InputError
from risflow.kernels.beams import beam_weights
from risflow.kernels.direct import direct
from risflow.kernels.path_responses import Places
from risflow.kernels.propagate import Noise, pilot_energy, propagate
from risflow.kernels.rays import Hardware, Lattice, Rays, trace
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.noma import pilot_grid
from risflow.model.signal import noise_energy

_MOST_PAIRED_RAYS = 16  # past this, the pilots' energy is quicker measured than summed over pairs of rays

_trace = direct(trace)
_propagate = direct(propagate)
_pilot_energy = direct(pilot_energy)


def places_of(link: LinkSetup) -> Places:
    """The arrays as the kernels of packed paths take them."""
    bs, vehicle, ris = (array.positions.T.copy() for array in (link.bs_array, link.ms_array, link.ris_array))
    return Places(bs, vehicle, ris, link.wavelength_m * link.physical)


@lru_cache(maxsize=16)
def noise_key(seed: int) -> np.uint64:
    """What `fill_noise` takes."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]


def _lattice(link: LinkSetup, subcarriers: np.ndarray) -> Lattice:
    ratios = link.frequency_ratios(subcarriers if link.physical else subcarriers[:1])
    return Lattice(subcarriers * link.scs_hz, ratios, *link.symbol_times())


@lru_cache(maxsize=16)
def _broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) == len(whole) and all(length in (1, full) for length, full in zip(shape, whole, strict=True))


class Air:
    """Passes subframes through packed paths, with the F, W and Ξ of one link set-up.

    A steered subframe's set-up differs from that of the `training` in these alone.
    """

    def __init__(self, link: LinkSetup, layout: Layout, seed: int, training: "Air | None" = None) -> None:
        self.link, self.layout, self.shape, self._training = link, layout, layout.shape(link), training
        self._key = noise_key(seed)
        # A steered subframe has one pattern, and uses one stream.
        patterns = link.ris_patterns[:, : 1 if (link.ris_patterns == link.ris_patterns[:, :1]).all() else None]
        used = int(np.flatnonzero(link.precoder.any(axis=0) | link.combiner.any(axis=0)).max(initial=0)) + 1
        norms = math.sqrt(len(link.precoder)), math.sqrt(len(link.combiner)), link.ris_cells
        beams = zip((link.precoder, link.combiner, patterns), norms, strict=True)
        precoder, combiner, weights = (beam_weights(np.ascontiguousarray(each.T / norm)) for each, norm in beams)
        places = training._hardware.places if training else places_of(link)
        self._hardware: Hardware = Hardware(
            places, precoder, combiner, weights, link.streams, used_streams=used, pattern_count=patterns.shape[1]
        )
        # Wᵀ = RᵀQᵀ, and Qᵀ keeps white noise white, so N_s draws do the work of N_MS.
        triangle = np.linalg.qr(link.combiner).R if used > 1 else np.linalg.norm(link.combiner, axis=0)[None]
        self.colour = np.zeros((link.streams, link.streams), np.complex128)
        self.colour[:, : len(triangle)] = triangle.T
        self._used_colour = self.colour[:used, :used].copy()
        self._noise_energy = noise_energy(link)
        self._traced: tuple[np.ndarray, Rays] | None = None

    @cached_property
    def _pilots(self) -> Lattice:
        return _lattice(self.link, self.link.pilot_subcarriers)

    @cached_property
    def _band(self) -> Lattice | None:
        if self._training is not None:
            return self._training._band
        return _lattice(self.link, np.arange(1, self.link.subcarriers + 1)) if self.layout.data else None

    @cached_property
    def _pilot_symbols(self) -> np.ndarray:
        return pilot_grid(self.link, Layout())

    def _on_pilots(self, rows: np.ndarray) -> Rays:
        if self._traced is None or rows is not self._traced[0]:
            self._traced = rows, _trace(rows, self._hardware, self._pilots)
        return self._traced[1]

    def band_rays(self, rows: np.ndarray) -> Rays:
        """The paths' factors on every subcarrier that travels: all N if the layout has data, else the pilots."""
        return self._on_pilots(rows) if self._band is None else _trace(rows, self._hardware, self._band)

    def pilot_power(self, rows: np.ndarray) -> float:
        """The σ² per antenna at which the pilots' SNR is 0 dB; 0 if no signal arrives."""
        rays = self._on_pilots(rows)
        if len(rows) <= _MOST_PAIRED_RAYS:
            return max(_pilot_energy(rays, self._pilot_symbols), 0.0) / self._noise_energy
        signal = np.empty(Layout().shape(self.link), np.complex64).view(np.float32)
        _propagate(self._pilot_symbols, rays, Noise(self.colour, 0.0, self._key, 0), signal)
        return float(np.square(signal, dtype=np.float64).sum()) / self._noise_energy

    def receive(
        self, symbols: np.ndarray, rows: np.ndarray, noise_variance: float, subframe: int, out: np.ndarray
    ) -> None:
        """Fill `out`, complex64 of `shape`, with the received subframe."""
        noise = Noise(self._used_colour, math.sqrt(noise_variance), self._key, subframe)
        _propagate(self._compact(symbols), self.band_rays(rows), noise, out.view(np.float32))

    def _compact(self, symbols: np.ndarray) -> np.ndarray:
        if not _broadcasts(symbols.shape, self.shape):
            raise InputError(f"symbols: expected shape {self.shape}, or 1 along any axis, got {symbols.shape}")
        if 0 in symbols.strides:
            symbols = symbols[tuple(slice(None if stride else 1) for stride in symbols.strides)]
        if symbols.dtype == np.complex64 and symbols.flags.carray:
            return symbols
        return np.array(symbols, np.complex64, order="C")
