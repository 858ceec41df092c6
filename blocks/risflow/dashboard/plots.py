"""The plots. Each draws from sources that `page` fills."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool
from bokeh.plotting import figure

from risflow.dashboard.columns import QUANTITIES

_INK, _GREY, _FAINT = "#1c2733", "#566372", "#dde2e8"
_FONT = "system-ui, sans-serif"
_TEXT: dict[str, Any] = {"text_font": {"value": _FONT}, "text_font_size": "12px", "text_color": _INK}
_PATH_TIPS = [
    ("path", "@id"),
    *((label, f"@{name}{{0.000[00]}}") for name, (label, _) in QUANTITIES.items()),
]


def _figure(title: str, height: int, **options: Any) -> Any:
    plot: Any = figure(
        title=title,
        height=height,
        sizing_mode="stretch_width",
        min_width=300,
        margin=5,
        **{"tools": "pan,box_zoom,wheel_zoom,reset,save", **options},
    )
    plot.update(min_border_right=16, min_border_bottom=10, outline_line_color=None, toolbar_inner=True)
    plot.styles = {"border-radius": "8px", "overflow": "hidden", "background": "white"}
    plot.toolbar.update(logo=None, autohide=True)
    plot.title.update(text_font=_FONT, text_font_size="14px", text_color=_INK, standoff=8)
    plot.grid.grid_line_color = "#edf0f3"
    for axis in plot.axis:
        axis.update(axis_line_color=_FAINT, major_tick_line_color=_FAINT, minor_tick_line_color=None)
        for part in ("axis_label", "major_label"):
            style = _TEXT | {"text_font": _FONT, "text_color": _GREY, "text_font_style": "normal"}
            axis.update(**{f"{part}_{name}": value for name, value in style.items()})
    return plot


def _padded(share: float) -> DataRange1d:
    return DataRange1d(range_padding=share)


def hold_axes(plot: Any, origin: ColumnDataSource) -> None:
    """A plot with no point at all has no axes, and complains. `origin` holds an unseen one until there is."""
    plot.scatter("x", "y", alpha=0, source=origin)


def _points(plot: Any, x: str, y: str, latest: ColumnDataSource) -> None:
    points = plot.scatter(x, y, size="size", fill_color="colour", fill_alpha="alpha", line_color="white", source=latest)
    plot.add_tools(HoverTool(renderers=[points], tooltips=_PATH_TIPS, visible=False))


def delay_doppler(latest: ColumnDataSource, tracks: ColumnDataSource) -> Any:
    """The paths now, over where they have been."""
    x, y = "delay_s", "doppler_hz"
    labels = {"x_axis_label": QUANTITIES[x][0], "y_axis_label": QUANTITIES[y][0]}
    plot = _figure("Delay-Doppler plane", 320, x_range=_padded(0.2), y_range=_padded(0.3), **labels)
    plot.scatter(x, y, size=3, color="colour", alpha=0.25, line_color=None, source=tracks)
    plot.segment(f"{x}_low", y, f"{x}_high", y, color="colour", source=latest)
    plot.segment(x, f"{y}_low", x, f"{y}_high", color="colour", source=latest)
    _points(plot, x, y, latest)
    plot.text(x, y, "id", x_offset=9, y_offset=-6, source=latest, **_TEXT)
    return plot


def ring(latest: ColumnDataSource, bs: ColumnDataSource) -> Any:
    """The RIS from above: a ray for each path, 40 dB from the inner circle to the rim."""
    ranges = {"x_range": _padded(0.1), "y_range": _padded(0.1), "match_aspect": True}
    plot = _figure("Directions at the RIS", 320, tools="save", **ranges)
    plot.update(sizing_mode="fixed", width=340, min_width=340, min_border_left=14, frame_align=False)
    plot.axis.visible = plot.grid.visible = False
    turn, spokes = np.linspace(0, 2 * np.pi, 121), np.arange(12) * np.pi / 6
    for radius in (0.2, 0.6, 1.0):
        plot.line(radius * np.cos(turn), radius * np.sin(turn), color=_GREY if radius == 1 else _FAINT)
    plot.segment(0.2 * np.cos(spokes), 0.2 * np.sin(spokes), np.cos(spokes), np.sin(spokes), color="#edf0f3")
    marks = {"x": [1.15, 0, -1.17, 0], "y": [0, 1.14, 0, -1.16], "text": ["0", "π/2", "±π", "−π/2"]}
    plot.text(**marks, anchor="center", **(_TEXT | {"text_color": _GREY}))
    plot.segment(0, 0, "x", "y", color=_GREY, line_dash="dashed", source=bs)
    plot.text(
        "x",
        "y",
        {"value": "BS"},
        anchor="center",
        source=bs,
        **_TEXT,
        background_fill_color="white",
        border_line_color=_GREY,
        border_radius=4,
        padding=3,
    )
    plot.segment(0, 0, "x", "y", color="colour", alpha="alpha", line_width=2.5, source=latest)
    _points(plot, "x", "y", latest)
    return plot


def track(name: str, tracks: ColumnDataSource, time_range: DataRange1d) -> Any:
    """One quantity over time, with 95% error bars."""
    plot = _figure(QUANTITIES[name][0], 240, x_range=time_range, y_range=_padded(0.15), x_axis_label="Stream time (s)")
    plot.segment("time_s", f"{name}_low", "time_s", f"{name}_high", color="colour", alpha=0.55, source=tracks)
    points = plot.scatter("time_s", name, size=3.5, color="colour", alpha="alpha", line_color=None, source=tracks)
    plot.add_tools(HoverTool(renderers=[points], tooltips=_PATH_TIPS, visible=False))
    return plot


def position(
    route: ColumnDataSource,
    sites: ColumnDataSource,
    ellipse: ColumnDataSource,
    legs: ColumnDataSource,
    scatterers: ColumnDataSource,
) -> Any:
    """The road from above, with the paths in their colours."""
    options = {"x_axis_label": "x (m)", "y_axis_label": "y (m)", "match_aspect": True}
    plot = _figure("Position, 95% ellipse and scatterers", 320, x_range=_padded(0.3), y_range=_padded(0.3), **options)
    plot.scatter("x", "y", size=3, color="#4477aa", alpha=0.5, line_color=None, source=route)
    plot.patch("x", "y", color="#4477aa", fill_alpha=0.2, source=ellipse)
    plot.multi_line("x", "y", color="colour", alpha=0.6, source=legs)
    points = plot.scatter("x", "y", marker="diamond", size=13, color="colour", line_color="white", source=scatterers)
    tips = [("path", "@id"), ("kind", "@kind"), ("x, y, z (m)", "@x{0.00}, @y{0.00}, @z{0.00}")]
    plot.add_tools(HoverTool(renderers=[points], tooltips=tips, visible=False))
    plot.scatter("x", "y", marker="marker", size=11, fill_color="white", line_color=_INK, line_width=1.5, source=sites)
    plot.text("x", "y", "name", y_offset=-9, text_align="center", source=sites, **_TEXT)
    return plot
