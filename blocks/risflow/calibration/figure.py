"""The figure of a calibration: each element's amplitude and phase."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from risflow.calibration.result import ARRAY_NAMES, Calibration
from risflow.errors import InputError
from risflow.formats.output import check_writable, replacing

_LEAST_AMPLITUDE = 0.03  # a dead element stays on the page


def check_figure_path(path: Path) -> str:
    """The format that the name asks for."""
    check_writable(path)
    if (kind := path.suffix[1:].lower()) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: expected the name of a figure, which ends in .png, .pdf or .svg")
    return kind


def draw_gains(calibration: Calibration, path: Path) -> None:
    """A column for each array of several elements. An upright RIS is drawn as it stands."""
    kind, ris = check_figure_path(path), calibration.link.ris_array
    shown = {key: gains for key, gains in calibration.gains._asdict().items() if key == "ris_gains" or len(gains) > 1}
    figure = Figure((2 + 3 * len(shown), 5.5), layout="constrained")
    columns = figure.subplots(2, len(shown), squeeze=False, width_ratios=[1.6] + [1] * (len(shown) - 1)).T
    for plots, (key, gains) in zip(columns, shown.items(), strict=True):
        error_db = calibration.errors_db[key]
        note = "" if error_db is None else f"\nexpected error {error_db:.0f} dB".replace("-", "−")
        plots[0].set_title(
            ARRAY_NAMES[key][4:] + note + "\nnot determined" * (key in calibration.undetermined), size=10
        )
        amplitudes_db = 20 * np.log10(np.maximum(np.abs(gains), _LEAST_AMPLITUDE))
        measures = {"Amplitude (dB)": amplitudes_db, "Phase (°)": np.angle(gains, deg=True)}
        for plot, (label, values) in zip(plots, measures.items(), strict=True):
            if key == "ris_gains" and ris.axis_rad is not None and not ris.is_level:
                _as_it_stands(plot, ris.positions, ris.axis_rad, values, label)
            else:
                plot.axhline(0, color="0.7", linewidth=0.6)
                plot.plot(values, ".", markersize=4)
                plot.set(xlabel="Element, from 0", ylabel=label)
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=150)


def _as_it_stands(plot: Axes, positions: np.ndarray, axis_rad: float, values: np.ndarray, label: str) -> None:
    across, limit = positions[:, :2] @ [np.cos(axis_rad), np.sin(axis_rad)], max(np.abs(values).max(), 1e-3)
    size = min(16000 / len(values), 200)
    dots = plot.scatter(across, positions[:, 2], size, values, marker="s", cmap="RdBu_r", vmin=-limit, vmax=limit)
    plot.set(xlabel="Across (wavelengths)", ylabel="Up (wavelengths)", aspect="equal")
    plot.figure.colorbar(dots, ax=plot, label=label)
