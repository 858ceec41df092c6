"""Estimates on standard output, each path beside its truth, thinned to what a person can read.

in: Estimate    truth: Truth
"""

import importlib
import time
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from risflow.errors import RunError
from risflow.messages import Truth
from risflow.model.metrics import match_paths
from risflow.model.packed import unpack
from risflow.model.paths import Paths
from risflow.model.record import BsPathEstimate, Estimate
from risflow.runtime import Context, Parameters
from risflow.runtime.log import abandon_output
from risflow.sinks.metrics import MetricsSink, Score

_ALWAYS_SHOWN = 5
_MOST_MISSED = 12  # of the hundreds that a table of rays may have
# Heading, field, factor to the heading's unit, format.
_COLUMNS = (
    ("delay ns", "delay_s", 1e9, ".2f"),
    ("Doppler Hz", "doppler_hz", 1, ".1f"),
    ("RIS AoD rad", "ris_aod_rad", 1, ".4f"),
    ("MS AoA rad", "ms_aoa_rad", 1, ".4f"),
    ("elev. rad", "ris_elevation_rad", 1, ".3f"),
    ("curv. 1/m", "ris_curvature_per_m", 1, ".4f"),
    ("gain dB", "gain", 1, ".1f"),
)


class _Scored(NamedTuple):
    estimate: Estimate
    truth: Truth | None
    score: Score | None


class ConsoleSink(MetricsSink):
    """Prints estimates as they come, and measures all of them as `metrics` does."""

    class Params(Parameters, frozen=True, kw_only=True):
        interval_s: Annotated[
            float, Meta(ge=0, description="After the first five, at most one estimate is printed in this time")
        ] = 0.5

    def start(self) -> None:
        super().start()
        if self._has_truth:
            importlib.import_module("scipy.optimize")  # or the first estimate would wait for it
        self._count, self._due_s = 0, 0.0
        self._first: list[_Scored] = []
        self._latest: _Scored | None = None

    def scored(self, estimate: Estimate, truth: Truth | None, score: Score | None) -> None:
        self._count += 1
        if self._count <= _ALWAYS_SHOWN:  # they wait for `idle`: a stream that has just begun has no time to spare
            self._first.append(_Scored(estimate, truth, score))
            self._due_s = time.monotonic() + self.params.interval_s
            return
        self._latest = _Scored(estimate, truth, score)
        if time.monotonic() >= self._due_s:
            self.idle()

    def idle(self) -> None:
        self._show_waiting(with_latest=time.monotonic() >= self._due_s)

    def finish(self) -> None:
        super().finish()
        self._show_waiting(with_latest=True)

    def _show_waiting(self, *, with_latest: bool) -> None:
        waiting, self._first = self._first, []
        if with_latest and self._latest is not None:
            waiting.append(self._latest)
            self._latest = None
        for scored in waiting:
            self._due_s = time.monotonic() + self.params.interval_s
            show(format_estimate(*scored) + "\n", self.context)


def show(text: str, context: Context) -> None:
    """Print at once. If nobody reads any more, as after `| head`, that ends the run quietly."""
    try:
        print(text, flush=True)
    except OSError as error:
        abandon_output()
        if not isinstance(error, BrokenPipeError):
            raise RunError(f"standard output: {error.strerror}") from None
        context.stop()


def format_estimate(estimate: Estimate, truth: Truth | None = None, score: Score | None = None) -> str:
    """A heading and a row for each path. True values stand in brackets; a missed path has only those."""
    heading = [f"subframe {estimate.subframe}", estimate.method, estimate.status]
    if estimate.reason is not None:
        heading[-1] += f" ({estimate.reason})"
    if estimate.snr_db is not None:
        heading.append(f"SNR {estimate.snr_db:.1f} dB")
    if estimate.unexplained_db is not None:
        heading.append(f"unexplained {estimate.unexplained_db:.1f} dB")
    if estimate.expected_error_db is not None:
        heading.append(f"expected error {estimate.expected_error_db:.1f} dB")
    if estimate.unexplained_db is not None and estimate.channel_error_db is not None:
        heading[-1] += f", with the dense part {estimate.channel_error_db:.1f} dB"
    if score is not None:
        heading.append(f"NMSE {score.nmse_db:.1f} dB, on the pilots {score.pilot_band_nmse_db:.1f} dB")
    if estimate.compute_s is not None:
        heading.append(f"{estimate.compute_s * 1e3:.2f} ms")
    if estimate.relative:
        heading.append("relative: all delays, Dopplers and gains are off by one common amount")
    found, true = estimate.to_paths(), None if score is None else unpack(score.true_rows)
    pairs: list[tuple[int | None, int | None]] = [(index, None) for index in range(len(found))]
    if true is not None and truth is not None:
        true_indices, found_indices = match_paths(truth.link, true, found)
        partner = dict(zip(found_indices.tolist(), true_indices.tolist(), strict=True))
        pairs = [(index, partner.get(index)) for index in range(len(found))]
        missed = [
            index for index in np.argsort(-np.abs(true.gain), kind="stable").tolist() if index not in true_indices
        ]
        pairs += [(None, index) for index in missed[:_MOST_MISSED]]
    if not pairs:
        return "  ".join(heading)

    table = [["path", *("-" if index is None else str(found.ids[index]) for index, _ in pairs)]]
    for title, name, factor, spec in _COLUMNS:
        if name in ("ris_elevation_rad", "ris_curvature_per_m") and not getattr(found, name).any():
            continue
        cells = [_cell(found, name, index, factor, spec) for index, _ in pairs]
        if any(path.delay_s is None for path in estimate.paths):  # of strengths, where a 0 would pass for a value
            cells[: len(found)] = ["-" if getattr(p, name) is None else cells[i] for i, p in enumerate(estimate.paths)]
        if true is not None:
            truths = [_cell(true, name, index, factor, spec) for _, index in pairs]
            width = max(map(len, truths))
            cells = [f"{cell} ({known:>{width}})" for cell, known in zip(cells, truths, strict=True)]
        table.append([title, *cells])
    widths = [max(map(len, column)) for column in table]
    rows = ["  ".join(map(str.rjust, row, widths)) for row in zip(*table, strict=True)]
    return "\n".join(
        [
            "  ".join(heading) + ("  (truth in brackets)" if true is not None else ""),
            *rows,
            *map(_bs_line, estimate.bs_paths),
        ]
    )


def _bs_line(path: BsPathEstimate) -> str:
    parts = [] if path.bs_aod_rad is None else [f"leaves at {path.bs_aod_rad:.4f} rad"]
    parts.append(f"arrives at {path.ris_aoa_rad:.4f} rad")
    parts += [f"{path.ris_elevation_rad:.3f} rad up"] * bool(path.ris_elevation_rad)
    parts += [f"from {1 / path.ris_curvature_per_m:.1f} m"] if path.ris_curvature_per_m > 0 else []
    if path.delay_s:
        parts.append(f"{path.delay_s * 1e9:+.2f} ns, {20 * np.log10(max(np.hypot(*path.gain), 1e-30)):.1f} dB")
    return f"  BS  {', '.join(parts)}"


def _cell(paths: Paths, name: str, index: int | None, factor: float, spec: str) -> str:
    if index is None:
        return "-"
    value = getattr(paths, name)[index] * factor
    return format(20 * np.log10(max(abs(value), 1e-30)) if name == "gain" else value, spec)
