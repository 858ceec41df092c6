"""Columns of a path table in another unit or form. What cannot be is refused; what could be meant gets a warning."""

from collections.abc import Mapping

import numpy as np

from risflow.errors import InputError, warn
from risflow.model.link import SPEED_OF_LIGHT_MPS

Columns = Mapping[str, np.ndarray]

_ROUNDING_RAD = 0.02
_FAR_DELAY_S, _IMPOSSIBLE_DELAY_S = 3e-5, 1e-2  # 9 km and 3000 km
_IMPOSSIBLE_TIME_S = 1e11  # far past any date in Unix time
_STEEP_RAD = 0.6
_LONG_STEP_S = 5.0
_MOST_DOPPLER_HZ = 1e6
_OTHER_CARRIER = 4.0  # a table may be played at a carrier that is up to this factor from its own
_STILL_MPS = 0.1  # a delay of 1 µs in single precision, traced every ms, jitters by 0.03 m/s
_ZENITHS = ("aod_zenith_rad", "aoa_zenith_rad")


def check_units(columns: Columns) -> None:
    """Errors name the column, the row by its path and time, and the likely cause."""
    _refuse_impossible(columns)
    _doubt_implausible(columns)


def _refuse_impossible(columns: Columns) -> None:
    def refuse(name: str, wrong: np.ndarray, expected: str, cause: str) -> None:
        if wrong.any():
            row = wrong.argmax()
            where = f"path {columns['path'][row]} at time_s = {columns['time_s'][row]:g}"
            raise InputError(f"{name}: expected {expected}, found {columns[name][row]:g} ({where}); {cause}")

    for name, values in columns.items():
        if name.endswith("_rad"):
            refuse(name, np.abs(values) > 2 * np.pi + _ROUNDING_RAD, "radians", "it looks like degrees")
    for name in _ZENITHS:
        outside = np.abs(columns[name] - np.pi / 2) > np.pi / 2 + _ROUNDING_RAD
        cause = "it looks like an elevation or degrees, and the zenith angle is π/2 − elevation"
        refuse(name, outside, "radians from 0 (up) to π (down)", cause)
    refuse("time_s", np.abs(columns["time_s"]) > _IMPOSSIBLE_TIME_S, "seconds", "it looks like a clock's ticks")
    delay_s = columns["delay_s"]
    refuse("delay_s", delay_s < 0, "seconds from 0 up", "only padding, with gain 0 and delay −1, may be negative")
    unit = "microseconds" if delay_s.max() < 5 else "ns or metres"
    refuse("delay_s", delay_s >= _IMPOSSIBLE_DELAY_S, f"seconds below {_IMPOSSIBLE_DELAY_S:g}", f"it looks like {unit}")


def _doubt_implausible(columns: Columns) -> None:
    if (longest_s := columns["delay_s"].max()) > _FAR_DELAY_S:
        warn(f"delay_s: {longest_s:g} s is a path of {longest_s * 3e5:.0f} km, and looks like ms; the unit is seconds")
    if (fastest_hz := np.abs(columns["doppler_hz"]).max()) > _MOST_DOPPLER_HZ:
        warn(f"doppler_hz: {fastest_hz:g} Hz is too much for a vehicle; it is the shift from the carrier, in Hz")
    steps_s = np.diff(np.unique(columns["time_s"]))
    if len(steps_s) and steps_s.min() >= _LONG_STEP_S and fastest_hz:
        warn(f"time_s: snapshots are {steps_s.min():g} s or more apart, which looks like ms; the unit is seconds")
    for name, other in (_ZENITHS, _ZENITHS[::-1]):
        # Under a RIS on the ceiling, paths do go straight up at one end, and straight down at the other.
        if columns[name].max() < _STEEP_RAD and np.median(columns[other]) < np.pi - _STEEP_RAD:
            warn(f"{name}: every path goes nearly straight up, which looks like elevations; level is π/2 radians")
    gain = columns["gain"]
    if (gain.real < -20).all() and (np.abs(gain.imag) <= 360).all():
        warn("gain_re: every value is below -20, which looks like dB; gain_re and gain_im are a linear amplitude")
    elif len(gain) > 1 and gain.real.min() > 0 and np.median(np.abs(gain.imag)) > max(100 * gain.real.max(), 0.1):
        warn("gain_re, gain_im: these look like a magnitude and a phase, and not like a real and an imaginary part")


def doubt_dopplers(doppler_hz: np.ndarray, delay_rates: np.ndarray, carrier_hz: float) -> None:
    """A path's Doppler is −carrier·d(delay)/dt. Warn if nearly all of a table's are off by about one factor."""
    moving = (doppler_hz != 0) & (delay_rates != 0)
    if not moving.any():
        if (fastest_mps := np.abs(delay_rates).max(initial=0) * SPEED_OF_LIGHT_MPS) > _STILL_MPS:
            warn(
                f"doppler_hz: it is 0, though by delay_s a path's length changes at {fastest_mps:.3g} m/s; "
                "give the tracer the receiver's velocity, for only the Doppler turns a path's phase"
            )
        return
    with np.errstate(all="ignore"):
        low, factor, high = np.percentile(doppler_hz[moving] / (-carrier_hz * delay_rates[moving]), [25, 50, 75])
    if high - low < abs(factor) and not 1 / _OTHER_CARRIER < factor < _OTHER_CARRIER:
        cause = "time_s must be in seconds and doppler_hz in Hz (not ms, kHz, m/s or rad/s), traced at this carrier"
        if factor < 0:
            cause = "it is positive for a path that grows shorter"
        warn(f"doppler_hz: it is {factor:.3g} times what the change of delay_s gives at {carrier_hz:g} Hz; {cause}")
