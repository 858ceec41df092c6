"""One browser's view: lays the page out, and redraws it when the history has changed."""

import time
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div

from risflow.dashboard import columns, panels, plots
from risflow.dashboard.history import History

_REDRAW_MS = 400
_PATIENCE_S = 3.0
_ALL = "all"
_TEMPLATE: Any = """
{% block postamble %}
<link rel="icon" href="data:,">
<style>html, body { height: auto; background: #eef1f5; } body { padding: 10px 14px; }</style>
{% endblock %}
"""


def _div(name: str, text: str = "") -> Div:
    # Without disable_math, a $$ in the stream would make the browser typeset it.
    return Div(name=name, text=text, sizing_mode="stretch_width", stylesheets=[panels.STYLE], disable_math=True)


class Page:
    """Fills `document`. The history is only ever touched from the server's own thread."""

    def __init__(self, document: Document, history: History, endpoint: str) -> None:
        self._history, self._endpoint = history, endpoint
        self._drawn: tuple[int, str] | None = None
        self._header, self._table = _div("header"), _div("table")
        # The browser echoes each drawing's mark, so that a slow one gets fewer drawings instead of a growing queue.
        self._header.js_on_change("tags", CustomJS(args={"echo": self._table}, code="echo.tags = cb_obj.tags"))
        self._marked_s = time.monotonic()
        self._choice: Any = Select(name="choice", value=_ALL, width=130)
        self._choice.on_change("value", lambda attr, old, new: self.redraw())
        self._sources = {name: ColumnDataSource(data, name=name) for name, data in self._data().items()}
        source = self._sources
        self._position = plots.position(*(source[name] for name in ("route", "sites", "ellipse", "legs", "scatterers")))
        time_range = DataRange1d(range_padding=0.03)
        tracks = [plots.track(name, source["tracks"], time_range) for name in columns.QUANTITIES]
        now = [plots.delay_doppler(source["latest"], source["tracks"]), plots.ring(source["latest"], source["bs"])]
        for plot in (now[0], *tracks):
            plots.hold_axes(plot, source["no_tracks"])
        caption = (
            '<b>Tracks</b> <span class="note">with 95% error bars; choose one path to see them at its scale</span>'
        )
        title = _div("caption", caption)
        title.align = "center"
        wide: dict[str, Any] = {"sizing_mode": "stretch_width"}
        wrapping: dict[str, Any] = {"styles": {"flex-wrap": "wrap"}, **wide}
        self._now = row(*now, **wrapping)
        self.redraw()
        document.title = "risflow"
        document.template = _TEMPLATE
        document.add_root(
            column(
                self._header,
                self._now,
                row(title, self._choice, **wide),
                row(*tracks, **wrapping),
                self._table,
                **wide,
            )
        )
        document.add_periodic_callback(self._tick, _REDRAW_MS)

    def _tick(self) -> None:
        if self._table.tags == self._header.tags or time.monotonic() > self._marked_s + _PATIENCE_S:
            drawn = self._drawn
            self.redraw()
            if self._drawn != drawn:
                self._header.tags, self._marked_s = [self._history.revision], time.monotonic()

    def _data(self) -> dict[str, columns.Columns]:
        estimates, positions = self._history.estimates, self._history.positions
        only = int(self._choice.value) if self._choice.value.removeprefix("-").isdecimal() else None
        tracks = columns.track_columns(estimates, only)
        return {
            "tracks": tracks,
            "no_tracks": {axis: [] if tracks["id"] else [0] for axis in "xy"},
            "latest": columns.latest_columns(estimates),
            "bs": columns.bs_columns(estimates),
            "route": columns.route_columns(positions),
            "sites": columns.site_columns(positions),
            "ellipse": columns.ellipse_columns(positions),
            "legs": columns.leg_columns(positions),
            "scatterers": columns.scatterer_columns(positions),
        }

    def redraw(self) -> None:
        """Bring everything up to date. The header goes last, so that it never speaks of what is not drawn yet."""
        if self._drawn != (wanted := (self._history.revision, self._choice.value)):
            self._drawn = wanted
            self._draw_records()
        self._header.text = panels.header(self._history, self._endpoint, time.monotonic())

    def _draw_records(self) -> None:
        history = self._history
        last = history.estimates[-1] if history.estimates else None
        self._table.text = panels.path_table(last)
        for name, data in self._data().items():
            if len(next(iter(data.values()))) or len(next(iter(self._sources[name].data.values()))):
                self._sources[name].data = data
        self._now.children = [*self._now.children[:2], *([self._position] if history.positions else [])]
        ids = [str(each) for each in sorted(path.id for path in (last.paths if last else ()))]
        if self._choice.value not in (_ALL, *ids):
            ids.append(self._choice.value)  # a path that has vanished stays chosen
        self._choice.options = [(_ALL, "All paths"), *((each, f"Path {each}") for each in ids)]
