"""Values of a link or of settings that are implausible in their unit or form. Each could be meant, so each warns."""

import math
import re

import msgspec
import numpy as np

from risflow.errors import warn

PAPER_RADIUS_WAVELENGTHS = 20.0

_LEAST_CARRIER_HZ, _MOST_CARRIER_HZ = 1e8, 1e13
_LEAST_SCS_HZ, _MOST_SCS_HZ = 3e3, 2e7
_MOST_IDLE = 500  # a slot's period over the time of its symbols; milliseconds for seconds give 1000 or more
_CLOSEST_WAVELENGTHS, _WIDEST_WAVELENGTHS = 0.1, 2.0  # between the neighbours of a real array
_WIDEST_IN_METRES = 4.0  # wavelengths, where the lengths were given in metres
_SETTINGS = {
    ".*_rad": (math.tau + 0.02, "is past a full turn; angles are in radians, not degrees"),
    ".*delay.*_s": (1e-3, "is implausible in seconds; is it in ns or microseconds?"),
    ".*distance.*_m": (5e3, "is implausible in metres; is it in mm or wavelengths?"),
}
_MATRIX_FORMS = {
    "F": "complex weights, such as exp(1j*phases)",
    "W": "complex weights, such as exp(1j*phases)",
    "X": "the complex symbols themselves",
    "Xi": "each cell's complex reflection, such as exp(1j*phases), or exp(1j*pi*bits) for one bit",
}


def _unit_guess(value: float, below: dict[float, str]) -> str:
    return next(unit for limit, unit in below.items() if value <= limit)


def doubt_carrier(carrier_hz: float) -> None:
    """Warn of a carrier in another unit."""
    if carrier_hz < _LEAST_CARRIER_HZ:
        unit = _unit_guess(carrier_hz, {500: "GHz", 5e5: "MHz", math.inf: "kHz, or an intermediate frequency"})
        warn(f"carrier_hz: {carrier_hz:g} Hz is very low for a carrier, and looks like {unit}; the unit is Hz")
    elif carrier_hz > _MOST_CARRIER_HZ:
        warn(f"carrier_hz: {carrier_hz:g} Hz is no radio frequency, and seems scaled twice; the unit is Hz")


def doubt_grid(
    carrier_hz: float, scs_hz: float, subcarriers: int, slot_period_s: float, slot_symbols: int | None
) -> None:
    """Warn of a spacing and times in another unit.

    `slot_symbols` counts the OFDM symbols of an aggregated slot. A sweep has none, and any steps and pace.
    """
    is_wide = subcarriers * scs_hz > carrier_hz * (1 if slot_symbols else 2) and carrier_hz >= _LEAST_CARRIER_HZ
    if scs_hz < _LEAST_SCS_HZ:
        unit = _unit_guess(scs_hz, {7: "MHz, or the number of a numerology", math.inf: "kHz"})
        warn(f"scs_hz: {scs_hz:g} Hz is very narrow for a subcarrier spacing, and looks like {unit}; the unit is Hz")
    elif is_wide or (slot_symbols and scs_hz > _MOST_SCS_HZ):
        warn(
            f"scs_hz: {subcarriers} subcarriers of {scs_hz:g} Hz span {subcarriers * scs_hz / 1e9:.3g} GHz, so this "
            "looks like the bandwidth or the sample rate; it is the spacing of two subcarriers, in Hz"
        )
    elif slot_symbols is None:
        return
    elif slot_period_s > _MOST_IDLE * (symbols_s := slot_symbols / scs_hz):
        unit = _unit_guess(slot_period_s / symbols_s, {1e3 * _MOST_IDLE: "ms", math.inf: "microseconds or samples"})
        warn(
            f"slot_period_s: {slot_period_s:g} s is very long for a slot whose symbols take {symbols_s:.3g} s, "
            f"and looks like {unit}; the unit is seconds"
        )
    elif slot_period_s < 0.99 * symbols_s:
        warn(
            f"slot_period_s: {slot_period_s:g} s is shorter than the {symbols_s:.3g} s that a slot's {slot_symbols} "
            "symbols take at this scs_hz; it runs from one whole aggregated slot to the next, in seconds"
        )


def doubt_spacing(key: str, spacing_wavelengths: float, wavelength_m: float) -> None:
    """Warn of an array whose elements would have a usual spacing if the lengths under `key` were in a metric unit."""
    if _CLOSEST_WAVELENGTHS <= spacing_wavelengths <= _WIDEST_WAVELENGTHS:
        return
    if key.endswith("_m"):
        if spacing_wavelengths < math.inf and not _CLOSEST_WAVELENGTHS / 2 < spacing_wavelengths < _WIDEST_IN_METRES:
            warn(
                f"{key}: neighbours are {spacing_wavelengths * wavelength_m:.3g} m apart, which is "
                f"{spacing_wavelengths:.2g} wavelengths; the unit is metres, not cm, mm or wavelengths"
            )
        return
    too_close = spacing_wavelengths < _CLOSEST_WAVELENGTHS
    for unit, metres, widest in [("metres", 1.0, 2.0)] if too_close else [("mm", 1e-3, 1.1), ("cm", 1e-2, 1.1)]:
        if _CLOSEST_WAVELENGTHS < spacing_wavelengths * metres / wavelength_m < widest:
            warn(
                f"{key}: neighbours are {spacing_wavelengths:.2g} wavelengths apart, which looks like {unit}; "
                f"if so, divide by the wavelength, {wavelength_m / metres:.4g} {unit}"
            )
            return


def doubt_ring(radius_wavelengths: float, cells: int, wavelength_m: float) -> None:
    """`doubt_spacing` for a ring. The paper's radius is in wavelengths with any number of cells."""
    if radius_wavelengths != PAPER_RADIUS_WAVELENGTHS and cells > 1:
        doubt_spacing("ris_radius_wavelengths", 2 * radius_wavelengths * math.sin(math.pi / cells), wavelength_m)


def doubt_matrix(key: str, matrix: np.ndarray) -> None:
    """Warn of F, W, X or Xi that holds bits, state numbers or phases in place of complex values."""
    if matrix.item(0).imag or matrix.imag.any():
        return
    values = matrix.real[:, matrix.any(axis=0)]
    on, sizes = values != 0, np.abs(values[values != 0])
    if on.sum(axis=0).max() == 1 or on.sum(axis=1).max() == 1 < values.shape[1]:
        return  # it selects elements
    if sizes.max() < 1.5 * sizes.min() and (on.all() or values.min() < 0 < values.max()):
        return  # signs, such as a Hadamard matrix
    if (values == np.round(values)).all() and values.min() >= 0 and values.max() < 64:
        kind = "bits" if values.max() == 1 else "the numbers of states"
    elif key == "X":
        return
    else:
        kind = _unit_guess(sizes.max(), {1.01: "phases in turns, or real parts", 6.3: "phases", math.inf: "degrees"})
    warn(f"{key}: its values are real and look like {kind}, not what is expected: {_MATRIX_FORMS[key]}")


def doubt_settings(settings: msgspec.Struct, prefix: str = "") -> None:
    """Warn of angles, delays and distances, also in inner tables, that are too large for the unit in their names."""
    for name, value in msgspec.structs.asdict(settings).items():
        items = value if isinstance(value, tuple | list) else [value]
        for index, item in enumerate(items):
            if isinstance(item, msgspec.Struct):
                doubt_settings(item, f"{prefix}{name}[{index}]." if items is value else f"{prefix}{name}.")
        largest = max((abs(item) for item in items if isinstance(item, int | float)), default=0)
        for pattern, (most, cause) in _SETTINGS.items():
            if largest > most and re.fullmatch(pattern, name):
                warn(f"{prefix}{name}: {list(value) if items is value else value} {cause}")
