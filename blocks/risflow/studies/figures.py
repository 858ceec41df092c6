"""A study's figures, in PNG and PDF, at the width of a two-column page.

The first varied key is the x axis. Each method is a curve; a lone method has one for each value of the second key.
Further keys get panels of their own. Every curve has its own marker and dashes, so none depends on its colour.
"""

import math
import string
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from risflow.inputs.run_files import note_output
from risflow.studies.results import Row, axes
from risflow.studies.study import Study

_WIDTH_IN, _ROW_IN = 7.16, 1.95
_MAX_PANELS, _MAX_COLUMNS = 12, 4
_BAR_GAP_PT = 1.0
# Okabe and Ito's colours, without the yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666", "#000000")
_MARKERS = "os^DvP<X>*"
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)), (0, (5, 1, 1, 1, 1, 1)))
_STYLE: Any = {
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.2,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.dpi": 250,
}
_METHODS = {"ml": "ML", "dlr4dtd": "DLR4DTD", "4dstdce": "4DSTDCE", "cp-als-qr": "CP-ALS-QR"}
_METHODS |= {"ls": "LS", "lmmse": "LMMSE", "omp": "OMP"}
_NAMES = {"crb": "CRB", "perfect": "Perfect knowledge", "genie": "LS on the true paths"} | _METHODS
_KEYS = {"snr": "SNR", "mu1": "μ₁", "mu2": "μ₂", "gamma": "γ", "speed": "Speed", "iteration": "Iteration"}
_KEYS |= {"half_slots": "patterns"}
_UNITS = {"db": "dB", "kmh": "km/h", "hz": "Hz", "s": "s", "rad": "rad", "wavelengths": "wavelengths"}
_STATISTICS = {"mean": "Mean", "median": "Median", "gross_share": "Gross failures"}


class _Panel(NamedTuple):
    title: str
    measure: str
    statistic: str
    rows: list[Row]


def draw_figures(study: Study, rows: list[Row], directory: Path) -> list[Path]:
    """Returns the files that it wrote."""
    written = []
    with matplotlib.rc_context(_STYLE):
        for stem, panels, columns in _sheets(study, rows):
            for page, start in enumerate(range(0, len(panels), _MAX_PANELS), 1):
                figure = _figure(study, panels[start : start + _MAX_PANELS], columns)
                for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                    written.append(directory / (f"{stem}-{page}.{kind}" if page > 1 else f"{stem}.{kind}"))
                    note_output(written[-1], "--out")
                    figure.savefig(written[-1], metadata=metadata)
                    figure.set_layout_engine("none")
    return written


def _curve_axes(study: Study) -> int:
    """How many of the axes one panel shows."""
    return 2 if len(study.estimators()) == 1 and len(axes(study)) > 1 else 1


def _sheets(study: Study, rows: list[Row]) -> Iterator[tuple[str, list[_Panel], int]]:
    """A figure of one measure has all its statistics; one of several has a file for each statistic."""
    shown, facets = _curve_axes(study), dict[str, list[Row]]()
    for row in rows:
        facets.setdefault(", ".join(map(_setting, axes(study)[shown:], row.place[shown:])), []).append(row)
    for stem in study.trial.figures if study.file.figures is None else study.file.figures:
        measures = [name for name in study.trial.figures[stem] if any(row.measure == name for row in rows)]
        if not measures:
            continue
        if len(measures) == 1:
            kinds = [kind for kind in _STATISTICS if any(getattr(row, kind) for row in rows)]
            grid = [
                [_Panel("\n".join(filter(None, (_STATISTICS[kind], title))), measures[0], kind, part) for kind in kinds]
                for title, part in facets.items()
            ]
            yield stem, *_laid_out(grid)
            continue
        for kind, name in (("mean", stem), ("median", f"{stem}-median")):
            yield (
                name,
                *_laid_out([[_Panel(title, each, kind, part) for each in measures] for title, part in facets.items()]),
            )


def _laid_out(grid: list[list[_Panel]]) -> tuple[list[_Panel], int]:
    """The panels in order, and how many stand side by side. A page is wider than a figure should be tall."""
    rows = list(zip(*grid, strict=True)) if len(grid[0]) < len(grid) <= _MAX_COLUMNS else grid
    return [panel for row in rows for panel in row], min(len(rows[0]), _MAX_COLUMNS)


def _figure(study: Study, panels: list[_Panel], columns: int) -> Figure:
    lines = math.ceil(len(panels) / columns)
    figure = Figure((_WIDTH_IN, lines * _ROW_IN * (1.2 if columns < 4 else 1) + 0.35), layout="constrained")
    legend: dict[str, Any] = {}
    for index, panel in enumerate(panels):
        plot = figure.add_subplot(lines, columns, index + 1)
        plot.set_title(f"({string.ascii_lowercase[index]}) {_text(panel.title)}", loc="left")
        legend |= _draw(plot, study, panel)
    across = max(min(len(legend), 6, 90 // (max(map(len, legend), default=0) + 5)), 1)
    figure.legend(list(legend.values()), list(legend), loc="outside upper center", ncols=across, handlelength=3)
    return figure


def _draw(plot: Axes, study: Study, panel: _Panel) -> dict[str, Any]:
    measure, share = study.trial.measures[panel.measure], panel.statistic == "gross_share"
    rows = [row for row in panel.rows if row.measure == panel.measure and getattr(row, panel.statistic)]
    x_of = _x_axis(plot, study, places := [row.place[0] if row.place else "" for row in rows])
    curves: dict[tuple[str, str], list[tuple[float, ...]]] = {}
    for row, x in zip(rows, x_of, strict=True):
        setting = _setting(axes(study)[1], row.place[1]) if _curve_axes(study) == 2 else ""
        curves.setdefault((row.method, setting), []).append((x, *getattr(row, panel.statistic)))
    handles, seen, positive = {}, list[str](), False
    style: dict[str, Any]
    for (method, setting), points in sorted(curves.items(), key=lambda curve: curve[0][0] in study.trial.references):
        x, *values = np.array(sorted(points)).T
        y = np.array(values) * 100 if share else np.where(measure.linear | (np.array(values) > 0), values, np.nan)
        y = 10 * np.log10(y) if measure.decibels and not share else y
        positive |= bool(np.isfinite(y[0]).any())
        name = _NAMES.get(method, method)
        if method in study.trial.references:
            label, style = name, {"color": "0.7", "linewidth": 3.2, "zorder": 1.7}  # shows behind a method on it
            style |= {"linestyle": (0, (1, 0.6))} if method == "genie" else {}
        else:
            label, style = setting or name, _style(len(seen) if setting else _seat(study, method))
            style |= {} if _are_numbers(places) else {"linestyle": "none", "markersize": 4.5}  # nothing lies between
            seen.append(label)
            # The intervals stand side by side, or they would hide each other.
            aside = (len(seen) - (len(curves) + 1) / 2) * _BAR_GAP_PT / 72
            bars = plot.vlines(x, y[1], y[2], color=style["color"], alpha=0.55, linewidth=0.5, zorder=1.8)
            bars.set_transform(plot.transData + ScaledTranslation(aside, 0, plot.figure.dpi_scale_trans))
        style |= {"marker": "_", "markersize": 10} if len(x) == 1 and "marker" not in style else {}
        (handles[_text(label)],) = plot.plot(x, y[0], markevery=len(x) // 20 + 1, **style)
    plot.set_ylabel("Share of trials (%)" if share else _text(measure.label))
    if share:
        plot.set_ylim(0, max(plot.get_ylim()[1], 5))
    elif positive and not (measure.decibels or measure.linear):
        plot.set_yscale("log")
        if np.ptp(np.log10(plot.get_ylim())) > 2:
            plot.yaxis.set_minor_locator(NullLocator())
    return handles


def _seat(study: Study, method: str) -> int:
    """A built-in method looks the same in every figure."""
    return list(dict.fromkeys([*_METHODS, *study.estimators()])).index(method)


def _style(index: int) -> dict[str, Any]:
    colour, marker, dashes = (each[index % len(each)] for each in (_COLOURS, _MARKERS, _DASHES))
    return {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "none"}


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _x_axis(plot: Axes, study: Study, values: list[Any]) -> list[float]:
    """Label the axis, and return where each value lies on it."""
    name, unit = _name_and_unit(axes(study)[0]) if axes(study) else ("", "")
    name = name[0].upper() + name[1:] if name[:1].isascii() and name else name
    plot.set_xlabel(_text(f"{name} ({unit})" if unit else name))
    if not _are_numbers(values):
        labels = list(dict.fromkeys(map(_value, values)))
        slant: Any = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if len("".join(labels)) > 20 else {}
        plot.set_xticks(range(len(labels)), [_text(label.replace("_", " ")) for label in labels], **slant)
        return [labels.index(_value(value)) for value in values]
    ordered = sorted(set(values))
    if len(ordered) > 2 and ordered[0] > 0 and ordered[-1] - ordered[-2] >= 4 * (ordered[1] - ordered[0]):
        plot.set_xscale("log")
        if len(ordered) <= 9:
            plot.set_xticks(ordered, [_value(value) for value in ordered])
            plot.xaxis.set_minor_locator(NullLocator())
    else:
        whole = all(type(value) is int for value in values)
        plot.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
    return values


def _name_and_unit(key: str) -> tuple[str, str]:
    last = key.rpartition(".")[2]
    name, _, unit = last.rpartition("_")
    name, unit = (name, _UNITS[unit]) if name and unit in _UNITS else (last, "")
    return _KEYS.get(name, name.replace("_", " ")), unit


def _setting(key: str, value: Any) -> str:
    name, unit = _name_and_unit(key)
    return str(value) if key == "case" else f"{name} = {_value(value)} {unit}".strip()


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return f"{value:g}".replace("-", "−") if type(value) in (int, float) else str(value)


def _text(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")
