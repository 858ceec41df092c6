"""The channel as it acts on samples: y = Wᵀ·H_k[m]·diag(ψ)·G_k·F·x + Wᵀn for every resource element."""

import math

import numpy as np

from risflow.errors import InputError
from risflow.kernels.path_responses import ring_cells
from risflow.kernels.propagate import beam_gains, grid_responses, pilot_energy, propagate
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.signal import noise_energy


def _parts(matrix: np.ndarray) -> np.ndarray:
    return np.array([matrix.T.real, matrix.T.imag], order="C")


class Air:
    """Passes subframes through packed paths, with the F, W and Ξ of one link set-up."""

    def __init__(self, link: LinkSetup, layout: Layout, seed: int) -> None:
        self.link, self.layout = link, layout
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        cells = ring_cells(link.ris_cells, link.ris_radius_wavelengths)
        self._beams = _parts(link.precoder), _parts(link.combiner), _parts(link.ris_patterns), cells
        self._pilot_grid = link.scs_hz, link.pilot_stride, link.pilots, link.slot_period_s, link.slots
        self._full_grid = link.scs_hz, 1, link.subcarriers, link.slot_period_s, link.slots
        # Wᵀ = RᵀQᵀ, and Qᵀ keeps white noise white, so N_s draws do the work of N_MS.
        triangle = np.linalg.qr(link.combiner).R
        self._colour = np.zeros((link.streams, link.streams), np.complex128)
        self._colour[:, : len(triangle)] = triangle.T
        self._noise_energy = noise_energy(link)
        self.shape = layout.shape(link)
        self._rows: np.ndarray | None = None

    def _responses(self, rows: np.ndarray) -> None:
        if rows is not self._rows:
            self._rows = rows
            self._gains, self._turns = beam_gains(rows, *self._beams), grid_responses(rows, *self._pilot_grid)

    def pilot_power(self, rows: np.ndarray) -> float:
        """The σ² per antenna at which the pilots' SNR is 0 dB; 0 if no signal arrives."""
        self._responses(rows)
        energy = pilot_energy(self._gains, self._turns, self.link.pilot_symbols)
        return max(energy, 0.0) / self._noise_energy

    def receive(
        self, symbols: np.ndarray, rows: np.ndarray, noise_variance: float, subframe: int, out: np.ndarray
    ) -> None:
        """Fill `out`, complex64 of `shape`, with the received subframe."""
        self._responses(rows)
        turns = grid_responses(rows, *self._full_grid) if self.layout.data else self._turns
        noise = self._colour, math.sqrt(noise_variance), self._key, subframe
        propagate(self._compact(symbols), self._gains, turns, *noise, out.view(np.float32))

    def _compact(self, symbols: np.ndarray) -> np.ndarray:
        if symbols.ndim != 5 or any(n not in (1, full) for n, full in zip(symbols.shape, self.shape, strict=True)):
            raise InputError(f"symbols: expected shape {self.shape}, or 1 along any axis, got {symbols.shape}")
        if 0 in symbols.strides:
            symbols = symbols[tuple(slice(None if stride else 1) for stride in symbols.strides)]
        if symbols.dtype == np.complex64 and symbols.flags.carray:
            return symbols
        return np.array(symbols, np.complex64, order="C")
