"""A list of frequencies as a grid of subcarriers: their own if they are evenly spaced, and else a finer raster."""

import math
from typing import Any

import numpy as np

from risflow.errors import InputError
from risflow.inputs import limits

_ROUNDING_STEPS = 2e-3  # a frequency this near to a subcarrier is on it, as after single precision
_FINE = 32  # subcarriers to a typical step, where the frequencies have no common one
_PROBES = 64
_LEAST_HZ = 1e6


def checked_frequencies(value: Any, pilots: int) -> np.ndarray:
    """A private read-only copy of a user's frequencies."""
    given = np.asarray(value)
    if given.dtype.kind not in "iuf" or given.size != pilots or max(given.shape, default=1) != pilots:
        raise InputError(
            f"frequencies_hz: expected {pilots} real numbers, one for each pilot (K), "
            f"got {given.dtype} of shape {given.shape}"
        )
    frequencies_hz = given.astype(float).ravel()
    if not np.isfinite(frequencies_hz).all():
        raise InputError("frequencies_hz: expected finite values, found NaN or infinity")
    if frequencies_hz.min() <= 0 or frequencies_hz.max() < _LEAST_HZ:
        raise InputError(
            f"frequencies_hz: they run from {frequencies_hz.min():g} to {frequencies_hz.max():g}; expected radio "
            "frequencies in Hz, not in GHz or MHz, nor offsets from the carrier"
        )
    frequencies_hz.flags.writeable = False
    return frequencies_hz


def typical_step_hz(frequencies_hz: np.ndarray) -> float:
    """The lower quartile: a few close neighbours, as where segments meet, tell little of long delays. 0 for no step."""
    steps_hz = np.diff(np.unique(frequencies_hz))
    return float(np.quantile(steps_hz, 0.25, method="higher")) if len(steps_hz) else 0.0


def grid_of(frequencies_hz: np.ndarray, near_carrier_hz: float | None = None) -> dict[str, Any]:
    """The fields of a `LinkSetup` whose pilots have these frequencies.

    A carrier sits on subcarrier N/2, so it is the nearest such place to the one that is given, or else mid-band.
    """
    lowest_hz, span_hz = float(frequencies_hz.min()), float(np.ptp(frequencies_hz))
    if near_carrier_hz is not None and not lowest_hz / 2 < near_carrier_hz < 2 * (lowest_hz + span_hz):
        raise InputError(
            f"carrier_hz: {near_carrier_hz:g} is far from frequencies_hz, which run from {lowest_hz:g} to "
            f"{lowest_hz + span_hz:g}; both are in Hz, and carrier_hz may be left out"
        )
    if not span_hz:
        if len(frequencies_hz) > 1:
            raise InputError("frequencies_hz: they are all the same; give readings at one frequency as more patterns")
        return {"carrier_hz": lowest_hz, "subcarriers": 2}
    steps = _steps(frequencies_hz - lowest_hz)
    scs_hz, offset, subcarriers = span_hz / steps, 0, steps + 1
    if lowest_hz <= scs_hz:
        raise InputError(
            f"frequencies_hz: the lowest, {lowest_hz:g} Hz, is within a step of 0 Hz; keep only the band of the RIS"
        )
    if near_carrier_hz is not None:
        place = (near_carrier_hz - lowest_hz) / scs_hz
        below = max(math.ceil(steps - 1 - 2 * place - _ROUNDING_STEPS), 0)
        if (count := round(2 * (below + 1 + place))) <= limits.MAX_SUBCARRIERS and lowest_hz > (below + 1) * scs_hz:
            offset, subcarriers = below, count
    even_hz = lowest_hz + scs_hz * np.arange(len(frequencies_hz))
    is_even = np.abs(frequencies_hz - even_hz).max() <= _ROUNDING_STEPS * scs_hz
    return {
        "carrier_hz": lowest_hz + (subcarriers / 2 - offset - 1) * scs_hz,
        "scs_hz": scs_hz,
        "subcarriers": subcarriers,
        "pilot_offset": offset,
        "frequencies_hz": None if is_even else frequencies_hz,
    }


def _steps(offsets_hz: np.ndarray) -> int:
    """The fewest into which the span can be cut so that every frequency ends one; failing that, enough."""
    shares = np.unique(offsets_hz) / offsets_hz.max()
    typical = typical_step_hz(shares)

    def fit(counts: np.ndarray, some: np.ndarray) -> np.ndarray:
        places = np.multiply.outer(counts, some)
        return np.abs(places - np.round(places)).max(axis=-1) <= _ROUNDING_STEPS * typical * counts

    fine = min(math.ceil(_FINE / typical), limits.MAX_AXIS_LENGTH - 1)
    counts = np.arange(1, fine)
    likely = counts[fit(counts, shares[:: math.ceil(len(shares) / _PROBES)])]
    return next((int(count) for count in likely if fit(count, shares)), fine)
