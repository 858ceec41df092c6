"""BS → RIS → vehicle: y = Wᵀ·H_k[m]·diag(ψ)·G_k·F·x + Wᵀn for every x that comes in.

in: Grid    steering: Steering    out: Burst    truth: Truth
"""

import copy
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError, about
from risflow.formats.path_table import read_path_table
from risflow.inputs.parameters import refuse_changed
from risflow.kernels.ahead import compile_ahead
from risflow.messages import Burst, Grid, Steering, Stream, Truth
from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.noma import pilot_grid
from risflow.model.packed import COLUMNS, narrowed, widened
from risflow.model.redraw import redrawn
from risflow.model.steering import check_vehicle
from risflow.runtime import Block, Context, Live, Port
from risflow.simulation.air import Air
from risflow.simulation.channel_settings import ChannelSettings
from risflow.simulation.impairments import NO_IMPAIRMENTS, Impairments, air_for
from risflow.simulation.motion import Motion
from risflow.simulation.pace import STEADY, Pace

_NOTHING = np.empty(0, np.complex64)
_MAX_BURST_SAMPLES = 2**24


def motion_of(params: ChannelSettings, context: Context, link: LinkSetup) -> Motion:
    """The paths over time that a channel's parameters ask for: drawn, listed, or played from tables."""
    motion: Motion
    bs_leg_seed = replace(context, name="BS leg").seed
    if params.table is None:
        motion = params.moving_paths(link, context.seed, bs_leg_seed)
    else:
        with about(params.table):
            motion = params.drive(read_path_table(context.find(params.table)), link, bs_leg_seed)
    if params.bs_table is None:
        refuse_changed(params, ChannelSettings(), ["bs_heading_rad"], "without bs_table")
        return motion
    with about(params.bs_table):
        return params.behind_bs_table(motion, read_path_table(context.find(params.bs_table)), link)


class MovingChannel(Block):
    """What the channels share: paths that move, at a speed that may change in a run."""

    _motion: Motion | None = None
    _pace, _subframe = STEADY, 0  # the next to pass
    _pilot_power = 1.0

    def make_motion(self, link: LinkSetup) -> Motion:
        """The channel over time. Override it to play paths of your own."""
        return motion_of(self.params, self.context, link)

    def _move_on(self, link: LinkSetup) -> Motion:
        self._motion, self._motion_link, self._pace = self.make_motion(link), link, STEADY
        return self._motion

    def _rows(self, subframe: int) -> np.ndarray:
        assert self._motion is not None
        self._subframe = subframe + 1
        return self._pace.rows(self._motion, subframe, self._motion_link.subframe_period_s)

    def _noise_variance(self, air: Air, rows: np.ndarray) -> float:
        if self.params.noise_variance is not None:
            return float(self.params.noise_variance)
        self._pilot_power = air.pilot_power(rows) or self._pilot_power  # with no path, the noise stays as it was
        return float(self._pilot_power * 10 ** (-self.params.snr_db / 10))

    def change(self, params: Any) -> int:
        if params.snr_db != self.params.snr_db and params.noise_variance is not None:
            raise InputError("snr_db: this has no effect beside noise_variance")
        if self._motion is not None and params.speed_kmh is not self.params.speed_kmh:
            twin, link = copy.copy(self), self._motion_link
            twin.params = params
            fastest_kmh, own_kmh = twin.make_motion(link).max_speed_kmh, self._motion.max_speed_kmh
            if params.speed_kmh != self.params.speed_kmh and fastest_kmh == own_kmh * self._pace.rate:
                raise InputError("speed_kmh: this has no effect on paths whose Dopplers are given")
            if own_kmh:
                self._pace = self._pace.changed(self._subframe, fastest_kmh / own_kmh)
            else:  # it has stood still, and now sets off
                self.params = params
                self._motion, self._pace = self.make_motion(link), Pace(since=self._subframe)
            for text in link.aliasing_warnings(fastest_kmh, self._motion.max_delay_s):
                self.warn(text)
        return self._subframe


class RisChannel(MovingChannel):
    """Passes what it receives through moving paths, drawn at random or played from a table, and adds noise."""

    inputs: ClassVar = {
        "in": Port(Grid, "Subframes from the BS"),
        "steering": Port(Steering, "Beams for the steered subframes", optional=True, feedback=True),
    }
    outputs: ClassVar = {
        "out": Port(Burst, "Received samples"),
        "truth": Port(Truth, "The paths of each subframe", optional=True),
    }

    class Params(ChannelSettings, frozen=True, kw_only=True):
        snr_db: Live[
            Annotated[
                float,
                Meta(ge=-200, description="The pilots' energy over the noise's, in every subframe; inf for no noise"),
            ]
        ] = 20.0
        noise_variance: Live[
            Annotated[
                Annotated[float, Meta(ge=0, le=1e30)] | None,
                Meta(description="σ² per antenna; if set, it replaces snr_db, and the SNR follows the channel"),
            ]
        ] = None
        burst_samples: Annotated[
            Annotated[int, Meta(ge=1, le=_MAX_BURST_SAMPLES)] | None,
            Meta(description="Samples a burst; unset, one subframe"),
        ] = None
        burst_loss: Live[Annotated[float, Meta(ge=0, le=1, description="Chance that a burst is lost on purpose")]] = 0.0
        vehicle: Annotated[int, Meta(ge=0, le=1, description="Which of the controller's vehicles this is")] = 0
        impairments: Impairments = NO_IMPAIRMENTS

    def check(self, streams: Mapping[str, Any]) -> None:
        self._air: Air | None = None
        self._stream: Stream | None = streams["in"]
        if (stream := self._stream) is None:
            return
        if stream.layout.training_share < 1 and "steering" not in self.context.connected:
            raise InputError("steering: the source's training_share is below 1, so this input needs a controller")
        self._move_on(stream.link)
        air_for(stream.link, stream.layout, 0, self.params.impairments)

    def start(self) -> None:
        compile_ahead("channel")
        stream = self._stream or Stream(link=LinkSettings(pilots=1).draw(np.random.default_rng(0)))
        air = air_for(stream.link, stream.layout, 0, self.params.impairments if self._stream else NO_IMPAIRMENTS)
        rows = np.ones((1, COLUMNS)) if self._motion is None else widened(self._motion.rows(0))
        air.receive(pilot_grid(air.link, air.layout), rows, air.pilot_power(rows), 0, np.empty(air.shape, np.complex64))
        self.prepare_arrays(air.shape, np.complex64)
        self._loss = np.random.default_rng([self.context.seed, 1])
        self._grids: deque[Grid] = deque()
        self._steering: dict[int, Steering] = {}
        self._unsent, self._offset = _NOTHING, -1

    def wants(self) -> str | None:
        return "steering" if self._grids else None

    def work(self, grid: Grid) -> None:
        self._grids.append(grid)
        self._advance()

    def on_steering(self, steering: Steering) -> None:
        self._steering[steering.subframe] = steering
        self._advance()

    def _advance(self) -> None:
        while self._grids:
            grid = self._grids[0]
            if not grid.layout.is_training(grid.subframe) and grid.subframe not in self._steering:
                return
            self._pass(self._grids.popleft(), self._steering.pop(grid.subframe, None))

    def _adopt(self, grid: Grid) -> Air:
        self.finish()
        if (motion := self._motion) is None or not self._motion_link.same_as(grid.link):
            motion = self._move_on(grid.link)
        for text in grid.link.aliasing_warnings(motion.max_speed_kmh * self._pace.rate, motion.max_delay_s):
            self.warn(text)
        self._air = air_for(grid.link, grid.layout, self.context.seed, self.params.impairments)
        return self._air

    def _pass(self, grid: Grid, steering: Steering | None) -> None:
        air, params = self._air, self.params
        if air is None or air.link is not grid.link or air.layout != grid.layout:
            air = self._adopt(grid)
        if (link := redrawn(grid.link, grid.subframe)) is not grid.link:
            air = air_for(link, grid.layout, self.context.seed, params.impairments)
        rows = self._rows(grid.subframe)
        variance = self._noise_variance(air, rows)
        if steering is not None:
            check_vehicle(beams := steering.beams, params.vehicle)
            air = air.steered(beams.precoder, beams.combiners[params.vehicle], beams.pattern)
        samples = self.new_array(air.shape, np.complex64)
        air.receive(grid.symbols, rows, variance, grid.subframe, samples)
        self._send(samples.reshape(-1), grid.subframe * samples.size)
        self.emit(Truth(link=grid.link, subframe=grid.subframe, rows=narrowed(rows), noise_variance=variance), "truth")

    def _send(self, samples: np.ndarray, offset: int) -> None:
        if offset != self._offset + len(self._unsent):
            self.finish()
            self._offset = offset
            if self.params.burst_loss:
                self._emit(_NOTHING)  # marks the start, in case the first bursts are lost
        if (size := self.params.burst_samples) is None:
            self._send_bursts([samples])
            return
        if len(self._unsent):
            samples = np.concatenate([self._unsent, samples])
        # A controller waits for the end of the subframe, so nothing may be held back from it.
        end = len(samples) if "steering" in self.context.connected else len(samples) // size * size
        self._unsent = samples[end:].copy() if end < len(samples) else _NOTHING
        self._send_bursts([samples[start : start + size] for start in range(0, end, size)])

    def _send_bursts(self, bursts: list[np.ndarray]) -> None:
        lost = False
        for samples in bursts:
            if self.params.burst_loss and self._loss.random() < self.params.burst_loss:
                self.counters["withheld_bursts"] += 1
                lost = True
            else:
                self._emit(samples)
            self._offset += len(samples)
        if lost:
            self._emit(_NOTHING)  # so that the assembler does not wait for them

    def _emit(self, samples: np.ndarray) -> None:
        assert self._air is not None
        self.hand_over(Burst(link=self._air.link, layout=self._air.layout, offset=self._offset, samples=samples))

    def finish(self) -> None:
        if len(self._unsent):
            self._send_bursts([self._unsent])
            self._unsent = _NOTHING
