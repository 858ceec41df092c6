"""One browser's view: lays the page out, and redraws it when the history has changed."""

import time
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div

from risflow.dashboard import columns, panels, plots, shell
from risflow.dashboard.history import History

_REDRAW_MS = 400
_PATIENCE_S = 3.0
_ALL = "all"
_CAPTION = '<b>Tracks</b> <span class="note">Choose a path to see its 95% error bars</span>'
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
# A finger that drags a plot could not scroll the page.
_FREE_TOUCH = 'if (matchMedia("(pointer: coarse)").matches) for (const plot of plots) plot.toolbar.active_drag = null'


def _div(name: str, text: str = "") -> Div:
    # Without disable_math, a $$ in the stream would make the browser typeset it.
    return Div(name=name, text=text, sizing_mode="stretch_width", stylesheets=[panels.STYLE], disable_math=True)


def _wrapping_row(parts: list[Any], shares: list[float]) -> Any:
    """The parts side by side, by their shares of the width; in a narrow window two to a line, and on a phone one."""
    for part, share in zip(parts, shares, strict=True):
        part.stylesheets += [
            f":host {{ flex: {share} 1 0 !important; min-width: 0; }}"
            "@media (max-width: 1240px) { :host { flex-basis: 40% !important; } }"
            "@media (max-width: 640px) { :host { flex-basis: 90% !important; } }"
        ]
    return row(*parts, styles={"flex-wrap": "wrap"}, **_WIDE)


class Page:
    """Fills `document`. The history is only ever touched from the server's own thread."""

    def __init__(self, document: Document, history: History, endpoint: str) -> None:
        self._history, self._endpoint = history, endpoint
        self._drawn: tuple[int, str] | None = None
        self._run, self._marked_s = history.run, time.monotonic()
        self._header, self._table = _div("header"), _div("table")
        self._choice: Any = Select(name="choice", value=_ALL, width=130)
        self._choice.on_change("value", lambda attr, old, new: self.redraw())
        self._sources = {name: ColumnDataSource(data, name=name) for name, data in self._data().items()}
        self._root = self._lay_out()
        # The browser echoes each mark, so that a slow one gets fewer drawings instead of a growing queue.
        echo = CustomJS(args={"echo": self._now}, code=f"echo.tags = cb_obj.tags; {shell.HEARD}")
        self._root.js_on_change("tags", echo)
        zoomable = {"plots": [*self._origins]}
        self._choice.js_on_change("tags", CustomJS(args=zoomable, code="for (const plot of plots) plot.reset.emit()"))
        document.js_on_event("document_ready", CustomJS(args=zoomable, code=_FREE_TOUCH))
        self.redraw()
        shell.enclose(document)
        document.add_root(self._root)
        document.add_periodic_callback(self._tick, _REDRAW_MS)

    def _lay_out(self) -> Any:
        source, time_range = self._sources, DataRange1d(range_padding=0.08, only_visible=True)
        self._plane = plots.delay_doppler(source["latest"], source["tracks"])
        self._directions = plots.directions(*(source[name] for name in ("latest", "bs", "ris_above", "ris_front")))
        self._position = plots.position(*(source[name] for name in ("route", "sites", "ellipse", "legs", "scatterers")))
        self._tracks = {name: plots.track(name, source["tracks"], time_range) for name in columns.QUANTITIES}
        self._bars = {name: plots.error_bars(name, source["tracks"], time_range) for name in columns.QUANTITIES}
        self._pairs = {name: column(self._tracks[name], self._bars[name], **_WIDE) for name in columns.QUANTITIES}
        zoomable = self._plane, self._position, *self._tracks.values(), *self._bars.values()
        self._origins = {plot: plots.hold_axes(plot, source["origin"]) for plot in zoomable}
        self._now = _wrapping_row([self._plane, self._directions, self._position], [3, 2, 3])
        self._now.name = "echo"
        caption = _div("caption", _CAPTION)
        caption.align = "center"
        tracks = _wrapping_row([*self._pairs.values()], [1] * len(self._pairs))
        parts = self._header, self._now, row(caption, self._choice, **_WIDE), tracks, self._table
        return column(*parts, name="page", **_WIDE)

    def _tick(self) -> None:
        if self._now.tags == self._root.tags or time.monotonic() > self._marked_s + _PATIENCE_S:
            self.redraw()
            self._marked_s = time.monotonic()
            self._root.tags = [self._marked_s]

    def _data(self) -> dict[str, columns.Columns]:
        history = self._history
        estimates, positions, looks = history.estimates, history.positions, history.looks
        tracks = columns.track_columns(
            estimates, looks, None if self._choice.value == _ALL else int(self._choice.value)
        )
        data = {
            "tracks": tracks,
            "origin": {"x": [tracks["time_s"][-1] if tracks["id"] else 0], "y": [0]},
            "latest": columns.latest_columns(estimates, looks),
            "bs": columns.bs_columns(estimates),
            "route": columns.route_columns(positions),
            "sites": columns.site_columns(positions),
            "ellipse": columns.ellipse_columns(positions),
            "legs": columns.leg_columns(positions, looks),
            "scatterers": columns.scatterer_columns(positions, looks),
        }
        data["ris_above"], data["ris_front"] = columns.cell_columns(history.ris_cells)
        return data

    def redraw(self) -> None:
        """Bring everything up to date. The header goes last, so that it never speaks of what is not drawn yet."""
        history = self._history
        if self._drawn != (history.revision, self._choice.value):
            self._offer_paths()
            self._drawn = history.revision, self._choice.value
            self._draw_records()
            self._choice.tags = [history.run, self._choice.value]  # when either changes, the browser drops its zoom
        self._header.text = panels.header(history, self._endpoint, time.monotonic())

    def _offer_paths(self) -> None:
        """Those of the last record that has any. In another run, an id is another path's."""
        paths = next((each.paths for each in reversed(self._history.estimates) if each.paths), [])
        ids = [str(each) for each in sorted(path.id for path in paths)]
        same_run, self._run = self._run == self._history.run, self._history.run
        if not (same_run and self._choice.value in ids):
            self._choice.value = _ALL
        self._choice.options = [(_ALL, "All paths"), *((each, f"Path {each}") for each in ids)]

    def _draw_records(self) -> None:
        history, data = self._history, self._data()
        self._table.text = panels.path_table(history.estimates[-1] if history.estimates else None, history.looks)
        filled = self._filled(data["tracks"])
        # The browser paints between these steps, and no plot may be without a point then.
        for plot, origin in self._origins.items():
            origin.visible |= not filled[plot]
        for name, source in self._sources.items():
            if len(next(iter(data[name].values()))) or len(next(iter(source.data.values()))):
                source.data = data[name]
        for plot, origin in self._origins.items():
            origin.visible = not filled[plot]
        # What the stream lacks is left out, once that is known: a sweep has no Doppler.
        unknown = not data["tracks"]["id"]
        plots.show(self._plane, filled[self._plane] or unknown)
        plots.show(self._position, filled[self._position])
        for name, pair in self._pairs.items():
            pair.visible = filled[self._tracks[name]] or unknown
            plots.show(self._bars[name], filled[self._bars[name]] and self._choice.value != _ALL)
        self._directions.select_one({"name": "front_label"}).visible = bool(len(data["ris_front"]["x"]))

    def _filled(self, tracks: columns.Columns) -> dict[Any, bool]:
        """Whether each plot has anything to draw. A track and its bars are named after their columns."""
        filled = {
            plot: bool(np.isfinite(tracks[plot.name]).any()) for plot in (*self._tracks.values(), *self._bars.values())
        }
        plane = filled[self._tracks["delay_s"]] and filled[self._tracks["doppler_hz"]]
        return filled | {self._plane: plane, self._position: bool(self._history.positions)}
