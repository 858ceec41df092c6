"""Paths that move: the channel of any subframe of an endless stream.

Geometry is held over a subframe and stepped between subframes. A delay drifts by −f_d/f_c a second and the gain turns
with it, so phase is continuous. Each delay and angle runs at a steady rate until it nears the end of its range, then
comes back through half a sine: for the delay that is a U-turn, in which the Doppler passes smoothly through zero.
The rays of a fading leg keep their delays and angles, as in TR 38.901, so that the leg keeps its statistics.
"""

import math
from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.parameters import refuse_changed
from risflow.model import packed
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.paths import NO_ECHOES, BsPaths, Paths
from risflow.model.ranges import Range
from risflow.simulation.scenario import Scenario

_DELAY_TURN_S = (2e-9, 100e-9)  # least and usual depth of a U-turn; 100 ns is a radius of 30 m
_ANGLE_TURN_RAD = 0.025  # half the margin that Scenario.draw leaves
_SCATTERER_DISTANCE_M = 1000.0
_BATCH_SUBFRAMES, _BATCH_ROWS = 256, 2**15

Subframes = tuple[Annotated[int, Meta(ge=1)], ...]


class MovingScenario(Scenario, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A scenario, and how its paths change in a stream."""

    turn_rad_per_s: Annotated[
        Annotated[float, Meta(ge=0, le=1000)] | None,
        Meta(description="How fast each path's two angles turn; unset, the speed over 1 km (0.022 at 80 km/h)"),
    ] = None
    appear_at: Annotated[Subframes, Meta(description="Subframes at which a new path appears")] = ()
    vanish_at: Annotated[Subframes, Meta(description="Subframes at which the oldest path vanishes")] = ()
    replace_at: Annotated[Subframes, Meta(description="Subframes at which every path is replaced at once")] = ()
    lifetime_s: Annotated[
        Annotated[float, Meta(ge=1e-4, le=1e9)] | None,
        Meta(description="If set, paths come and go at random with this mean life; 1 to twice `paths` are alive"),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.speed_kmh > 3.6 * SPEED_OF_LIGHT_MPS:
            raise InputError(f"speed_kmh: {self.speed_kmh:g} is faster than light")
        if self.fading:
            changes = MovingScenario.__struct_fields__[len(Scenario.__struct_fields__) :]
            refuse_changed(self, MovingScenario(), changes, "beside fading, whose rays only turn in phase")


class Motion:
    """A channel over time. Subclasses give `batch`, or `rows` itself."""

    max_speed_kmh = 0.0
    max_delay_s = 0.0
    offset_hz = 0.0
    """A carrier offset, which `rows` adds to every Doppler."""
    period_s = 0.0
    """Of a subframe; only an offset needs it."""
    clock_gain_s = 0.0
    """What a clock's drift adds to every delay in each subframe."""
    _first = 0
    _batch = np.empty((0, 0, packed.COLUMNS))

    def batch(self, first: int) -> np.ndarray:
        """The packed paths of one or more subframes from `first` on, (subframes, L, COLUMNS)."""
        raise NotImplementedError

    def rows(self, subframe: int) -> np.ndarray:
        """The packed paths of any subframe. Asking in rising order is fastest."""
        if not 0 <= subframe - self._first < len(self._batch):
            self._first, self._batch = subframe, self.batch(subframe)
            if self.offset_hz:
                turns = self.offset_hz * self.period_s * np.arange(subframe, subframe + len(self._batch))
                packed.set_gains(self._batch, packed.gains_of(self._batch) * np.exp(2j * np.pi * turns)[:, None])
                self._batch[..., packed.DOPPLER] += self.offset_hz
        return self._batch[subframe - self._first]

    def paths(self, subframe: int) -> Paths:
        """The paths of any subframe; gains are referred to its own slot 0."""
        return packed.unpack(self.rows(subframe))


class MovingPaths(Motion):
    """Paths drawn from `scenario`, or starting as `start`, that move for ever within the scenario's ranges.

    `bs_paths` take the place of their own, for vehicles that share a BS.
    """

    def __init__(
        self,
        link: LinkSetup,
        scenario: MovingScenario | None = None,
        seed: int = 0,
        start: Paths | None = None,
        bs_paths: BsPaths | None = None,
    ) -> None:
        self.link, self.scenario = link, scenario or MovingScenario()
        self._seed, self._start = seed, start
        self.offset_hz, self.period_s = self.scenario.carrier_offset_hz, link.subframe_period_s
        low, high = self.scenario.delay_range_s
        self._delay_turn_s = float(np.clip((high - low) / 4, *_DELAY_TURN_S))
        self._delay_run_s = _inside((low, high), self._delay_turn_s)
        self.max_speed_kmh, self.max_delay_s = self.scenario.speed_kmh, high
        if start is not None:
            fastest_hz = np.abs(start.doppler_hz).max(initial=0)
            self.max_speed_kmh = float(fastest_hz * SPEED_OF_LIGHT_MPS / link.carrier_hz * 3.6)
            self.max_delay_s = float(start.delay_s.max(initial=0))
        turn = self.scenario.turn_rad_per_s
        self._turn_rad_per_s = self.max_speed_kmh / 3.6 / _SCATTERER_DISTANCE_M if turn is None else turn
        self._rewind()
        self.bs_paths = bs_paths or self._origin.bs_paths
        if self.scenario.fading:
            self.max_delay_s = float(self._origin.delay_s.max())
        self.max_delay_s += float(self.bs_paths.delay_s.max())

    def _rewind(self) -> None:
        self._rng = np.random.default_rng(self._seed)
        self._origin = self._draw(self.scenario.paths) if self._start is None else self._start
        self._born = packed.pack(replace(self._origin, bs_echoes=NO_ECHOES))  # each living path as it was at birth
        self._born_at = np.zeros(len(self._born))
        self._turning = self._rng.choice((-1.0, 1.0), (len(self._born), 2))
        self._next_id = int(self._origin.ids.max(initial=-1)) + 1
        self._now = 0
        scripted = {"vanish": self.scenario.vanish_at, "replace": self.scenario.replace_at}
        scripted["appear"] = self.scenario.appear_at
        self._script = sorted(((at, kind) for kind in scripted for at in scripted[kind]), key=lambda event: event[0])
        self._chance_at = self._wait()

    def _draw(self, count: int) -> Paths:
        changed = {"paths": count, "delay_range_s": self._delay_run_s, "carrier_offset_hz": 0.0}
        return msgspec.structs.replace(self.scenario, **changed).draw(self.link, self._rng)

    def _wait(self) -> float:
        """Subframes until the next chance birth or death: each living path dies, and each of `paths` seats bears."""
        if self.scenario.lifetime_s is None:
            return math.inf
        rate = max(len(self._born) + len(self._origin), 1) * self.link.subframe_period_s / self.scenario.lifetime_s
        return self._rng.exponential(1 / rate)

    def _add(self, count: int) -> None:
        count = min(count, limits.MAX_PATHS - len(self._born))
        rows = packed.pack(replace(self._draw(count), bs_echoes=NO_ECHOES))
        rows[:, packed.ID] += self._next_id
        # The BS leg stays, so newcomers are as strong on average as the first paths.
        power = np.mean(np.abs(self._origin.gain) ** 2) if len(self._origin) else 1.0
        rows[:, packed.GAIN] = self._rng.normal(0, math.sqrt(power / 2), (count, 2))
        self._next_id += count
        self._born = np.vstack([self._born, rows])
        self._born_at = np.append(self._born_at, np.full(count, self._now))
        self._turning = np.vstack([self._turning, self._rng.choice((-1.0, 1.0), (count, 2))])

    def _keep(self, kept: slice | np.ndarray) -> None:
        self._born, self._born_at, self._turning = self._born[kept], self._born_at[kept], self._turning[kept]

    def _next_event(self) -> float:
        return min(self._script[0][0] if self._script else math.inf, self._chance_at)

    def _apply_event(self) -> None:
        alive, usual = len(self._born), len(self._origin)
        self._now = math.ceil(self._next_event())
        if self._script and self._script[0][0] <= self._chance_at:
            kind = self._script.pop(0)[1]
            self._keep({"appear": slice(None), "vanish": slice(1, None), "replace": slice(0)}[kind])
            self._add({"appear": 1, "vanish": 0, "replace": alive}[kind])
            return
        lot = self._rng.integers(max(alive + usual, 1))
        if lot < alive and alive > 1:
            self._keep(np.arange(alive) != lot)
        elif lot >= alive and alive < 2 * usual:
            self._add(1)
        self._chance_at += self._wait()

    def batch(self, first: int) -> np.ndarray:
        if first < self._now:
            self._rewind()
        while self._next_event() <= first:
            self._apply_event()
        cascades = max(len(self._born) * len(self.bs_paths), 1)
        count = math.ceil(min(self._next_event() - first, _BATCH_SUBFRAMES, _BATCH_ROWS / cascades))
        period_s, carrier_hz, born = self.link.subframe_period_s, self.link.carrier_hz, self._born
        age_s = (np.arange(first, first + count + 1)[:, None] - self._born_at) * period_s
        rows = np.repeat(born[None], count, axis=0)
        if self.scenario.fading:
            packed.set_gains(rows, packed.gains_of(born) * np.exp(2j * np.pi * born[:, packed.DOPPLER] * age_s[:-1]))
            return packed.behind(rows, self.bs_paths)

        drift = -born[:, packed.DOPPLER] / carrier_hz
        moved_s = _travel(born[:, packed.DELAY], drift, self._delay_run_s, self._delay_turn_s, age_s)
        turns = -carrier_hz * moved_s
        gain = packed.gains_of(born) * np.exp(2j * np.pi * turns[:-1])
        rows[..., packed.DELAY] += moved_s[:-1]
        # The mean over the subframe, so that its last slot ends exactly where the next one's phase starts.
        rows[..., packed.DOPPLER] = np.diff(turns, axis=0) / period_s
        packed.set_gains(rows, gain)

        angles = {packed.MS_AOA: self.scenario.ms_aoa_range_rad, packed.RIS_AOD: self.scenario.ris_aod_range_rad}
        for (column, bounds), sign in zip(angles.items(), self._turning.T, strict=True):
            depth = min(_ANGLE_TURN_RAD, (bounds[1] - bounds[0]) / 4)
            if depth:
                run = _inside(bounds, 2 * depth)
                rows[..., column] += _travel(born[:, column], sign * self._turn_rad_per_s, run, depth, age_s[:-1])
        return packed.behind(rows, self.bs_paths)


def _inside(bounds: Range, margin: float) -> Range:
    margin = min(margin, (bounds[1] - bounds[0]) / 2)
    return bounds[0] + margin, max(bounds[1] - margin, bounds[0] + margin)


def _travel(start: np.ndarray, rate: np.ndarray, run: Range, depth: float, age_s: np.ndarray) -> np.ndarray:
    """How far from `start` a value is that shuttles along `run` and turns within `depth` beyond either end."""
    low, high = np.minimum(run[0], start), np.maximum(run[1], start)
    length = high - low
    behind = np.where(rate >= 0, start - low, high - start)
    legs, along = np.divmod(behind + np.abs(rate) * age_s, length + np.pi * depth)
    along = np.minimum(along, length) + depth * np.sin(np.maximum(along - length, 0) / depth)
    return np.sign(rate) * (np.where(legs % 2, length - along, along) - behind)
