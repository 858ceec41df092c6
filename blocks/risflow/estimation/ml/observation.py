"""Stage 1: the observation, Z = T·(Uᴴ·Y): projected over the symbols, and whitened across the streams.

Over the symbols each path from the BS lies along one vector, so a few vectors U keep all of the signal and little of
the data. The model is projected alike, so nothing is approximated. One more vector, the *reference*, lies at right
angles to all that the BS sends, and measures the noise.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.priors import COARSE_SHARE, FINE_STEP_RAD, NEAR_RAD
from risflow.estimation.search.tables import Tables
from risflow.kernels.direct import direct
from risflow.kernels.lanes import LANES
from risflow.kernels.ml import symbols
from risflow.kernels.ml.apertures import terminal_responses
from risflow.kernels.ml.departures import unit_vectors
from risflow.kernels.ml.directions import terminal_peaks, without_doppler
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH
from risflow.model.link import LinkSetup
from risflow.model.response import NO_RESPONSE, Response

# Within this range of root mean squares, float32 sums of squares neither overflow nor vanish.
_SAFE = (1e-12, 1e12)

_terminal_peaks = direct(terminal_peaks)
_project = direct(symbols.project)
_symbol_basis = direct(symbols.symbol_basis)


class Samples(NamedTuple):
    """`values`·`scale` has a mean square near 1, and is the input times `gain_scale`."""

    values: np.ndarray  # as kernels/ml/symbols.py describes; read-only
    scale: float
    gain_scale: float
    energy: float  # of the scaled values


def single_values(y: np.ndarray, link: LinkSetup) -> np.ndarray:
    """The `values` of a tensor as it is, whatever its scale. Ordinary complex64 input is not copied."""
    if y.dtype != np.complex64:
        with np.errstate(over="ignore", invalid="ignore"):
            y = y.astype(np.complex64)
    return symbols.as_rows(y, five_axes(link))


def as_samples(y: np.ndarray, link: LinkSetup) -> Samples:
    """`scale` is 0 for silence, and NaN if any value is not finite."""
    factor, energy = 1.0, symbols.total_energy(values := single_values(y, link))
    if not _SAFE[0] < math.sqrt(energy / y.size) < _SAFE[1]:
        parts = y.view(y.real.dtype)
        peak = float(np.abs(parts).max())
        if peak < 1e-300 or not math.isfinite(peak):
            return Samples(np.empty(0), 0 * peak, 0.0, 0.0)
        factor = math.ldexp(1.0, -math.frexp(peak)[1])
        values = symbols.as_rows((parts.astype(np.float64) * factor).astype(np.float32), five_axes(link))
        energy = symbols.total_energy(values)
    # A power of two scales without rounding, so the result does not depend on the input's exponent.
    scale = math.ldexp(1.0, -math.frexp(math.sqrt(energy / y.size))[1])
    return Samples(values, scale, scale * factor, energy * scale * scale)


class Nuisances(NamedTuple):
    """What has been taken out of the scaled samples `received`, (N_b, N_s, N_st, K, M). nuisance/ finds them."""

    received: np.ndarray
    holes: np.ndarray | None = None  # flat positions, outside the rows that the tables leave out
    direct_hz: np.ndarray | None = None  # the Dopplers of what does not pass the RIS
    phases_rad: np.ndarray | None = None  # common to each symbol, (N_b, N_st, M)
    phase_variance: float = 0.0  # of those, without what noise has made of it
    response: Response = NO_RESPONSE  # of the receiver


class Subframe:
    """One tensor and its link, from which any number of projections may be made."""

    def __init__(self, tables: Tables, samples: Samples, nuisances: Nuisances | None = None) -> None:
        self.tables, self.samples, self.nuisances = tables, samples, nuisances
        self._projected: Projected | None = None
        self._angles: dict[float, list[list[float]]] = {}

    @cached_property
    def tensor(self) -> np.ndarray:
        """The scaled samples, complex64 (N_b, N_s, N_st, K, M); not to be written to."""
        shape = five_axes(self.tables.link)
        values = self.samples.values.view(np.complex64)[..., : shape[3] * shape[4]]
        return (values if self.samples.scale == 1 else values * np.float32(self.samples.scale)).reshape(shape)

    @property
    def response(self) -> Response:
        """That of the receiver, as far as it has been taken out."""
        return NO_RESPONSE if self.nuisances is None else self.nuisances.response

    @property
    def kept_share(self) -> float:
        """Of the samples that are fitted, those that are no filled holes."""
        if self.nuisances is None or self.nuisances.holes is None:
            return 1.0
        return 1 - len(self.nuisances.holes) / (self.nuisances.received.size * self.tables.kept_share)

    def changed(self, tables: Tables, tensor: np.ndarray, nuisances: Nuisances | None) -> "Subframe":
        """With this scaled tensor for the samples."""
        values = symbols.as_rows(np.ascontiguousarray(tensor), tensor.shape)
        return Subframe(tables, Samples(values, 1.0, self.samples.gain_scale, symbols.total_energy(values)), nuisances)

    @cached_property
    def _strongest(self) -> np.ndarray:
        """The vector over the symbols with the most energy. With echoes it is a mixture, so then also the next."""
        tables, link = self.tables, self.tables.link
        count = 1 + (tables.space.settings.max_bs_paths > 1 and tables.bs_beams > 3)
        if count == 1 and tables.noise_shape is None:
            return unit_vectors(symbols.strongest_symbols(self.samples.values))
        rows = (tables.frame.whitener @ self.tensor.reshape(link.symbols, link.streams, -1)).reshape(link.symbols, -1)
        energies, vectors = np.linalg.eigh(rows @ rows.conj().T)
        above = (energies - energies[0])[::-1][:count]
        return vectors.T[::-1][:count][above >= COARSE_SHARE * above[0]].astype(complex)

    def bs_peaks(self, doppler_hz: float) -> list[list[float]]:
        """The angles at the BS that explain the strongest vector over the symbols, given the paths' mean Doppler:
        rows of (coordinate, share explained), best first."""
        tables, space = self.tables, self.tables.space
        if (turns := doppler_hz * space.symbol_s) not in self._angles:
            vector = without_doppler(self._strongest, doppler_hz, space.symbol_s)
            self._angles[turns] = _terminal_peaks(tables.model.bs, tables.bs_grid, space.middle_ratio, vector).tolist()
        return self._angles[turns]

    @cached_property
    def first_guesses(self) -> list[tuple[float, float]]:
        """The angle at the BS and the mean Doppler, as far as the symbols alone can tell. With an echo they show two
        angles, and either may be that of the first path; the stronger comes first."""
        space = self.tables.space
        low, high = space.bounds_of(VEHICLE_PATH, DOPPLER)
        count = math.ceil((high - low) * space.symbol_aperture / FINE_STEP_RAD) or 1
        dopplers_hz = [low + (high - low) * (n + 0.5) / count for n in range(count)]
        count = len(self._strongest)
        doppler_hz = max(dopplers_hz, key=lambda each: sum(share for _, share in self.bs_peaks(each)[:count]))
        angles = [angle for angle, _ in self.bs_peaks(doppler_hz)[:count]]
        if len(angles) > 1:
            sent = np.array([terminal_responses(self.tables.model.bs, angle, np.ones(1))[0, 0] for angle in angles])
            sent = unit_vectors(sent[:, : self.tables.link.symbols].copy())
            matched = without_doppler(sent, -doppler_hz, space.symbol_s).conj() @ self._strongest[0]
            angles = [angles[n] for n in np.argsort(-np.abs(matched))]
        return [(angle, doppler_hz) for angle in angles]

    def bs_angle_near(self, angle: float, doppler_hz: float) -> float:
        """The best of `bs_peaks`; with an echo, that of the two best which is nearer to `angle`."""
        angles = [each for each, _ in self.bs_peaks(doppler_hz)[: len(self._strongest)]]
        return min(angles, key=lambda each: abs(each - angle))

    def projected(self, bs_angles: list[float], doppler_hz: float) -> "Projected":
        """The projection for BS paths with these angles and this mean Doppler, or for some that are near enough."""
        space, last = self.tables.space, self._projected
        if last is not None and len(last.bs_angles) == len(bs_angles):
            gap = max(abs(a - b) for a, b in zip(bs_angles, last.bs_angles, strict=True))
            if (
                max(gap * space.bs.azimuth_aperture, abs(doppler_hz - last.doppler_hz) * space.symbol_aperture)
                < NEAR_RAD
            ):
                return last
        self._projected = Projected(self.tables, self.samples, bs_angles, doppler_hz)
        return self._projected


class Projected:
    """A tensor projected on the wide basis of some BS paths (kernels/ml/symbols.py)."""

    def __init__(self, tables: Tables, samples: Samples, bs_angles: list[float], doppler_hz: float) -> None:
        self.bs_angles, self.doppler_hz, self._channels, space = bs_angles, doppler_hz, tables.channels, tables.space
        turns = (doppler_hz or 1e-9) * space.symbol_s
        self.basis = basis = _symbol_basis(
            tables.model.bs, np.array(bs_angles), space.middle_ratio, turns, tables.pilot_symbols
        )
        self.reference = basis.vectors[-1]
        self.reference_is_clean = len(basis.vectors) > (basis.wide if tables.link.physical else basis.narrow)
        """With few symbols the reference holds signal too, and only bounds the noise."""
        self.projection = _project(
            samples.values, basis.vectors[: basis.wide], self.reference, samples.scale, tables.frame
        )
        self.energies: list[float] = self.projection.energies.tolist()

    def data(self, vectors: int) -> np.ndarray:
        """The reduced tensor of only so many vectors."""
        blocks, spare = divmod(vectors * self._channels, LANES)
        if not spare:
            return self.projection.data[:blocks]
        data = self.projection.data[: blocks + 1].copy()
        data[-1, ..., spare:LANES] = data[-1, ..., LANES + spare :] = 0
        return data
