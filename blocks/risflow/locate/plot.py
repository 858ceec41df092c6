"""Positions from above: the shapes that the dashboard shares, and a figure for a notebook."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError
from risflow.locate.position import Position, Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHI2_95 = -2 * math.log(0.05)  # of two degrees of freedom
_VEHICLE, _SCATTERER, _INK = "#4477aa", "#ee7733", "0.15"


def ellipse_axes(position: Position) -> np.ndarray:
    """The half axes, as columns, of the 95% ellipse on the ground; the longer one last."""
    variances, directions = np.linalg.eigh(np.array(position.position_covariance_m2)[:2, :2])
    return directions * np.sqrt(CHI2_95 * np.maximum(variances, 0))


def ellipse_outline(position: Position) -> np.ndarray:
    """Its x and y, (2, points); no points if the record has no ellipse."""
    if position.position_m is None or position.position_covariance_m2 is None:
        return np.empty((2, 0))
    angles = np.linspace(0, 2 * np.pi, 49)
    return ellipse_axes(position) @ [np.cos(angles), np.sin(angles)] + np.array(position.position_m)[:2, None]


def path_corners(position: Position) -> list[tuple[int, list[Vector]]]:
    """The id of the line of sight and of each path that bounces, with its corners from the RIS to the vehicle."""
    if position.position_m is None:
        return []
    bounces = [(each.path_id, [each.position_m]) for each in position.scatterers]
    direct: list[tuple[int, list[Vector]]] = [] if position.path_id is None else [(position.path_id, [])]
    return [(path_id, [position.ris_position_m, *via, position.position_m]) for path_id, via in direct + bounces]


def plot_position(positions: Position | Iterable[Position], *, truth_m: ArrayLike | None = None) -> "Figure":
    """A pyplot figure, from above, of the survey, the vehicle with its 95% ellipse and heading, and the scatterers.

    Of many records it draws every place, and the ellipse, the heading and the paths of the last that has a position.

    Args:
        positions: One record or many, also as the dicts that `json.loads` makes of them.
        truth_m: The true place or places, (2 or 3,) or (places, 2 or 3), which are marked too.
    """
    from matplotlib import pyplot

    records = _records(positions)
    found = [each for each in records if each.position_m is not None]
    last = (found or records)[-1]
    figure, axes = pyplot.subplots(figsize=(8, 5.5), layout="constrained")

    def draw(places: Any, style: str, label: str, colour: str, **more: Any) -> None:
        if len(places):
            axes.plot(*np.array(places).T[:2], style, label=label, color=colour, **more)

    if last.bs_position_m != last.ris_position_m:  # a sounder has no BS
        draw([last.bs_position_m, last.ris_position_m], "^:", "BS", _INK, markevery=[0], linewidth=1, markersize=8)
    draw([last.ris_position_m], "o", "RIS", _INK, markerfacecolor="white", markersize=9, zorder=3)
    earlier = [each for each in found if each is not last]
    draw([each.position_m for each in earlier], ".", "earlier places", _VEHICLE, markersize=3)
    bounces = [each.position_m for record in earlier for each in record.scatterers]
    draw(bounces, ".", "earlier scatterers", _SCATTERER, markersize=3, alpha=0.4)
    for path_id, corners in reversed(path_corners(last)):  # the line of sight on top
        direct = path_id == last.path_id
        draw(corners, "-", "line of sight" * direct, _VEHICLE if direct else _SCATTERER, linewidth=1, alpha=0.7)
    for label, is_wall in (("scatterer", False), ("bounce on a wall", True)):
        places = [each.position_m for each in last.scatterers if (each.kind == "wall") == is_wall]
        draw(places, "D", label, _SCATTERER, markerfacecolor="white" if is_wall else _SCATTERER)
    for each in last.scatterers:
        axes.annotate(str(each.path_id), each.position_m[:2], (6, 5), textcoords="offset points", color=_INK)
    if last.position_m is not None:
        draw([last.position_m], "s", "vehicle", _VEHICLE, zorder=3)
        if (outline := ellipse_outline(last)).size:
            label = f"95% ellipse, ± {np.linalg.norm(ellipse_axes(last)[:, -1]):.2g} m"
            axes.fill(*outline, color=_VEHICLE, alpha=0.25, label=label)
        if last.heading_rad is not None:
            arrow = math.cos(last.heading_rad), math.sin(last.heading_rad)
            axes.quiver(*last.position_m[:2], *arrow, color=_VEHICLE, scale=2.5, scale_units="inches", width=0.005)
    if truth_m is not None:
        draw(np.atleast_2d(truth_m), "+", "truth", "black", markersize=5, markeredgewidth=0.7, zorder=4)
    title = f"Subframe {last.subframe}, {last.status.replace('_', ' ')}"
    title += f"; {len(found)} of {len(records)} records have a position" * (len(records) > 1)
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _records(positions: Any) -> list[Position]:
    try:
        listed = [positions] if isinstance(positions, Position | Mapping) else list(positions)
        records = msgspec.convert(listed, list[Position])
    except (TypeError, msgspec.ValidationError) as error:
        raise InputError(f"positions: expected one position record or many: {error}") from None
    if not records:
        raise InputError("positions: there is no record to draw")
    return records
