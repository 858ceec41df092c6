"""The link set-up: everything that the receiver knows before a subframe arrives."""

import math
from dataclasses import dataclass, fields
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits

SPEED_OF_LIGHT_MPS = 299_792_458.0

_MATRICES = {"precoder": "F", "combiner": "W", "pilot_symbols": "X", "ris_patterns": "Xi"}


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkSetup:
    """The paper's F, W, X and Ξ, and the time-frequency grid.

    The received tensor has the axes (symbol·N_s + stream, half slot, pilot, slot).
    Pilot i = 1..K sits on subcarrier i·`pilot_stride`; slots count from 1 as well.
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
    ris_radius_wavelengths: float = 20.0
    slot_period_s: float = 0.0  # 0 stands for the paper's N_b·N_st / scs_hz
    pilot_stride: int = 1

    def __post_init__(self) -> None:
        for name, symbol in _MATRICES.items():
            object.__setattr__(self, name, _frozen_matrix(getattr(self, name), symbol))
        for name in ("pilots", "slots", "subcarriers", "pilot_stride"):
            value = getattr(self, name)
            if not (math.isfinite(value) and value >= 1 and value == int(value)):
                raise InputError(f"{name}: expected a whole number of at least 1, got {value}")
            object.__setattr__(self, name, int(value))
        for name in ("carrier_hz", "scs_hz", "ris_radius_wavelengths", "slot_period_s"):
            value = float(getattr(self, name))
            if name == "slot_period_s" and value == 0:
                value = self.symbols * self.half_slots / self.scs_hz
            if not (math.isfinite(value) and value > 0):
                raise InputError(f"{name}: expected a finite number above 0, got {value}")
            object.__setattr__(self, name, value)
        self._check_shapes()

    def _check_shapes(self) -> None:
        if self.combiner.shape[1] != self.streams:
            raise InputError(f"W: expected {self.streams} columns (N_s, as F has), got shape {self.combiner.shape}")
        if self.pilot_symbols.shape[0] != self.streams:
            raise InputError(f"X: expected {self.streams} rows (N_s, as F has), got shape {self.pilot_symbols.shape}")
        if self.pilots * self.pilot_stride > self.subcarriers:
            raise InputError(
                f"subcarriers: {self.pilots} pilots at pilot_stride {self.pilot_stride} need "
                f"{self.pilots * self.pilot_stride} subcarriers, got {self.subcarriers}"
            )
        for what, size, limit in (
            ("F, W: antennas", max(len(self.precoder), len(self.combiner)), limits.MAX_ANTENNAS),
            ("F: streams", self.streams, limits.MAX_SHORT_AXIS_LENGTH),
            ("X: symbols", self.symbols, limits.MAX_SHORT_AXIS_LENGTH),
            ("Xi: half_slots", self.half_slots, limits.MAX_SHORT_AXIS_LENGTH),
            ("Xi: ris_cells", self.ris_cells, limits.MAX_AXIS_LENGTH),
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
        """The subcarrier number k of each pilot."""
        return np.arange(1, self.pilots + 1) * self.pilot_stride

    @property
    def subframe_period_s(self) -> float:
        """M aggregated slots."""
        return self.slots * self.slot_period_s

    @property
    def delay_limit_s(self) -> float:
        """Delays wrap at this value."""
        return 1 / (self.scs_hz * self.pilot_stride)

    @property
    def doppler_limit_hz(self) -> float:
        """Dopplers alias beyond plus or minus this value."""
        return 0.5 / self.slot_period_s

    def same_as(self, other: "LinkSetup") -> bool:
        """Whether every field is equal."""
        return self is other or all(np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))

    def aliasing_warnings(self, speed_kmh: float = 0.0, max_delay_s: float = 0.0) -> list[str]:
        """One sentence, with the limit, for each of the two that this set-up would alias."""
        found = []
        limit_kmh = self.doppler_limit_hz * SPEED_OF_LIGHT_MPS / self.carrier_hz * 3.6
        if speed_kmh > limit_kmh:
            found.append(
                f"Doppler aliases past {limit_kmh:.0f} km/h ({self.doppler_limit_hz:.0f} Hz), and the speed is "
                f"{speed_kmh:.0f} km/h: shorten slot_period_s"
            )
        if max_delay_s > self.delay_limit_s * (1 + 1e-9):
            found.append(
                f"delay aliases past {self.delay_limit_s * 1e9:.0f} ns, and delays reach {max_delay_s * 1e9:.0f} ns: "
                "lower pilot_stride or scs_hz"
            )
        return found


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


class LinkSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The dimensions from which a random link set-up is drawn. The defaults are the paper's."""

    bs_antennas: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS, description="N_BS")] = 32
    ms_antennas: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS, description="N_MS, at the vehicle")] = 32
    ris_cells: Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH, description="N_R, around the ring")] = 256
    ris_radius_wavelengths: Annotated[
        float, Meta(gt=0, le=limits.MAX_RIS_RADIUS_WAVELENGTHS, description="Radius of the ring")
    ] = 20.0
    streams: Annotated[int, Meta(ge=1, le=limits.MAX_SHORT_AXIS_LENGTH, description="N_s, beams at each end")] = 4
    symbols: Annotated[int, Meta(ge=1, le=limits.MAX_SHORT_AXIS_LENGTH, description="N_b, symbols a half slot")] = 7
    half_slots: Annotated[
        int, Meta(ge=1, le=limits.MAX_SHORT_AXIS_LENGTH, description="N_st, half slots (RIS patterns) a slot")
    ] = 8
    slots: Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH, description="M, aggregated slots a subframe")] = 8
    subcarriers: Annotated[int, Meta(ge=1, le=limits.MAX_SUBCARRIERS, description="N, in the whole band")] = 256
    pilots: Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH, description="K, pilot subcarriers")] = 32
    pilot_stride: Annotated[int, Meta(ge=1, description="Pilots sit on every n-th subcarrier")] = 1
    carrier_hz: Annotated[float, Meta(gt=0, description="Carrier frequency")] = 30e9
    scs_hz: Annotated[float, Meta(gt=0, description="Subcarrier spacing")] = 480e3
    slot_period_s: (
        Annotated[float, Meta(gt=0, description="From one aggregated slot to the next; unset, N_b·N_st / scs_hz")]
        | None
    ) = None
    power_share: Annotated[float, Meta(gt=0.5, lt=1, description="Power share of the first NOMA user")] = 0.8

    def draw(self, rng: np.random.Generator) -> LinkSetup:
        """Random-phase F, W (unit columns) and Ξ, and superposed 4-QAM pilots."""

        def phases(rows: int, columns: int) -> np.ndarray:
            return np.exp(2j * np.pi * rng.random((rows, columns)))

        if self.streams > min(self.bs_antennas, self.ms_antennas):
            raise InputError(f"streams: {self.streams} is more than bs_antennas or ms_antennas")
        return LinkSetup(
            precoder=phases(self.bs_antennas, self.streams) / math.sqrt(self.bs_antennas),
            combiner=phases(self.ms_antennas, self.streams) / math.sqrt(self.ms_antennas),
            pilot_symbols=superpose(rng.integers(0, 4, (2, self.streams, self.symbols)), self.power_share),
            ris_patterns=phases(self.ris_cells, self.half_slots),
            pilots=self.pilots,
            slots=self.slots,
            carrier_hz=self.carrier_hz,
            scs_hz=self.scs_hz,
            subcarriers=self.subcarriers,
            ris_radius_wavelengths=self.ris_radius_wavelengths,
            slot_period_s=self.slot_period_s or 0.0,
            pilot_stride=self.pilot_stride,
        )


# Bit 0 of a symbol's number is the sign of the real part, bit 1 of the imaginary part: a Gray map.
QAM4 = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / math.sqrt(2)


def superpose(symbol_numbers: np.ndarray, power_share: float) -> np.ndarray:
    """Power-domain NOMA at unit mean power; the first axis of `symbol_numbers` (0..3) is the user."""
    return math.sqrt(power_share) * QAM4[symbol_numbers[0]] + math.sqrt(1 - power_share) * QAM4[symbol_numbers[1]]
