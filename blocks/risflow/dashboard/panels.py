"""The page's text, as HTML. Whatever comes from the user or the stream is escaped."""

import math
import statistics
from collections import Counter
from html import escape

import numpy as np

from risflow.dashboard.columns import QUANTITIES, SIGMAS_95, gain_db
from risflow.dashboard.history import History, State
from risflow.dashboard.looks import Looks
from risflow.locate.plot import ellipse_axes
from risflow.locate.position import Position
from risflow.model.record import Estimate

STYLE = """
:host { font: 14px system-ui, sans-serif; color: #1c2733; font-variant-numeric: tabular-nums; }
.bk-clearfix { width: 100%; display: block !important; }
header { display: var(--unless-disconnected, flex); flex-wrap: wrap; align-items: center; gap: 6px 16px; }
h1 { font-size: 24px; margin: 0; }
.state { padding: 3px 12px; border-radius: 14px; font-weight: 600; color: white; background: #5b6876; }
.state.live { background: #1b7a3d; }
.state.quiet, .state.waiting { background: #9a6700; }
.state.lost, .state.absent, .state.failed, .state.refused { background: #b42318; }
.note, small, th { color: #566372; }
.note, .reasons, .tile small { overflow-wrap: anywhere; }
.tiles { display: flex; flex-wrap: wrap; gap: 10px; margin-top: 10px; }
.tile, .card { background: white; border-radius: 8px; padding: 9px 14px; }
.tile { flex: 1 1 100px; min-width: min-content; }
.tile b { display: block; font-size: 21px; font-weight: 600; white-space: nowrap; }
.tile small { display: block; font-size: 12px; min-height: 1.3em; }
.tile.bad b { color: #b42318; }
.reasons { margin-top: 10px; border-left: 4px solid #9a6700; }
table { width: 100%; border-collapse: collapse; }
th, td { text-align: right; padding: 4px 6px; }
th { font-weight: 500; border-bottom: 1px solid #dde2e8; }
th:first-child, td:first-child { text-align: left; }
td + td { white-space: nowrap; }
.sign { display: inline-block; width: 20px; }
/* The table never scrolls sideways, which each redraw would undo: where it is too wide, each row becomes a block. */
@media (max-width: 960px) {
  thead { display: none; }
  tbody tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(140px, 1fr)); padding: 6px 0; }
  tbody tr + tr { border-top: 1px solid #dde2e8; }
  td { text-align: left; padding: 2px 4px; white-space: normal !important; }
  td:first-child { grid-column: 1 / -1; font-weight: 600; }
  td[data-heading]::before { content: attr(data-heading); display: block; font-size: 11px; color: #566372; }
}
"""

_STATES: dict[State, tuple[str, str]] = {
    "absent": ("No stream", "Nothing publishes at {}. Start a flowgraph with --publish; this page will join it."),
    "waiting": ("Waiting", "Connected to {}; no estimate yet."),
    "live": ("Live", "{}"),
    "quiet": ("Stalled", "Connected to {}, but no estimate has come for some seconds."),
    "ended": ("Stream ended", "The run at {} has finished. These are its last values."),
    "stopped": ("Stopped", "The run at {} was stopped. These are its last values."),
    "failed": ("Run failed", "The run at {} failed or was cut short. These are its last values."),
    "refused": ("Refused", "{} refuses this subscriber. Check --key, --server-key, and the run's --allow."),
    "lost": ("Stream lost", "{} went away without ending its stream. These are its last values."),
}
_REASONS = {
    "misfit": "the paths leave too much of the signal. Check the link's set-up, or calibrate",
    "thin_training": "the patterns are too few to tell the paths apart. Use more of them",
    "low_snr": "the noise is too strong for the error that is allowed",
    "common_phase": "the phase jumps between symbols or slots. Check their order and timing",
    "no_paths": "the method gives a channel and no paths",
    "silence": "every sample is zero",
    "below_threshold": "no path stands out of the noise",
    "not_finite": "the samples hold NaN or infinity",
    "too_much_missing": "more than half of the samples are lost",
    "crash": "the estimator's process died on the samples",
}
_UNKNOWN = "–"


def header(history: History, endpoint: str, now_s: float) -> str:
    """The state of the stream, and the tiles."""
    state = history.state(now_s)
    name, note = _STATES[state]
    note = note.format(endpoint)
    if history.unreadable:
        note += f" · {history.unreadable:,} messages could not be read (another program, or a newer risflow?)"
    return (
        f'<header><h1>risflow</h1><span class="state {state}" role="status">{name}</span>'
        f'<span class="note">{escape(note)}</span></header><div class="tiles">{"".join(_tiles(history))}</div>'
        f"{_reasons(history)}"
    )


def _counts(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name[:40]}" for name, count in counts.most_common())


def _reasons(history: History) -> str:
    if not history.reasons:
        return ""
    commonest, total = history.reasons.most_common(1)[0][0], history.statuses.total()
    words = _REASONS.get(commonest, f"the reason is {commonest[:40]}")
    return (
        f'<div class="card reasons"><b>Not ok: {total - history.statuses["ok"]:,} of {total:,}.</b> '
        f'Most often, {escape(words)}. <span class="note">Reasons: {escape(_counts(history.reasons))}</span></div>'
    )


def _tile(name: str, value: str, detail: str, bad: bool = False) -> str:
    return (
        f'<div class="tile{" bad" * bad}" data-name="{name}">'
        f"<small>{name}</small><b>{escape(value)}</b><small>{escape(detail)}</small></div>"
    )


def _milliseconds(seconds: float | None) -> str:
    return _UNKNOWN if seconds is None else f"{seconds * 1e3:,.{2 if seconds < 0.01 else 1}f} ms"


def _decibels(value_db: float | None) -> str:
    return _UNKNOWN if value_db is None else f"{value_db:.1f} dB"


def _tiles(history: History) -> list[str]:
    last = history.estimates[-1] if history.estimates else None
    rate, latency = history.rate_per_s(), history.latency
    counts = _counts(history.statuses)
    unexplained = (
        "estimated" if last is None or last.unexplained_db is None else f"unexplained: {last.unexplained_db:.1f} dB"
    )
    compute_s = statistics.median(history.compute_s) if history.compute_s else None
    tiles = [
        _tile("Subframe", f"{last.subframe:,}" if last else _UNKNOWN, f"at {last.time_s:,.3f} s" if last else ""),
        _tile("Status", last.status if last else _UNKNOWN, counts, last is not None and last.status != "ok"),
        _tile("Expected error", _decibels(last.expected_error_db if last else None), "as an NMSE"),
        _tile("SNR", _decibels(last.snr_db if last else None), unexplained),
        _tile("Rate", _UNKNOWN if rate is None else f"{rate:,.{0 if rate >= 100 else 1}f} /s", "records"),
        _tile("Latency", _milliseconds(latency.p50), f"99%: {_milliseconds(latency.p99)}"),
        _tile("Estimator", _milliseconds(compute_s), f"median; {last.method[:40]}" if last else "median"),
    ]
    return [*tiles, _position_tile(history.positions[-1])] if history.positions else tiles


def _position_tile(position: Position) -> str:
    if position.position_m is None:
        return _tile("Position", _UNKNOWN, position.status.replace("_", " "), True)
    details = []
    if position.position_covariance_m2 is not None:
        details.append(f"± {100 * np.linalg.norm(ellipse_axes(position)[:, -1]):.1f} cm")
    if position.velocity_mps is not None:
        details.append(f"{3.6 * math.hypot(*position.velocity_mps):.1f} km/h")
    return _tile("Position", "{:.2f}, {:.2f} m".format(*position.position_m), ", ".join(details))


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"  # 250, and not 2.5e+02


def path_table(estimate: Estimate | None, looks: Looks) -> str:
    """The last record's paths, each value with its 95% interval."""
    headings = (*(each.label for each in QUANTITIES.values()), "Elevation (rad)", "Curvature (1/m)", "Gain (dB)")

    def row(title: str, cells: list[str]) -> str:
        pairs = zip(headings, cells, strict=True)
        return f"<td>{title}</td>" + "".join(f'<td data-heading="{heading}">{cell}</td>' for heading, cell in pairs)

    rows = []
    for path in estimate.paths if estimate else ():
        cells = []
        for name, quantity in QUANTITIES.items():
            value, std = getattr(path, name), getattr(path.std, name)
            bar = "" if std is None else f" <small>± {_two_digits(quantity.factor * SIGMAS_95 * std)}</small>"
            cells.append(_UNKNOWN if value is None else f"{quantity.factor * value:.{quantity.decimals}f}{bar}")
        for value, spec in ((path.ris_elevation_rad, ".3f"), (path.ris_curvature_per_m, ".4f"), (gain_db(path), ".1f")):
            cells.append(_UNKNOWN if value is None else format(value, spec))
        look = looks[path.id]
        rows.append(row(f'<span class="sign" style="color:{look.colour}">{look.sign}</span>{path.id}', cells))
    for number, leg in enumerate(estimate.bs_paths if estimate else ()):
        cells = [f"{leg.delay_s * 1e9:.3f}", _UNKNOWN, f"{leg.ris_aoa_rad:.5f}", _UNKNOWN]
        cells += [f"{leg.ris_elevation_rad:.3f}", f"{leg.ris_curvature_per_m:.4f}", f"{gain_db(leg):.1f}"]
        rows.append(row(f"From the BS{f', echo {number}' * bool(number)}", cells))
    head = "".join(f"<th>{each}</th>" for each in ("Path", *headings))
    body = "".join(f"<tr>{each}</tr>" for each in rows or ['<td class="note">No paths</td>'])
    return f'<div class="card"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
