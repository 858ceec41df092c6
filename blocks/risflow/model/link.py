"""The link set-up: everything that the receiver knows before a subframe arrives."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.arrays import ElementArray, checked_positions, line_positions, ring_positions
from risflow.model.plausible import PAPER_RADIUS_WAVELENGTHS, doubt_carrier, doubt_grid, doubt_matrix, doubt_ring
from risflow.model.raster import checked_frequencies, typical_step_hz

SPEED_OF_LIGHT_MPS = 299_792_458.0

_MATRICES = {"precoder": "F", "combiner": "W", "pilot_symbols": "X", "ris_patterns": "Xi"}
# Each array's positions, and the matrix that has a row for each of its elements.
POSITIONS = {
    "ris_positions_wavelengths": "ris_patterns",
    "bs_positions_wavelengths": "precoder",
    "ms_positions_wavelengths": "combiner",
}


class Effects(NamedTuple):
    """What a physical link has and the paper's model lacks."""

    running_doppler: bool = True  # the phase runs on from symbol to symbol, and not only from slot to slot
    spherical_waves: bool = True  # at the RIS
    band: bool = True  # the arrays respond to each subcarrier at its own frequency


class SymbolTimes(NamedTuple):
    """The middle of symbol n of half slot t of slot m lies at the sum of these, which are (N_b,), (N_st,) and (M,)."""

    symbols_s: np.ndarray
    half_slots_s: np.ndarray
    slots_s: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkSetup:
    """The paper's F, W, X and Ξ, the arrays behind them, and the time-frequency grid.

    The received tensor has the axes (symbol·N_s + stream, half slot, pilot, slot).
    Pilot i = 1..K sits on subcarrier `pilot_offset` + i·`pilot_stride`; slots count from 1 as well.
    With `frequencies_hz` the pilots have those instead, in any order, and the subcarriers are a raster under them.
    Positions are (elements, 3) in wavelengths; unset, the RIS is a ring and the other two are half-wavelength lines.
    With `physical` = 1 the link has all `Effects`, and with 0 it follows the paper's model.
    """

    precoder: np.ndarray  # F, (N_BS, N_s)
    combiner: np.ndarray  # W, (N_MS, N_s); acts as Wᵀ
    pilot_symbols: np.ndarray  # X, (N_s, N_b)
    ris_patterns: np.ndarray  # Ξ, (N_R, N_st)
    pilots: int = 32  # K
    slots: int = 8  # M
    carrier_hz: float = 30e9
    scs_hz: float = 480e3
    subcarriers: int = 256  # N
    ris_radius_wavelengths: float = PAPER_RADIUS_WAVELENGTHS
    slot_period_s: float = 0.0  # 0 stands for the paper's N_b·N_st / scs_hz
    pilot_stride: int = 1
    pilot_offset: int = 0
    physical: int = 0
    ris_positions_wavelengths: np.ndarray | None = None
    bs_positions_wavelengths: np.ndarray | None = None
    ms_positions_wavelengths: np.ndarray | None = None
    cyclic_prefix_samples: tuple[int, ...] | None = None  # of each OFDM symbol from the start of a slot; it repeats
    relative: bool = False  # the receiver has its own clock: the paths' common delay, Doppler and gain are not known
    redraw_seed: int | None = None  # if set, F, W and Ξ are those of subframe 0, and `redrawn` gives any other's
    frequencies_hz: np.ndarray | None = None  # (K,), of pilots that do not rise in even steps
    phase_compensation_hz: float | None = None  # f₀ of TS 38.211 §5.4, by whose phase each raw symbol is turned back

    def __post_init__(self) -> None:
        for name, symbol in _MATRICES.items():
            object.__setattr__(self, name, _frozen_matrix(getattr(self, name), symbol))
        for name in ("pilots", "slots", "subcarriers", "pilot_stride"):
            object.__setattr__(self, name, _whole(name, getattr(self, name), 1))
        object.__setattr__(self, "pilot_offset", _whole("pilot_offset", self.pilot_offset, 1 - self.pilot_stride))
        if self.redraw_seed is not None:
            object.__setattr__(self, "redraw_seed", _whole("redraw_seed", self.redraw_seed, 0))
        if self.physical not in (0, 1):
            raise InputError(f"physical: expected 0 or 1, got {self.physical}")
        object.__setattr__(self, "physical", int(self.physical))
        if self.cyclic_prefix_samples is not None:
            prefixes = [_whole("cyclic_prefix_samples", n, 0) for n in np.ravel(self.cyclic_prefix_samples).tolist()]
            if not prefixes or max(prefixes) > self.subcarriers:
                raise InputError(f"cyclic_prefix_samples: expected one or more counts of at most {self.subcarriers}")
            object.__setattr__(self, "cyclic_prefix_samples", tuple(prefixes))
        for name in ("carrier_hz", "scs_hz", "ris_radius_wavelengths", "slot_period_s"):
            value = float(getattr(self, name))
            if name == "slot_period_s" and value == 0:
                value = self.symbols * self.half_slots / self.scs_hz
            if not (math.isfinite(value) and value > 0):
                raise InputError(f"{name}: expected a finite number above 0, got {value}")
            object.__setattr__(self, name, value)
        if self.phase_compensation_hz is not None:
            object.__setattr__(self, "phase_compensation_hz", _whole_kilohertz(self.phase_compensation_hz))
        self._check_shapes()
        for key, matrix in POSITIONS.items():
            if (given := getattr(self, key)) is not None:
                positions = checked_positions(given, key, len(getattr(self, matrix)), self.wavelength_m)
                object.__setattr__(self, key, positions)
        if self.frequencies_hz is not None:
            self._check_frequencies()
        self._check_units()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickled arrays are writable, and numba would compile a kernel again for those."""
        vars(self).update(state)
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _check_frequencies(self) -> None:
        object.__setattr__(self, "frequencies_hz", checked_frequencies(self.frequencies_hz, self.pilots))
        places = np.round(self.pilot_subcarriers)
        if self.pilot_stride != 1 or not self.pilot_offset < places.min() < places.max() <= self.subcarriers:
            raise InputError(
                "frequencies_hz: expected different frequencies within the subcarriers above pilot_offset, "
                "and a pilot_stride of 1"
            )

    def _check_units(self) -> None:
        if self.physical and self.carrier_hz <= self.subcarriers * self.scs_hz / 2:
            raise InputError(
                f"carrier_hz: around {self.carrier_hz:g} Hz, {self.subcarriers} subcarriers at scs_hz = "
                f"{self.scs_hz:g} would reach below 0 Hz; both are in Hz, and not in GHz, MHz or kHz"
            )
        doubt_carrier(self.carrier_hz)
        if self.frequencies_hz is None:
            slot_symbols = None if self.is_sweep else self.symbols * self.half_slots
            doubt_grid(self.carrier_hz, self.scs_hz, self.subcarriers, self.slot_period_s, slot_symbols)
        if self.ris_positions_wavelengths is None:
            doubt_ring(self.ris_radius_wavelengths, self.ris_cells, self.wavelength_m)
        for name, symbol in _MATRICES.items():
            doubt_matrix(symbol, getattr(self, name))

    def _check_shapes(self) -> None:
        if self.combiner.shape[1] != self.streams:
            raise InputError(f"W: expected {self.streams} columns (N_s, as F has), got shape {self.combiner.shape}")
        if self.pilot_symbols.shape[0] != self.streams:
            raise InputError(f"X: expected {self.streams} rows (N_s, as F has), got shape {self.pilot_symbols.shape}")
        last = self.pilot_offset + self.pilots * self.pilot_stride
        if last > self.subcarriers and self.frequencies_hz is None:
            offset = f" and pilot_offset {self.pilot_offset}" if self.pilot_offset else ""
            raise InputError(
                f"subcarriers: {self.pilots} pilots at pilot_stride {self.pilot_stride}{offset} need "
                f"{last} subcarriers, got {self.subcarriers}"
            )
        for what, size, limit in (
            ("F, W: antennas", max(len(self.precoder), len(self.combiner)), limits.MAX_ANTENNAS),
            ("F: streams", self.streams, limits.MAX_SHORT_AXIS_LENGTH),
            ("X: symbols", self.symbols, limits.MAX_SYMBOLS),
            ("Xi: half_slots", self.half_slots, limits.MAX_PATTERNS),
            ("Xi: ris_cells", self.ris_cells, limits.MAX_AXIS_LENGTH),
            ("Xi: elements", self.ris_patterns.size, limits.MAX_PATTERN_VALUES),
            ("pilots", self.pilots, limits.MAX_AXIS_LENGTH),
            ("slots", self.slots, limits.MAX_AXIS_LENGTH),
            ("subcarriers", self.subcarriers, limits.MAX_SUBCARRIERS),
            ("ris_radius_wavelengths", self.ris_radius_wavelengths, limits.MAX_RIS_RADIUS_WAVELENGTHS),
            ("Y: elements of one tensor", math.prod(self.tensor_shape), limits.MAX_TENSOR_ELEMENTS),
        ):
            if size > limit:
                raise InputError(f"{what}: {size} is past the limit of {limit}")

    @property
    def streams(self) -> int:
        """N_s."""
        return int(self.precoder.shape[1])

    @property
    def symbols(self) -> int:
        """N_b, the symbols of a half slot."""
        return int(self.pilot_symbols.shape[1])

    @property
    def half_slots(self) -> int:
        """N_st, the half slots of an aggregated slot."""
        return int(self.ris_patterns.shape[1])

    @property
    def ris_cells(self) -> int:
        """N_R."""
        return int(self.ris_patterns.shape[0])

    @property
    def tensor_shape(self) -> tuple[int, int, int, int]:
        """(N_s·N_b, N_st, K, M)."""
        return self.streams * self.symbols, self.half_slots, self.pilots, self.slots

    @property
    def pilot_subcarriers(self) -> np.ndarray:
        """The subcarrier number k of each pilot. With `frequencies_hz` it need not be whole."""
        if self.frequencies_hz is not None:
            return (self.frequencies_hz - self.carrier_hz) / self.scs_hz + self.subcarriers / 2
        return self.pilot_offset + np.arange(1, self.pilots + 1) * self.pilot_stride

    @property
    def pilot_frequencies_hz(self) -> np.ndarray:
        """The frequency of each pilot."""
        return self.carrier_hz + (self.pilot_subcarriers - self.subcarriers / 2) * self.scs_hz

    @property
    def is_sweep(self) -> bool:
        """Whether each pattern has one reading at each pilot, as from a network analyser."""
        return self.streams == self.symbols == self.slots == 1

    @property
    def wavelength_m(self) -> float:
        """At the carrier."""
        return SPEED_OF_LIGHT_MPS / self.carrier_hz

    @cached_property
    def ris_array(self) -> ElementArray:
        """The RIS's cells."""
        given = self.ris_positions_wavelengths
        positions = ring_positions(self.ris_cells, self.ris_radius_wavelengths) if given is None else given
        return ElementArray(positions, self.wavelength_m)

    @cached_property
    def bs_array(self) -> ElementArray:
        """The BS's antennas."""
        given = self.bs_positions_wavelengths
        return ElementArray(line_positions(len(self.precoder)) if given is None else given, self.wavelength_m)

    @cached_property
    def ms_array(self) -> ElementArray:
        """The vehicle's antennas."""
        given = self.ms_positions_wavelengths
        return ElementArray(line_positions(len(self.combiner)) if given is None else given, self.wavelength_m)

    @cached_property
    def ris_bits(self) -> int | None:
        """The fewest bits, up to 3, that give every phase of the patterns; None if they have more."""
        turns = self.ris_patterns[self.ris_patterns != 0]
        turns = turns / np.abs(turns) * (abs(turns[0]) / turns[0])
        return next((bits for bits in (1, 2, 3) if np.abs(turns**2**bits - 1).max() < 1e-4), None)

    @property
    def effects(self) -> Effects:
        """All of them on a physical link, and otherwise none."""
        return Effects() if self.physical else Effects(False, False, False)

    def frequency_ratios(self, subcarriers: np.ndarray, effects: Effects | None = None) -> np.ndarray:
        """f / f_c as the arrays see it on these subcarriers. The carrier sits on subcarrier N/2."""
        step = self.scs_hz / self.carrier_hz if (effects or self.effects).band else 0.0
        return 1 + (subcarriers - self.subcarriers / 2) * step

    def symbol_times(self, effects: Effects | None = None) -> SymbolTimes:
        """When each symbol is sent, as the Doppler sees it. The middle of slot m lies at m·T."""
        half_slot_s = self.slot_period_s / self.half_slots if (effects or self.effects).running_doppler else 0.0
        return SymbolTimes(
            (np.arange(self.symbols) - (self.symbols - 1) / 2) * half_slot_s / self.symbols,
            (np.arange(self.half_slots) - (self.half_slots - 1) / 2) * half_slot_s,
            np.arange(1, self.slots + 1) * self.slot_period_s,
        )

    @property
    def subframe_period_s(self) -> float:
        """M aggregated slots."""
        return self.slots * self.slot_period_s

    @property
    def delay_limit_s(self) -> float:
        """Delays wrap at this value; at uneven frequencies, most of the steps cannot tell longer ones."""
        if self.frequencies_hz is not None:
            return 1 / typical_step_hz(self.frequencies_hz)
        return 1 / (self.scs_hz * self.pilot_stride)

    @property
    def doppler_limit_hz(self) -> float:
        """Dopplers alias beyond plus or minus this value."""
        return 0.5 / self.slot_period_s

    def same_as(self, other: "LinkSetup") -> bool:
        """Whether every field is equal."""
        if self.ris_patterns.item(0) != other.ris_patterns.item(0):
            return False
        return self is other or all(np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))

    def aliasing_warnings(self, speed_kmh: float = 0.0, max_delay_s: float = 0.0) -> list[str]:
        """One sentence, with the limit, for each of the two that this set-up would alias."""
        found = []
        limit_kmh = self.doppler_limit_hz * SPEED_OF_LIGHT_MPS / self.carrier_hz * 3.6
        if speed_kmh > limit_kmh:
            found.append(
                f"Doppler aliases past {limit_kmh:.0f} km/h ({self.doppler_limit_hz:.0f} Hz), and the speed is "
                f"{speed_kmh:.0f} km/h: shorten slot_period_s" + ", or widen doppler_range_hz" * self.physical
            )
        if max_delay_s > self.delay_limit_s * (1 + 1e-9):
            found.append(
                f"delay aliases past {self.delay_limit_s * 1e9:.0f} ns, and delays reach {max_delay_s * 1e9:.0f} ns: "
                "lower pilot_stride or scs_hz"
            )
        return found


def quantised_phases(values: np.ndarray, bits: int | None) -> np.ndarray:
    """Unit phasors as a RIS of so many bits makes them; with None, as they are."""
    if bits is None:
        return values
    step_rad = 2 * np.pi / 2**bits
    return np.exp(1j * step_rad * np.round(np.angle(values) / step_rad))


def _whole(name: str, value: float, least: int) -> int:
    if not (isinstance(value, int | float | np.number) and math.isfinite(value) and least <= value == int(value)):
        raise InputError(f"{name}: expected a whole number of at least {least}, got {value}")
    return int(value)


def _whole_kilohertz(value_hz: float) -> float:
    """NR starts the phase anew each millisecond. Only at such a frequency need a receiver not know when."""
    if not (0 <= value_hz <= 1e13 and abs(math.remainder(value_hz, 1e3)) < 1e-2):
        raise InputError(f"phase_compensation_hz: expected a multiple of 1000 Hz, as NR's carriers are, got {value_hz}")
    return float(value_hz)


def _frozen_matrix(value: Any, symbol: str) -> np.ndarray:
    """A private read-only copy, so that tables made from a set-up cannot go stale."""
    try:
        matrix = np.array(value, dtype=np.complex128, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{symbol}: expected a numeric matrix") from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{symbol}: expected a matrix, got shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{symbol}: expected finite values, found NaN or infinity")
    if not matrix.any():
        raise InputError(f"{symbol}: all values are zero")
    matrix.flags.writeable = False
    return matrix
