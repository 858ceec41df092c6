"""The dimensions of a link, from which its beams, pilots and patterns are drawn."""

import math
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.arrays import Shape
from risflow.model.link import LinkSetup, quantised_phases
from risflow.model.noma import superpose

Positions = Shape | tuple[tuple[float, float, float], ...] | None
Training = Literal["random", "dft", "hadamard"]
_POSITIONS = "[x, y, z] of each element, or a table such as { shape = 'panel', columns = 16, rows = 16 }"
# The dimensions that each array's positions take the place of; the first is its count.
_REPLACED = {
    "ris_positions_wavelengths": ("ris_cells", "ris_radius_wavelengths"),
    "bs_positions_wavelengths": ("bs_antennas",),
    "ms_positions_wavelengths": ("ms_antennas",),
}


class LinkSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The dimensions from which a random link set-up is drawn. The defaults are the paper's."""

    bs_antennas: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS, description="N_BS")] = 32
    ms_antennas: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS, description="N_MS, at the vehicle")] = 32
    ris_cells: Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH, description="N_R, cells around the ring")] = 256
    ris_radius_wavelengths: Annotated[
        float, Meta(gt=0, le=limits.MAX_RIS_RADIUS_WAVELENGTHS, description="Radius of the ring")
    ] = 20.0
    streams: Annotated[int, Meta(ge=1, le=limits.MAX_SHORT_AXIS_LENGTH, description="N_s, beams at each end")] = 4
    symbols: Annotated[int, Meta(ge=1, le=limits.MAX_SYMBOLS, description="N_b, symbols a half slot")] = 7
    half_slots: Annotated[
        int, Meta(ge=1, le=limits.MAX_PATTERNS, description="N_st, half slots (RIS patterns) a slot")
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
    physical: Annotated[
        Literal[0, 1] | bool,
        Meta(description="1: Doppler runs from symbol to symbol, waves are spherical, responses vary over the band"),
    ] = 0
    pilot_offset: Annotated[int, Meta(description="Pilot i = 1..K sits on subcarrier this + i·pilot_stride")] = 0
    ris_positions_wavelengths: Annotated[Positions, Meta(description=f"In place of the ring: {_POSITIONS}")] = None
    bs_positions_wavelengths: Annotated[Positions, Meta(description="The same, in place of the BS's line")] = None
    ms_positions_wavelengths: Annotated[Positions, Meta(description="The same, in place of the vehicle's line")] = None
    ris_bits: Annotated[
        Annotated[int, Meta(ge=1, le=3)] | None, Meta(description="Bits of a RIS cell's phase; unset, any phase")
    ] = None
    cyclic_prefix_samples: Annotated[
        int | tuple[int, ...] | None,
        Meta(description="Of each OFDM symbol from the start of a slot, for raw samples; a list repeats"),
    ] = None
    patterns: Annotated[Training, Meta(description="The RIS's training patterns: random phases, DFT or Hadamard")] = (
        "random"
    )
    beams: Annotated[Training, Meta(description="The same for the beams F and W and the pilot symbols X")] = "random"
    phase_compensation_hz: Annotated[
        float | None, Meta(description="For raw samples: the carrier of NR's phase compensation; unset, none")
    ] = None

    def draw(self, rng: np.random.Generator) -> LinkSetup:
        """Random-phase F, W (unit columns) and Ξ, and superposed 4-QAM pilots; or orthogonal ones, if asked for.

        Args:
            rng: The source of the random numbers.
        """

        def phases(rows: int, columns: int) -> np.ndarray:
            return np.exp(2j * np.pi * rng.random((rows, columns)))

        positions: dict[str, Any] = {key: self._positions(key) for key in _REPLACED}
        cells, bs_antennas, ms_antennas = (
            getattr(self, names[0]) if (given := positions[key]) is None else len(given)
            for key, names in _REPLACED.items()
        )
        if self.streams > min(bs_antennas, ms_antennas):
            raise InputError(f"streams: {self.streams} is more than bs_antennas or ms_antennas")
        # All are drawn in any case, so that the draws which follow do not depend on the kind of training.
        precoder, combiner = phases(bs_antennas, self.streams), phases(ms_antennas, self.streams)
        symbols = superpose(rng.integers(0, 4, (2, self.streams, self.symbols)), self.power_share)
        patterns = phases(cells, self.half_slots)
        return LinkSetup(
            precoder=_training(self.beams, precoder) / math.sqrt(bs_antennas),
            combiner=_training(self.beams, combiner) / math.sqrt(ms_antennas),
            pilot_symbols=_training(self.beams, symbols),
            ris_patterns=quantised_phases(_training(self.patterns, patterns), self.ris_bits),
            pilots=self.pilots,
            slots=self.slots,
            carrier_hz=self.carrier_hz,
            scs_hz=self.scs_hz,
            subcarriers=self.subcarriers,
            ris_radius_wavelengths=self.ris_radius_wavelengths,
            slot_period_s=self.slot_period_s or 0.0,
            pilot_stride=self.pilot_stride,
            pilot_offset=self.pilot_offset,
            physical=self.physical,
            cyclic_prefix_samples=self.cyclic_prefix_samples,  # type: ignore[arg-type]
            phase_compensation_hz=self.phase_compensation_hz,
            **positions,
        )

    def _positions(self, key: str) -> np.ndarray | None:
        if (given := getattr(self, key)) is None:
            return None
        positions = given.positions() if isinstance(given, Shape) else np.asarray(given)
        for name in _REPLACED[key]:
            if getattr(self, name) not in (getattr(LinkSettings(), name), len(positions)):
                raise InputError(f"{name}: this has no effect beside {key}, which gives the whole array")
        return positions


def _training(kind: Training, drawn: np.ndarray) -> np.ndarray:
    """A corner of the smallest such matrix that has one. Its row of ones is left to a background if there is room."""
    if kind == "random":
        return drawn
    order = max(drawn.shape) if kind == "dft" else 1 << (max(drawn.shape) - 1).bit_length()
    rows, columns = np.arange(len(drawn))[:, None] + (len(drawn) < order), np.arange(drawn.shape[1])
    if kind == "dft":
        return np.exp(-2j * np.pi * (rows * columns % order) / order)
    return (-1.0) ** np.bitwise_count(rows & columns)
