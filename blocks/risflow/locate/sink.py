"""Positions on standard output, and how far they are from the true route.

in: Position    route: TruePosition
"""

import math
import time
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.locate.plot import CHI2_95
from risflow.locate.position import Position, TruePosition
from risflow.runtime import Block, Join, Parameters, Port
from risflow.sinks.console import show
from risflow.sinks.jsonl import JsonlSink
from risflow.sinks.median import Median


class PositionSink(Block):
    """Prints positions. Its metrics are the median errors, and the share of 95% ellipses that hold the truth."""

    inputs: ClassVar = {
        "in": Port(Position, "Positions"),
        "route": Port(TruePosition, "The true route; without it only the statuses are counted", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        interval_s: Annotated[float, Meta(ge=0, description="At most one line is printed in this time")] = 0.25
        path: Annotated[
            Annotated[str, Meta(min_length=1)] | None,
            Meta(description="Also write every record to this JSON Lines file"),
        ] = None

    def check(self, streams: Mapping[str, Any]) -> None:
        link = getattr(streams["in"], "link", None)
        self._period_s = link.subframe_period_s if link else None
        self._files: list[Any] = []
        if self.params.path is not None:
            self._files.append(JsonlSink(JsonlSink.Params(path=self.params.path), self.context))
            self._files[0].check(streams)

    def start(self) -> None:
        self._pairs: Join[Position, TruePosition] = Join(16384 if "route" in self.context.connected else 0)
        self._log_errors = {"position_error_m": Median(1e-3), "velocity_error_mps": Median(1e-3)}
        self._statuses, self._held = Counter[str](), Counter[bool]()
        self._due_s = 0.0

    def work(self, position: Position) -> None:
        # A window with a hop of its own may start within a subframe, whose geometry then holds for it.
        key = math.floor(position.time_s / self._period_s + 1e-6) if self._period_s else position.subframe
        self._settle(self._pairs.lead(key, position))
        for file in self._files:
            file.work(position)

    def on_route(self, truth: TruePosition) -> None:
        self._settle(self._pairs.partner(truth.subframe, truth))

    def idle(self) -> None:
        for file in self._files:
            file.idle()

    def finish(self) -> None:
        self._settle(self._pairs.flush())
        for file in self._files:
            file.finish()

    def close(self) -> None:
        for file in self._files:
            file.close()

    def _settle(self, pairs: list[tuple[Position, TruePosition | None]]) -> None:
        for position, truth in pairs:
            self._statuses[position.status] += 1
            error_m = None if truth is None else self._score(position, truth)
            if time.monotonic() >= self._due_s:
                self._due_s = time.monotonic() + self.params.interval_s
                show(_line(position, error_m), self.context)

    def _score(self, position: Position, truth: TruePosition) -> float | None:
        if position.position_m is None or truth.position_m is None:
            return None
        errors = {"position_error_m": math.dist(position.position_m, truth.position_m)}
        if position.velocity_mps is not None and truth.velocity_mps is not None:
            errors["velocity_error_mps"] = math.dist(position.velocity_mps, truth.velocity_mps[:2])
        for name, error in errors.items():
            self._log_errors[name].add(math.log10(max(error, 1e-12)))
        if position.position_covariance_m2 is not None:
            (xx, xy, _), (_, yy, _), _ = position.position_covariance_m2
            x, y = (position.position_m[axis] - truth.position_m[axis] for axis in (0, 1))
            self._held[x * x * yy - 2 * x * y * xy + y * y * xx < CHI2_95 * (xx * yy - xy * xy)] += 1
        return errors["position_error_m"]

    def metrics(self) -> dict[str, Any]:
        logs = {name: median.value() for name, median in self._log_errors.items()}
        found = {name: None if log is None else float(f"{10**log:.3g}") for name, log in logs.items()}
        found["position_coverage"] = self._held[True] / self._held.total() if self._held else None
        return (found if "route" in self.context.connected else {}) | {"position_status": dict(self._statuses)}


def _line(position: Position, error_m: float | None) -> str:
    parts = [f"subframe {position.subframe:>6}"]
    if position.position_m is None:
        return f"{parts[0]}  {position.status.replace('_', ' ')}"
    parts.append("x {:8.3f}  y {:8.3f}  z {:6.3f} m".format(*position.position_m))
    if (covariance := position.position_covariance_m2) is not None:
        parts.append(f"± {math.sqrt(sum(covariance[axis][axis] for axis in range(3))):.3f} m")
    if error_m is not None:
        parts.append(f"error {error_m:.3f} m")
    if position.velocity_mps is not None:
        parts.append("velocity {:6.2f} {:6.2f} m/s".format(*position.velocity_mps))
    if position.clock_offset_s:
        parts.append(f"clock {position.clock_offset_s * 1e9:.2f} ns")
    if position.heading_rad is not None:
        parts.append(f"heading {position.heading_rad:.3f} rad")
    if count := len(position.scatterers):
        parts.append(f"{count} scatterer{'s' * (count > 1)}{', no line of sight' * (position.path_id is None)}")
    return "  ".join(parts)
