"""A pattern on its cells, and where its power goes."""

from typing import TYPE_CHECKING

import numpy as np

from risflow.errors import InputError
from risflow.model.channel import Channel
from risflow.model.steering import Pattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RANGE_DB = 30.0
_POINTS_A_LOBE, _LEAST_POINTS, _MOST_POINTS = 4, 91, 1441
_PATH = "#d62728"


def plot_pattern(pattern: Pattern, channel: Channel) -> "Figure":
    """A pyplot figure of the cells' phases, and of the power that they send in each direction.

    The RIS is lit from the BS, as it was surveyed or estimated. Without a survey a flat RIS cannot tell the two legs
    apart, so the directions are then right only against each other.

    Args:
        pattern: What `steer` gave.
        channel: The one that it was chosen for.
    """
    from matplotlib import pyplot

    return draw_pattern(pyplot.figure(), pattern, channel)


def draw_pattern(figure: "Figure", pattern: Pattern, channel: Channel) -> "Figure":
    """Into an empty figure."""
    if pattern.pattern.shape != (channel.link.ris_cells,):
        raise InputError(f"pattern: expected {channel.link.ris_cells} cells, got shape {pattern.pattern.shape}")
    figure.set(size_inches=(11, 4.4), layout_engine="constrained")
    figure.suptitle(f"Expected gain {pattern.expected_gain_db:.1f} dB")
    cells, directions = figure.subplots(1, 2, width_ratios=(2, 3))
    _draw_cells(figure, cells, pattern, channel)
    _draw_directions(figure, directions, pattern, channel)
    return figure


def _draw_cells(figure: "Figure", axes: "Axes", pattern: Pattern, channel: Channel) -> None:
    array, weights = channel.link.ris_array, pattern.pattern
    x, y, z = array.positions.T * array.wavelength_m * 100
    across, up, names = (x, y, "xy") if array.is_level else (x, z, "xz") if np.ptp(x) >= np.ptp(y) else (y, z, "yz")
    side = 200 / np.sqrt(len(weights))  # in points, of a panel that fills the axes
    sizes = (0.3 + 0.7 * np.abs(weights) / (np.abs(weights).max() or 1.0)) * min(side, 24) ** 2
    colours = {"c": np.degrees(np.angle(weights)) % 360, "cmap": "twilight", "vmin": 0, "vmax": 360}
    dots = axes.scatter(across, up, sizes, marker="s", edgecolors="0.6", linewidths=0.3, **colours)
    axes.set(title="The cells", xlabel=f"{names[0]} (cm)", ylabel=f"{names[1]} (cm)")
    axes.set_aspect("equal", "datalim")
    figure.colorbar(dots, ax=axes, label="Phase (°)", ticks=range(0, 361, 90))


def radiated_db(pattern: Pattern, channel: Channel, azimuths_rad: np.ndarray, elevations_rad: np.ndarray) -> np.ndarray:
    """Against all cells in phase, (elevations, azimuths), at the distance of the strongest path."""
    array, paths = channel.link.ris_array, channel.paths
    curvature_per_m = paths.ris_curvature_per_m[np.abs(paths.gain).argmax()] if len(paths) else 0.0
    lit = pattern.pattern * array.response(paths.ris_aoa_rad, paths.ris_aoa_elevation_rad, paths.bs_curvature_per_m)
    lit = lit if channel.gains is None else lit * channel.gains.ris_gains
    fields = np.array([array.response(azimuths_rad, each, curvature_per_m) @ lit for each in elevations_rad])
    return np.asarray(10 * np.log10(np.maximum(np.abs(fields) ** 2, 1e-30)))


def _draw_directions(figure: "Figure", axes: "Axes", pattern: Pattern, channel: Channel) -> None:
    array, paths = channel.link.ris_array, channel.paths.take(np.flatnonzero(channel.paths.gain))
    low_rad, span_rad = -np.pi, 2 * np.pi
    if array.axis_rad is not None:  # its two sides look alike, so take that of the paths
        towards_rad = paths.ris_aod_rad[0] if len(paths) else -np.pi / 2
        low_rad, span_rad = array.axis_rad - np.pi * (np.sin(towards_rad - array.axis_rad) < 0), np.pi
    count = int(np.clip(_POINTS_A_LOBE * 2 * array.radius_wavelengths * span_rad, _LEAST_POINTS, _MOST_POINTS))
    azimuths_rad = np.linspace(low_rad, low_rad + span_rad, count)
    azimuths_deg, found_deg = (
        np.degrees(azimuths_rad),
        np.degrees(low_rad + (paths.ris_aod_rad - low_rad) % (2 * np.pi)),
    )
    lit_deg = np.degrees([paths.ris_aoa_rad, paths.ris_aoa_elevation_rad]).round().astype(int)
    title = f"Where its power goes, lit from azimuth {lit_deg[0]}° and elevation {lit_deg[1]}°".replace("-", "−")
    axes.set(title=title, xlabel="Azimuth (°)")
    label = "Against all cells in phase (dB)"
    if array.is_level:
        elevations_rad = paths.ris_elevation_rad[:1] if len(paths) else np.zeros(1)
        axes.plot(azimuths_deg, radiated_db(pattern, channel, azimuths_rad, elevations_rad)[0])
        axes.set(ylim=(-_RANGE_DB, 3), ylabel=label)
        heights = np.full(len(paths), 1.5)
    else:
        elevations_rad = np.linspace(-np.pi / 2, np.pi / 2, min(count, 2 * _LEAST_POINTS))
        power_db = radiated_db(pattern, channel, azimuths_rad, elevations_rad)
        image = axes.pcolormesh(
            azimuths_deg, np.degrees(elevations_rad), power_db, cmap="Blues", vmin=-_RANGE_DB, vmax=0
        )
        axes.set(ylabel="Elevation (°)")
        figure.colorbar(image, ax=axes, label=label)
        heights = np.degrees(paths.ris_elevation_rad)
    if len(paths):
        axes.plot(found_deg, heights, "o", color=_PATH, markerfacecolor="none", markersize=9, label="Paths found")
        axes.legend(loc="lower right")
