"""Records as the columns that the plots draw, in the units that they show."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from risflow.dashboard.looks import Looks
from risflow.locate.plot import ellipse_outline, path_corners
from risflow.locate.position import Position, Vector
from risflow.model.record import BsPathEstimate, Estimate, PathEstimate


class Quantity(NamedTuple):
    """How a field of a path is shown."""

    label: str
    decimals: int
    factor: float = 1.0  # to the label's unit


QUANTITIES = {
    "delay_s": Quantity("Delay (ns)", 3, 1e9),
    "doppler_hz": Quantity("Doppler (Hz)", 2),
    "ris_aod_rad": Quantity("Direction at the RIS (rad)", 5),
    "ms_aoa_rad": Quantity("Arrival at the vehicle (rad)", 5),
}
SIGMAS_95 = 1.96
# On the dial of directions, whose rim has the radius 1:
WEAKEST_RADIUS = 0.45
FRONT_VIEW_CENTRE = -1.22 + 0.88j
_RIS_RADIUS, _FRONT_VIEW_RADIUS = 0.32, 0.27
_RANGE_DB = 40.0
_NEAR_SHARE = 0.04

Columns = dict[str, Any]


def gain_db(path: PathEstimate | BsPathEstimate) -> float:
    """20·log10 of the magnitude."""
    return 20 * math.log10(min(max(math.hypot(path.gain[0], path.gain[1] or 0.0), 1e-300), 1e300))


def track_columns(estimates: Sequence[Estimate], looks: Looks, only: int | None = None) -> Columns:
    """One row for each path of each record: every quantity, with the half width and the ends of its 95% interval."""
    rows = [(each, path) for each in estimates for path in each.paths if only in (None, path.id)]
    columns: Columns = {
        "time_s": np.array([each.time_s for each, _ in rows]),
        "id": [str(path.id) for _, path in rows],
        "colour": [looks[path.id].colour for _, path in rows],
        "marker": [looks[path.id].marker for _, path in rows],
        "size": np.array([9.0 if each is estimates[-1] else 3.0 for each, _ in rows]),
        "alpha": np.array([1.0 if each.status == "ok" else 0.35 for each, _ in rows]),
    }
    for name, quantity in QUANTITIES.items():
        values = quantity.factor * np.array([getattr(path, name) for _, path in rows], float)
        bars = quantity.factor * SIGMAS_95 * np.array([getattr(path.std, name) for _, path in rows], float)
        columns |= {name: values, f"{name}_bar": bars, f"{name}_low": values - bars, f"{name}_high": values + bars}
    return columns


def latest_columns(estimates: Sequence[Estimate], looks: Looks) -> Columns:
    """The last record's paths, sized by their strength, with the tips of their rays on the dial."""
    latest = list(estimates)[-1:]
    paths, columns = [path for each in latest for path in each.paths], track_columns(latest, looks)
    gains_db = np.array([gain_db(path) for path in paths])
    strength = np.clip(1 + (gains_db - gains_db.max(initial=-np.inf)) / _RANGE_DB, 0, 1)
    tips = (WEAKEST_RADIUS + (1 - WEAKEST_RADIUS) * strength) * np.exp(1j * columns["ris_aod_rad"])
    return columns | _points(tips) | _labels(columns) | {"size": 9 + 8 * strength}


def _labels(columns: Columns) -> Columns:
    """Paths that lie on each other in the delay-Doppler plane share the label of the strongest."""
    places = np.nan_to_num([columns["delay_s"], columns["doppler_hz"]]).T
    labels: list[list[str]] = [[] for _ in places]
    for place, path_id in zip(places, columns["id"], strict=True):
        near = np.abs(places - place) <= _NEAR_SHARE * np.ptp(places, axis=0)
        labels[near.all(axis=1).argmax()].append(path_id)
    delays = places[:, 0]  # a label runs towards the middle, or a long one would be cut off
    anchors = ["bottom_right" if 2 * each > delays.min() + delays.max() else "bottom_left" for each in delays]
    return {"label": [", ".join(each) for each in labels], "anchor": anchors}


def _points(places: np.ndarray) -> Columns:
    return {"x": places.real.copy(), "y": places.imag.copy()}


def _fitted(places: np.ndarray, radius: float) -> np.ndarray:
    return places * (radius / (np.abs(places).max(initial=0) or 1))


def cell_columns(cells: Sequence[Vector]) -> tuple[Columns, Columns]:
    """The RIS from above, in the middle of the dial; and from the front, beside it, if it has any height."""
    x, y, z = np.array(cells, float).reshape(-1, 3).T
    above, front = x + 1j * y, np.empty(0, complex)
    if len(cells) and np.ptp(z) > 1e-6:
        above = above - above.mean()
        across = (above * np.exp(-0.5j * np.angle(np.sum(above**2)))).real  # along its widest side
        front = FRONT_VIEW_CENTRE + _fitted(across + 1j * (z - z.mean()), _FRONT_VIEW_RADIUS)
    return _points(_fitted(np.unique(above), _RIS_RADIUS)), _points(front)


def bs_columns(estimates: Sequence[Estimate]) -> Columns:
    """The direction of the BS, on the dial's rim."""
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


def leg_columns(positions: Sequence[Position], looks: Looks) -> Columns:
    """The last position's paths, each from the RIS to the vehicle."""
    paths = path_corners(positions[-1]) if positions else []
    lines = {key: [[corner[axis] for corner in corners] for _, corners in paths] for axis, key in enumerate("xy")}
    return lines | {"colour": [looks[path_id].colour for path_id, _ in paths]}


def scatterer_columns(positions: Sequence[Position], looks: Looks) -> Columns:
    """Where they bounce."""
    found = positions[-1].scatterers if positions else []
    return {key: [each.position_m[axis] for each in found] for axis, key in enumerate("xyz")} | {
        "id": [str(each.path_id) for each in found],
        "colour": [looks[each.path_id].colour for each in found],
        "marker": [looks[each.path_id].marker for each in found],
        "kind": [each.kind or "not known" for each in found],
    }
