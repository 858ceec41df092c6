"""The page's text, as HTML. Whatever comes from the user or the stream is escaped."""

import math
import statistics
from html import escape

import numpy as np

from risflow.dashboard.columns import QUANTITIES, SIGMAS_95, colour, gain_db
from risflow.dashboard.history import History, State
from risflow.locate.plot import ellipse_axes
from risflow.locate.position import Position
from risflow.model.record import Estimate

STYLE = """
:host { font: 14px system-ui, sans-serif; color: #1c2733; font-variant-numeric: tabular-nums; }
.bk-clearfix { width: 100%; display: block !important; }
header { display: flex; flex-wrap: wrap; align-items: center; gap: 6px 16px; }
h1 { font-size: 24px; margin: 0; }
.state { padding: 3px 12px; border-radius: 14px; font-weight: 600; color: white; background: #5b6876; }
.state.live { background: #1b7a3d; }
.state.quiet, .state.waiting { background: #9a6700; }
.state.lost, .state.absent, .state.failed, .state.refused { background: #b42318; }
.note, small, th { color: #566372; }
.tiles { display: flex; flex-wrap: wrap; gap: 10px; margin-top: 10px; }
.tile, .card { background: white; border-radius: 8px; padding: 9px 14px; }
.tile { flex: 1 1 130px; min-width: min-content; }
.tile b { display: block; font-size: 23px; font-weight: 600; white-space: nowrap; }
.tile small { display: block; font-size: 12px; min-height: 1.3em; }
.tile.bad b { color: #b42318; }
.card { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; white-space: nowrap; }
th, td { text-align: right; padding: 4px 10px; }
th { font-weight: 500; border-bottom: 1px solid #dde2e8; }
th:first-child, td:first-child { text-align: left; }
.dot { display: inline-block; width: 11px; height: 11px; border-radius: 50%; margin-right: 8px; }
"""

_STATES: dict[State, tuple[str, str]] = {
    "absent": ("No stream", "Nothing publishes at {}. Start a flowgraph with --publish; this page will join it."),
    "waiting": ("Waiting", "Connected to {}; no estimate yet."),
    "live": ("Live", "{}"),
    "quiet": ("Stalled", "Connected to {}, but no estimate has come for some seconds."),
    "ended": ("Stream ended", "The run at {} has finished. These are its last values."),
    "failed": ("Run failed", "The run at {} failed or was cut short. These are its last values."),
    "refused": ("Refused", "{} refuses this subscriber. Check --key, --server-key, and the run's --allow."),
    "lost": ("Stream lost", "{} went away without ending its stream. These are its last values."),
}
_DECIMALS = {"delay_s": 3, "doppler_hz": 2, "ris_aod_rad": 5, "ms_aoa_rad": 5}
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
    )


def _tile(name: str, value: str, detail: str, bad: bool = False) -> str:
    return (
        f'<div class="tile{" bad" * bad}" data-name="{name}">'
        f"<small>{name}</small><b>{escape(value)}</b><small>{escape(detail)}</small></div>"
    )


def _milliseconds(seconds: float | None) -> str:
    return _UNKNOWN if seconds is None else f"{seconds * 1e3:,.{2 if seconds < 0.01 else 1}f} ms"


def _tiles(history: History) -> list[str]:
    last = history.estimates[-1] if history.estimates else None
    rate, latency = history.rate_per_s(), history.latency
    counts = ", ".join(f"{count:,} {status}" for status, count in history.statuses.most_common())
    if last is not None and last.reason is not None:
        counts = f"{last.reason.replace('_', ' ')[:40]}; {counts}"
    unexplained = (
        "estimated" if last is None or last.unexplained_db is None else f"unexplained: {last.unexplained_db:.1f} dB"
    )
    compute_s = statistics.median(history.compute_s) if history.compute_s else None
    tiles = [
        _tile("Subframe", f"{last.subframe:,}" if last else _UNKNOWN, f"at {last.time_s:,.3f} s" if last else ""),
        _tile("Status", last.status if last else _UNKNOWN, counts, last is not None and last.status != "ok"),
        _tile("SNR", f"{last.snr_db:.1f} dB" if last and last.snr_db is not None else _UNKNOWN, unexplained),
        _tile("Rate", _UNKNOWN if rate is None else f"{rate:,.{0 if rate >= 100 else 1}f} /s", "subframes received"),
        _tile("Latency", _milliseconds(latency.p50), f"median; 99%: {_milliseconds(latency.p99)}"),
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


def path_table(estimate: Estimate | None) -> str:
    """The last record's paths, each value with its 95% interval."""
    headings = ("Path", *(label for label, _ in QUANTITIES.values()), "Elevation (rad)", "Curvature (1/m)", "Gain (dB)")
    rows = []
    for path in estimate.paths if estimate else ():
        cells = [f'<span class="dot" style="background:{colour(path.id)}"></span>{path.id}']
        for name, (_, factor) in QUANTITIES.items():
            std, decimals = getattr(path.std, name), _DECIMALS[name]
            bar = "" if std is None else f" <small>± {factor * SIGMAS_95 * std:.2g}</small>"
            cells.append(_UNKNOWN if (value := getattr(path, name)) is None else f"{factor * value:.{decimals}f}{bar}")
        for value, spec in ((path.ris_elevation_rad, ".3f"), (path.ris_curvature_per_m, ".4f"), (gain_db(path), ".1f")):
            cells.append(_UNKNOWN if value is None else format(value, spec))
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    for number, leg in enumerate(estimate.bs_paths if estimate else ()):
        cells = [f"From the BS{f', echo {number}' * bool(number)}", f"{leg.delay_s * 1e9:.3f}", _UNKNOWN]
        cells += [f"{leg.ris_aoa_rad:.5f}", _UNKNOWN, f"{leg.ris_elevation_rad:.3f}", f"{leg.ris_curvature_per_m:.4f}"]
        rows.append("".join(f"<td>{cell}</td>" for cell in [*cells, f"{gain_db(leg):.1f}"]))
    body = "".join(f"<tr>{row}</tr>" for row in rows or ['<td class="note">No paths</td>'])
    return f'<div class="card"><table><tr>{"".join(f"<th>{each}</th>" for each in headings)}</tr>{body}</table></div>'
