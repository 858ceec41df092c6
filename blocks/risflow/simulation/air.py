"""The channel as it acts on samples: y = Wᵀ·H_k[m]·diag(ψ)·G_k·F·x + Wᵀn for every resource element."""

import copy
import math
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from risflow.errors import InputError
from risflow.kernels.beams import beam_weights
from risflow.kernels.direct import direct
from risflow.kernels.path_responses import Places
from risflow.kernels.propagate import Noise, pilot_energy, propagate
from risflow.kernels.rays import Hardware, Lattice, Rays, trace
from risflow.model.band import band_nodes
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.noma import pilot_grid
from risflow.model.signal import noise_energy

_MOST_PAIRED_RAYS = 16  # past this, the pilots' energy is quicker measured than summed over pairs of rays
_BAND_TOLERANCE = 3e-8  # half of single precision's rounding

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
    reach = max(
        link.bs_array.radius_wavelengths, link.ms_array.radius_wavelengths, 2 * link.ris_array.radius_wavelengths
    )
    ratios, weights = band_nodes(link, subcarriers, reach, _BAND_TOLERANCE)
    return Lattice(subcarriers * link.scs_hz, ratios, weights.astype(np.float32), *link.symbol_times())


@lru_cache(maxsize=16)
def _broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) == len(whole) and all(length in (1, full) for length, full in zip(shape, whole, strict=True))


def _hardware(
    places: Places, streams: int, precoder: np.ndarray, combiner: np.ndarray, patterns: np.ndarray
) -> Hardware:
    """From Fᵀ, Wᵀ and Ξᵀ, which may have fewer rows than there are streams, and one for all half slots."""
    norms = math.sqrt(precoder.shape[1]), math.sqrt(combiner.shape[1]), patterns.shape[1]
    scaled = (
        np.divide(*each, dtype=complex, order="C") for each in zip((precoder, combiner, patterns), norms, strict=True)
    )
    at_bs, at_vehicle, at_ris = map(beam_weights, scaled)
    return Hardware(places, at_bs, at_vehicle, at_ris, streams, used_streams=len(precoder), pattern_count=len(patterns))


class Air:
    """Passes subframes through packed paths, with the F, W and Ξ of one link set-up."""

    def __init__(self, link: LinkSetup, layout: Layout, seed: int) -> None:
        self.link, self.layout, self.shape, self._key = link, layout, layout.shape(link), noise_key(seed)
        self._hardware = _hardware(places_of(link), link.streams, link.precoder.T, link.combiner.T, link.ris_patterns.T)
        # Wᵀ = RᵀQᵀ, and Qᵀ keeps white noise white, so N_s draws do the work of N_MS.
        triangle = np.linalg.qr(link.combiner).R if link.streams > 1 else np.linalg.norm(link.combiner, axis=0)[None]
        self.colour = np.zeros((link.streams, link.streams), np.complex128)
        self.colour[:, : len(triangle)] = triangle.T
        self._noise_energy = noise_energy(link)
        self._training: Air | None = None  # of a steered one
        self._traced: tuple[np.ndarray, Rays] | None = None

    def steered(self, precoder: np.ndarray, combiner: np.ndarray, pattern: np.ndarray) -> Self:
        """For a steered subframe: these beams on the first stream, and one pattern in every half slot."""
        air, link, beams = copy.copy(self), self.link, (precoder, combiner, pattern)
        for name, beam in zip(("precoder", "combiner", "ris_patterns"), beams, strict=True):
            if beam.shape != getattr(link, name).shape[:1] or not np.isfinite(beam).all():
                raise InputError(f"steering: expected finite beams that fit the link, got {name} of shape {beam.shape}")
        precoder, combiner, pattern = self._as_built(*beams)
        air._hardware = _hardware(self._hardware.places, link.streams, precoder[None], combiner[None], pattern[None])
        air.colour, air._traced = np.array([[math.sqrt(np.vdot(combiner, combiner).real)]], complex), None
        air._training = self
        return air

    def _as_built(self, precoder: np.ndarray, combiner: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, ...]:
        return precoder, combiner, pattern

    @cached_property
    def _pilots(self) -> Lattice:
        return _lattice(self.link, self.link.pilot_subcarriers)

    @cached_property
    def _band(self) -> Lattice | None:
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
        noise = Noise(self.colour, math.sqrt(noise_variance), self._key, subframe)
        _propagate(self._compact(symbols), self.band_rays(rows), noise, out.view(np.float32))

    def _compact(self, symbols: np.ndarray) -> np.ndarray:
        if not _broadcasts(symbols.shape, self.shape):
            raise InputError(f"symbols: expected shape {self.shape}, or 1 along any axis, got {symbols.shape}")
        if 0 in symbols.strides:
            symbols = symbols[tuple(slice(None if stride else 1) for stride in symbols.strides)]
        if symbols.dtype == np.complex64 and symbols.flags.carray:
            return symbols
        return np.array(symbols, np.complex64, order="C")
