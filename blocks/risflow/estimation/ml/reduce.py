"""Stage 1: reduce the tensor. Over the symbols, each path from the BS lies along one vector, so projecting on a few
vectors keeps all of the signal and little of the data. One more, at right angles to all that the BS sends, measures the
noise. The model is projected alike, so nothing is approximated."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risflow.estimation.holes import NO_ROWS, five_axes, whole_rows
from risflow.estimation.ml.effort import Effort
from risflow.estimation.ml.nuisances import Nuisances
from risflow.estimation.ml.tables import Tables
from risflow.kernels.direct import direct
from risflow.kernels.lanes import LANES, PACK
from risflow.kernels.ml import symbols
from risflow.kernels.ml.apertures import end_responses
from risflow.kernels.ml.departures import unit_vectors
from risflow.kernels.ml.directions import end_peaks, without_doppler
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH
from risflow.model.link import LinkSetup

# Within this range of root mean squares, float32 sums of squares neither overflow nor vanish.
_SAFE = (1e-12, 1e12)
_SYMBOL_RAMP_STEP_RAD = 0.25
_ECHO_SHARE = 0.015  # of the strongest vector; the paths' Dopplers alone make a weaker second one
_JAMMED = 3.0  # times the noise of the other pilots
_LEAST_JAMMED_SHARE = 1e-4  # of a pilot's signal, a trace of which reaches the reference
# In radians of phase over the BS's array, and over the symbols: a wide projection still holds paths this far off.
_NEAR_ANGLE_RAD, _NEAR_RAMP_RAD = 0.05, 0.07

_end_peaks = direct(end_peaks)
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
    return _as_rows(y, link)


def as_samples(y: np.ndarray, link: LinkSetup) -> Samples:
    """`scale` is 0 for silence, and NaN if any value is not finite."""
    factor, energy = 1.0, symbols.total_energy(values := single_values(y, link))
    if not _SAFE[0] < math.sqrt(energy / y.size) < _SAFE[1]:
        parts = y.view(y.real.dtype)
        peak = float(np.abs(parts).max())
        if peak < 1e-300 or not math.isfinite(peak):
            return Samples(np.empty(0), 0 * peak, 0.0, 0.0)
        factor = math.ldexp(1.0, -math.frexp(peak)[1])
        energy = symbols.total_energy(values := _as_rows((parts.astype(np.float64) * factor).astype(np.float32), link))
    # A power of two scales without rounding, so the result does not depend on the input's exponent.
    scale = math.ldexp(1.0, -math.frexp(math.sqrt(energy / y.size))[1])
    return Samples(values, scale, scale * factor, energy * scale * scale)


def _as_rows(single: np.ndarray, link: LinkSetup) -> np.ndarray:
    values = single.view(np.float32).reshape(link.symbols, link.streams * link.half_slots, -1)
    if spare := -values.shape[2] % PACK:
        values = np.pad(values, ((0, 0), (0, 0), (0, spare)))
    values.setflags(write=False)  # numba would compile again for the other kind
    return values


class Subframe:
    """One tensor and its link, from which any number of projections may be made."""

    def __init__(
        self, tables: Tables, samples: Samples, nuisances: Nuisances | None = None, effort: Effort | None = None
    ) -> None:
        self.tables, self.samples, self.nuisances_if_any = tables, samples, nuisances
        self.effort = effort or Effort(tables.space)
        self._reduced: Reduced | None = None
        self._angles: dict[float, list[list[float]]] = {}

    @cached_property
    def tensor(self) -> np.ndarray:
        """The scaled samples, complex64 (N_b, N_s, N_st, K, M); not to be written to."""
        shape = five_axes(self.tables.link)
        values = self.samples.values.view(np.complex64)[..., : shape[3] * shape[4]]
        return (values if self.samples.scale == 1 else values * np.float32(self.samples.scale)).reshape(shape)

    @property
    def nuisances(self) -> Nuisances:
        """Those of these samples, or of the ones that these were cleaned from."""
        self.nuisances_if_any = self.nuisances_if_any or Nuisances(self.tables, self.tensor, None)
        return self.nuisances_if_any

    @property
    def kept_share(self) -> float:
        """Of the samples that are fitted, those that are no filled holes."""
        return 1.0 if self.nuisances_if_any is None else self.nuisances_if_any.kept_share

    def changed(self, tables: Tables, tensor: np.ndarray, nuisances: Nuisances | None) -> "Subframe":
        """With this scaled tensor for the samples."""
        values = _as_rows(np.ascontiguousarray(tensor), tables.link)
        samples = Samples(values, 1.0, self.samples.gain_scale, symbols.total_energy(values))
        self.effort.spent += 3 * self.effort.costs.tensor
        return Subframe(tables, samples, nuisances, self.effort)

    def cleaned(self, model: np.ndarray | None, noise: float) -> "Subframe":
        """Without the nuisances, given the paths' `model_tensor` if there is one yet."""
        return self.changed(self.tables, self.nuisances.cleaned(model, noise * self.tables.noise_gain), self.nuisances)

    def jammed_pilots(self) -> tuple[int, ...]:
        """Those on which the noise reference holds far more than on the others."""
        end, doppler_hz = self.first_guesses[0]
        reduced, tables = self.reduced([end], doppler_hz), self.tables
        energies, values = reduced.projection.reference_by_pilot, tables.size / tables.live_pilots
        mean = reduced.projection.reference_energy / tables.live_pilots
        if tables.live_symbols < 2 or tables.live_pilots < 4 or max(energies.tolist()) < 2 * mean:
            return ()
        usual = float(np.median(energies[energies > 0])) if energies.any() else 0.0
        level = max(
            _JAMMED * (1 + 4 / math.sqrt(values)) * usual,
            _LEAST_JAMMED_SHARE * reduced.energies[0] / tables.live_pilots,
        )
        jammed = np.flatnonzero(energies > level)
        return tuple(jammed.tolist()) if len(jammed) <= tables.live_pilots // 4 else ()

    @cached_property
    def _symbol_gram(self) -> np.ndarray:
        rows = self.tensor.reshape(self.tables.link.symbols, -1)
        return rows @ rows.conj().T

    @cached_property
    def _strongest(self) -> np.ndarray:
        """The vector over the symbols with the most energy. With echoes it is a mixture, so then also the next."""
        tables = self.tables
        if tables.space.settings.max_bs_paths > 1 and min(tables.link.streams, tables.live_symbols) > 3:
            energies, vectors = np.linalg.eigh(self._symbol_gram)
            above = energies - energies[0]
            return vectors.T[:-3:-1][above[:-3:-1] >= _ECHO_SHARE * above[-1]].astype(complex)
        # A part of the tensor would weigh the paths' Dopplers in its own way.
        return unit_vectors(symbols.strongest_symbols(self.samples.values, not self.tables.link.physical))

    def bs_angles(self, doppler_hz: float) -> list[list[float]]:
        """The angles at the BS that explain the strongest vector over the symbols, given the paths' mean Doppler:
        rows of (coordinate, share explained), best first."""
        tables, space = self.tables, self.tables.space
        if (turns := doppler_hz * space.symbol_s) not in self._angles:
            vector = without_doppler(self._strongest, doppler_hz, space.symbol_s)
            self._angles[turns] = _end_peaks(tables.model.bs, tables.bs_grid, space.middle_ratio, vector).tolist()
        return self._angles[turns]

    @cached_property
    def first_guesses(self) -> list[tuple[float, float]]:
        """The angle at the BS and the mean Doppler, as far as the symbols alone can tell. With an echo they show two
        angles, and either may be that of the first path; the stronger comes first."""
        space = self.tables.space
        low, high = space.bounds_of(VEHICLE_PATH, DOPPLER)
        count = math.ceil((high - low) * space.symbol_aperture / _SYMBOL_RAMP_STEP_RAD) or 1
        dopplers_hz = [low + (high - low) * (n + 0.5) / count for n in range(count)]
        count = len(self._strongest)
        doppler_hz = max(dopplers_hz, key=lambda each: sum(share for _, share in self.bs_angles(each)[:count]))
        ends = [end for end, _ in self.bs_angles(doppler_hz)[:count]]
        if len(ends) > 1:
            sent = np.array([end_responses(self.tables.model.bs, end, np.ones(1))[0, 0] for end in ends])
            sent = without_doppler(
                unit_vectors(sent[:, : self.tables.link.symbols].copy()), -doppler_hz, space.symbol_s
            )
            ends = [ends[n] for n in np.argsort(-np.abs(sent.conj() @ self._strongest[0]))]
        return [(end, doppler_hz) for end in ends]

    def bs_angle_near(self, end: float, doppler_hz: float) -> float:
        """The best of `bs_angles`; with an echo, that of the two best which is nearer to `end`."""
        ends = [each for each, _ in self.bs_angles(doppler_hz)[: len(self._strongest)]]
        return min(ends, key=lambda each: abs(each - end))

    def reduced(self, ends: list[float], doppler_hz: float) -> "Reduced":
        """The projection for BS paths with these angles and this mean Doppler, or for some that are near enough."""
        space, last = self.tables.space, self._reduced
        if last is not None and len(last.ends) == len(ends):
            near = (
                max(abs(a - b) for a, b in zip(ends, last.ends, strict=True)) * space.bs.azimuth_aperture
                < _NEAR_ANGLE_RAD
            )
            if near and abs(doppler_hz - last.doppler_hz) * space.symbol_aperture < _NEAR_RAMP_RAD:
                return last
        self.effort.spent += self.effort.costs.tensor * len(ends)
        self._reduced = Reduced(self.tables, self.samples, ends, doppler_hz)
        return self._reduced


def prepared(tables: Tables, samples: Samples, missing: np.ndarray | None) -> Subframe:
    """The subframe as a search takes it: missing and jammed rows left out, and what needs no paths cleaned away."""
    link, rows = tables.link, NO_ROWS if missing is None else whole_rows(missing, tables.link)
    subframe = Subframe(tables.without(rows), samples)
    if jammed := subframe.jammed_pilots():
        rows = rows._replace(pilots=tuple(sorted({*rows.pilots, *jammed})))
        tensor = subframe.tensor.copy()
        tensor[..., jammed, :] = 0
        subframe = subframe.changed(tables.without(rows), tensor, None)
    holes = None if missing is None else missing & ~rows.mask(link)
    if (holes is None or not holes.any()) and not tables.space.settings.direct_paths:
        return subframe
    tables, tensor = subframe.tables, subframe.tensor.copy()
    if tables.without_background:
        tensor[:, :, tables.live_patterns] -= tensor[:, :, tables.live_patterns].mean(axis=2, keepdims=True)
    subframe = subframe.changed(
        tables, tensor, Nuisances(tables, tensor, holes if holes is not None and holes.any() else None)
    )
    if subframe.nuisances.direct is None:
        return subframe
    end, doppler_hz = subframe.first_guesses[0]
    return subframe.cleaned(None, subframe.reduced([end], doppler_hz).projection.reference_energy / tables.size)


class Reduced:
    """A tensor projected on the wide basis of some BS paths (kernels/ml/symbols.py)."""

    def __init__(self, tables: Tables, samples: Samples, ends: list[float], doppler_hz: float) -> None:
        self.ends, self.doppler_hz, self._channels, space = ends, doppler_hz, tables.channels, tables.space
        turns = (doppler_hz or 1e-9) * space.symbol_s
        self.basis = basis = _symbol_basis(
            tables.model.bs, np.array(ends), space.middle_ratio, turns, tables.pilot_symbols
        )
        self.reference = basis.vectors[-1]
        # With few symbols the reference holds signal too, and the residual has to serve once it is lower.
        self.reference_is_clean = len(basis.vectors) > (basis.wide if tables.link.physical else basis.narrow)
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
