"""The plots. Each draws from sources that `page` fills."""

from typing import Any

import numpy as np
from bokeh.models import (
    ColumnDataSource,
    CustomJSHover,
    CustomJSTickFormatter,
    CustomJSTransform,
    DataRange1d,
    HoverTool,
)
from bokeh.plotting import figure
from bokeh.transform import transform

from risflow.dashboard.columns import FRONT_VIEW_CENTRE, QUANTITIES, WEAKEST_RADIUS

_INK, _GREY, _FAINT = "#1c2733", "#566372", "#dde2e8"
_FONT = "system-ui, sans-serif"
_TEXT: dict[str, Any] = {"text_font": {"value": _FONT}, "text_font_size": "12px", "text_color": _INK}
_PATH_TIPS = [
    ("Path", "@id at @time_s{0.000} s"),
    *((each.label, f"@{name}{{{each.decimals}}} @{name}_bar{{bar}}") for name, each in QUANTITIES.items()),
]
_TIP = """
if (format == "bar") return isNaN(value) ? "" : `± ${Number(value.toPrecision(2))}`
return isNaN(value) ? "–" : value.toFixed(format)
"""


def _figure(title: str, height: int, **options: Any) -> Any:
    plot: Any = figure(
        title=title,
        height=height,
        sizing_mode="stretch_width",
        margin=5,
        **{"tools": "pan,box_zoom,wheel_zoom,reset,save", **options},
    )
    plot.update(min_border_bottom=10, outline_line_color=None)
    plot.styles = {"border-radius": "8px", "overflow": "hidden", "background": "white"}
    plot.stylesheets = [":host(.hidden) { display: none; }"]
    plot.toolbar.update(logo=None, autohide=True)
    plot.title.update(text_font=_FONT, text_font_size="13px", text_color=_INK, standoff=8)
    plot.grid.grid_line_color = "#edf0f3"
    for axis in plot.axis:
        axis.update(axis_line_color=_FAINT, major_tick_line_color=_FAINT, minor_tick_line_color=None)
        for part in ("axis_label", "major_label"):
            style = _TEXT | {"text_font": _FONT, "text_color": _GREY, "text_font_style": "normal"}
            axis.update(**{f"{part}_{name}": value for name, value in style.items()})
    return plot


def _padded(share: float) -> DataRange1d:
    return DataRange1d(range_padding=share, only_visible=True)


def hold_axes(plot: Any, origin: ColumnDataSource) -> Any:
    """A plot with no point at all has no axes, and complains. This gives it an unseen one, to switch on until then."""
    return plot.scatter("x", "y", alpha=0, source=origin)


def show(plot: Any, shown: bool) -> None:
    """With Bokeh's own `visible`, a hidden plot would have no axes either."""
    plot.css_classes = [] if shown else ["hidden"]


def _explain(plot: Any, paths: Any) -> None:
    tip = CustomJSHover(code=_TIP)
    formatters: Any = {f"@{name}{part}": tip for name in QUANTITIES for part in ("", "_bar")}
    plot.add_tools(HoverTool(renderers=[paths], tooltips=_PATH_TIPS, formatters=formatters, limit=1, visible=False))


def _points(plot: Any, x: str, y: str, paths: ColumnDataSource) -> None:
    _explain(plot, plot.scatter(x, y, marker="marker", size="size", color="colour", fill_alpha="alpha", source=paths))


def delay_doppler(latest: ColumnDataSource, tracks: ColumnDataSource) -> Any:
    """The paths now, over where they have been."""
    x, y = "delay_s", "doppler_hz"
    labels = {"x_axis_label": QUANTITIES[x].label, "y_axis_label": QUANTITIES[y].label}
    plot = _figure("Delay-Doppler plane", 320, name="plane", x_range=_padded(0.2), y_range=_padded(0.3), **labels)
    plot.scatter(x, y, size=3, color="colour", alpha=0.25, line_color=None, source=tracks)
    plot.segment(f"{x}_low", y, f"{x}_high", y, color="colour", source=latest)
    plot.segment(x, f"{y}_low", x, f"{y}_high", color="colour", source=latest)
    _points(plot, x, y, latest)
    plot.text(x, y, "label", anchor="anchor", padding=(9, 5), source=latest, **_TEXT)
    return plot


def directions(latest: ColumnDataSource, bs: ColumnDataSource, above: ColumnDataSource, front: ColumnDataSource) -> Any:
    """A dial around the RIS's cells: a ray for each path, 40 dB from the inner circle to the rim."""
    ranges = {"x_range": _padded(0.08), "y_range": _padded(0.1), "match_aspect": True}
    plot = _figure("The RIS and its paths, from above", 320, tools="save", **ranges)
    plot.update(name="directions", min_border_left=14, frame_align=False)
    plot.axis.visible = plot.grid.visible = False
    turn, spokes = np.linspace(0, 2 * np.pi, 121), np.exp(1j * np.arange(12) * np.pi / 6)
    for radius in np.linspace(WEAKEST_RADIUS, 1, 3):
        plot.line(radius * np.cos(turn), radius * np.sin(turn), color=_FAINT, line_dash="dotted", line_width=1.5)
    plot.segment(WEAKEST_RADIUS * spokes.real, WEAKEST_RADIUS * spokes.imag, spokes.real, spokes.imag, color="#edf0f3")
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
    plot.segment(0, 0, "x", "y", color="colour", alpha="alpha", line_width=2, source=latest)
    plot.scatter("x", "y", marker="square", size=3, color=_INK, line_color=None, source=above)
    plot.scatter("x", "y", marker="square", size=2, color=_INK, line_color=None, source=front)
    place = {"x": [FRONT_VIEW_CENTRE.real], "y": [FRONT_VIEW_CENTRE.imag - 0.36]}
    plot.text(**place, text=["front"], anchor="center", name="front_label", **(_TEXT | {"text_color": _GREY}))
    _points(plot, "x", "y", latest)
    return plot


def track(name: str, tracks: ColumnDataSource, time_range: DataRange1d) -> Any:
    """One quantity over time, with 95% error bars."""
    options = {"x_range": time_range, "y_range": _padded(0.15), "x_axis_label": "Stream time (s)", "name": name}
    plot = _figure(QUANTITIES[name].label, 240, **options)
    plot.xaxis.ticker.desired_num_ticks = 4
    plot.segment("time_s", f"{name}_low", "time_s", f"{name}_high", color="colour", alpha=0.55, source=tracks)
    _points(plot, "time_s", name, tracks)
    return plot


def error_bars(name: str, tracks: ColumnDataSource, time_range: DataRange1d) -> Any:
    """A track's bars about zero. A path that moves covers thousands of times their length, and hides them there."""
    plot = _figure("Its error bars", 150, x_range=time_range, y_range=_padded(0.15), name=f"{name}_bar")
    plot.xaxis.ticker.desired_num_ticks = plot.yaxis.ticker.desired_num_ticks = 4
    plot.yaxis.formatter = CustomJSTickFormatter(code="return `${Number(tick.toPrecision(4))}`.replace('-', '−')")
    below = transform(f"{name}_bar", CustomJSTransform(v_func="return xs.map(x => -x)"))
    _explain(plot, plot.segment("time_s", below, "time_s", f"{name}_bar", color="colour", alpha="alpha", source=tracks))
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
    points = plot.scatter("x", "y", marker="marker", size=11, color="colour", source=scatterers)
    tips = [("path", "@id"), ("kind", "@kind"), ("x, y, z (m)", "@x{0.00}, @y{0.00}, @z{0.00}")]
    plot.add_tools(HoverTool(renderers=[points], tooltips=tips, visible=False))
    plot.scatter("x", "y", marker="marker", size=11, fill_color="white", line_color=_INK, line_width=1.5, source=sites)
    plot.text("x", "y", "name", y_offset=-9, text_align="center", source=sites, **_TEXT)
    return plot
