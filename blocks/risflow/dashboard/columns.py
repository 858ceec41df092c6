"""Records as the columns that the plots draw, in the units that they show."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from risflow.locate.plot import ellipse_outline, path_corners
from risflow.locate.position import Position
from risflow.model.record import BsPathEstimate, Estimate, PathEstimate

# Paul Tol's bright and muted colours, which stay apart for the colour-blind.
COLOURS = ("#4477aa", "#ee6677", "#228833", "#ddaa33", "#aa3377", "#33bbee", "#332288", "#ee7733", "#999933")
SIGMAS_95 = 1.96
# Field, label, and the factor to the label's unit.
QUANTITIES = {
    "delay_s": ("Delay (ns)", 1e9),
    "doppler_hz": ("Doppler (Hz)", 1.0),
    "ris_aod_rad": ("Direction at the RIS (rad)", 1.0),
    "ms_aoa_rad": ("Arrival at the vehicle (rad)", 1.0),
}

_RANGE_DB = 40.0

Columns = dict[str, Any]


def colour(path_id: int) -> str:
    """A path keeps its colour for as long as it keeps its id."""
    return COLOURS[path_id % len(COLOURS)]


def gain_db(path: PathEstimate | BsPathEstimate) -> float:
    """20·log10 of the magnitude."""
    return 20 * math.log10(min(max(math.hypot(path.gain[0], path.gain[1] or 0.0), 1e-300), 1e300))


def track_columns(estimates: Iterable[Estimate], only: int | None = None) -> Columns:
    """One row for each path of each record: every quantity, with the ends of its 95% interval."""
    rows = [(each, path) for each in estimates for path in each.paths if only in (None, path.id)]
    columns: Columns = {
        "time_s": np.array([each.time_s for each, _ in rows]),
        "id": [str(path.id) for _, path in rows],
        "colour": [colour(path.id) for _, path in rows],
        "alpha": np.array([1.0 if each.status == "ok" else 0.25 for each, _ in rows]),
    }
    for name, (_, factor) in QUANTITIES.items():
        values = factor * np.array([getattr(path, name) for _, path in rows], float)
        bars = factor * SIGMAS_95 * np.array([getattr(path.std, name) for _, path in rows], float)
        columns |= {name: values, f"{name}_low": values - bars, f"{name}_high": values + bars}
    return columns


def latest_columns(estimates: Sequence[Estimate]) -> Columns:
    """The last record's paths, sized by their strength, with their rays from the ring's centre."""
    latest = list(estimates)[-1:]
    columns = track_columns(latest)
    gains_db = np.array([gain_db(path) for each in latest for path in each.paths])
    strength = np.clip(1 + (gains_db - gains_db.max(initial=-np.inf)) / _RANGE_DB, 0, 1)
    tips = (0.2 + 0.8 * strength) * np.exp(1j * columns["ris_aod_rad"])
    return columns | {"gain_db": gains_db, "size": 7 + 9 * strength, "x": tips.real.copy(), "y": tips.imag.copy()}


def bs_columns(estimates: Sequence[Estimate]) -> Columns:
    """The direction of the BS, on the ring."""
    angles = [each.ris_aoa_rad for each in list(estimates)[-1:] if each.ris_aoa_rad is not None]
    return {"x": np.cos(angles), "y": np.sin(angles)}


def route_columns(positions: Iterable[Position]) -> Columns:
    """Where the vehicle has been."""
    points = np.array([each.position_m for each in positions if each.position_m is not None]).reshape(-1, 3)
    return {"x": points[:, 0].copy(), "y": points[:, 1].copy()}


def site_columns(positions: Sequence[Position]) -> Columns:
    """The BS, the RIS, and the vehicle if it is found."""
    sites = [
        (name, marker, *point[:2])
        for each in list(positions)[-1:]
        for name, marker, point in (
            ("BS", "triangle", each.bs_position_m),
            ("RIS", "circle_dot", each.ris_position_m),
            ("vehicle", "square", each.position_m),
        )
        if point is not None
    ]
    return {key: [site[index] for site in sites] for index, key in enumerate(("name", "marker", "x", "y"))}


def ellipse_columns(positions: Sequence[Position]) -> Columns:
    """The outline of the last position's 95% ellipse."""
    x, y = ellipse_outline(positions[-1]) if positions else np.empty((2, 0))
    return {"x": x, "y": y}


def leg_columns(positions: Sequence[Position]) -> Columns:
    """The last position's paths, each from the RIS to the vehicle."""
    paths = path_corners(positions[-1]) if positions else []
    lines = {key: [[corner[axis] for corner in corners] for _, corners in paths] for axis, key in enumerate("xy")}
    return lines | {"colour": [colour(path_id) for path_id, _ in paths]}


def scatterer_columns(positions: Sequence[Position]) -> Columns:
    """Where they bounce."""
    found = positions[-1].scatterers if positions else []
    return {key: [each.position_m[axis] for each in found] for axis, key in enumerate("xyz")} | {
        "id": [str(each.path_id) for each in found],
        "colour": [colour(each.path_id) for each in found],
        "kind": [each.kind or "not known" for each in found],
    }
