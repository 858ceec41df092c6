"""A simulated laboratory: it sounds a room with random patterns, and then the user moves.

out: Tensor    truth: RoomTruth
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from msgspec import Meta

from risflow.inputs import limits
from risflow.messages import Stream, Tensor
from risflow.model.arrays import panel_positions
from risflow.model.link import LinkSetup
from risflow.model.steering import even_states
from risflow.runtime import Port, Source
from risflow.simulation.room import Room, RoomSettings

Cells = Annotated[int, Meta(ge=2, le=64)]


class RoomTruth(msgspec.Struct, kw_only=True, gc=False):
    """A pattern ξ receives ξᵀ·cells + background, until the user moves."""

    subframe: int
    cells: np.ndarray  # (N_R, K)
    background: np.ndarray  # (K,)
    states: np.ndarray  # that a cell can take
    measured_power: float  # the mean of the sounding


class RoomSource(Source):
    """One antenna at each end, and a panel on a wall. Each subframe is one sounding, with the user at a new place."""

    outputs: ClassVar = {
        "out": Port(Tensor, "What the sounding patterns receive"),
        "truth": Port(RoomTruth, "The room as it was sounded", optional=True),
    }

    class Params(RoomSettings, frozen=True, kw_only=True):
        panel: Annotated[tuple[Cells, Cells], Meta(description="Columns and rows, half a wavelength apart")] = (16, 16)
        bits: Annotated[int, Meta(ge=1, le=3, description="Of a cell's phase")] = 1
        patterns: Annotated[int, Meta(ge=2, le=limits.MAX_SHORT_AXIS_LENGTH, description="Of a sounding")] = 32
        carrier_hz: Annotated[float, Meta(ge=1e9, le=1e12, description="The middle of the band")] = 5.5e9
        band_hz: Annotated[float, Meta(ge=1e6, le=5e8, description="That the pilots span")] = 40e6
        pilots: Annotated[int, Meta(ge=4, le=1024, description="Frequencies of a sweep")] = 32
        snr_db: Annotated[float, Meta(ge=-100, le=200, description="Of what random patterns reflect")] = 20.0

    def check(self, streams: Mapping[str, Any]) -> Mapping[str, Any]:
        params, one, self._rng = self.params, np.ones((1, 1)), np.random.default_rng(self.context.seed)
        positions, self._states = panel_positions(*params.panel), even_states(params.bits)
        self._link = LinkSetup(
            precoder=one,
            combiner=one,
            pilot_symbols=one,
            ris_patterns=self._rng.choice(self._states, (len(positions), params.patterns)),
            ris_positions_wavelengths=positions,
            physical=1,
            carrier_hz=params.carrier_hz,
            scs_hz=params.band_hz / params.pilots,
            subcarriers=params.pilots,
            pilots=params.pilots,
            slots=1,
        )
        self._room, self._subframe = Room(params, self._link, self._rng), 0
        return {"out": Stream(link=self._link)}

    def produce(self) -> int:
        link, subframe, (cells, background) = self._link, self._subframe, self._room.channel()
        noise = self._rng.standard_normal((link.half_slots, link.pilots, 2)) @ [1, 1j] / np.sqrt(2)
        y = link.ris_patterns.T @ cells + background + 10 ** (-self.params.snr_db / 20) * noise
        tensor = y.reshape(link.tensor_shape).astype(np.complex64)
        self.emit(Tensor(link=link, subframe=subframe, time_s=subframe * link.subframe_period_s, y=tensor))
        known = {"states": self._states, "measured_power": float(np.mean(np.abs(y) ** 2))}
        self.emit(RoomTruth(subframe=subframe, cells=cells, background=background, **known), "truth")  # type: ignore[arg-type]
        self._room.walk()
        self._subframe += 1
        return 1
