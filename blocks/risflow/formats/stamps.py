"""Time stamps on a stream of samples, and the gaps that they tell of: SigMF's core:datetime and UHD's rx_time."""

import re
from datetime import UTC, datetime
from fractions import Fraction

MAX_GAP_SAMPLES = 2**48  # past this, a double no longer holds a fraction of a sample
TIME_KEY, RATE_KEY = "rx_time", "rx_rate"

_DATETIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d):(\d\d)(?:[.,](\d{1,30}))? ?(Z|[-+]\d\d:?\d\d)?", re.I | re.A)


class Stamps:
    """Each is compared with the one before. Times are fractions, since a double holds today's only to 0.2 µs."""

    def __init__(self) -> None:
        self._last: tuple[int, Fraction] | None = None

    def gap(self, sample: int, time_s: Fraction, rate_hz: float, tolerance_s: float = 0.0) -> int | None:
        """How many samples were lost before this one, whose number counts all earlier gaps. None if the clock was set.

        A stamp that repeats the last has been copied, and tells nothing.
        """
        if self._last is not None and time_s == self._last[1]:
            return 0
        last_sample, last_s = self._last or (sample, time_s)
        gap = round((time_s - last_s) * Fraction(rate_hz)) - (sample - last_sample)
        found = 0 if abs(gap) <= tolerance_s * rate_hz else gap if 0 < gap < MAX_GAP_SAMPLES - sample else None
        self._last = sample + (found or 0), time_s
        return found


def uhd_time_s(value: object) -> Fraction | None:
    """From whole seconds and their fraction. None for any other value."""
    match value:
        case (int() as whole, float() as part) if whole >= 0 and 0 <= part < 2**32:
            return whole + Fraction(part)
    return None


def datetime_s(text: object) -> tuple[Fraction, float] | None:
    """An RFC 3339 time in seconds, and the worth of its last digit. None for any other value."""
    if not (isinstance(text, str) and (match := _DATETIME.fullmatch(text))):
        return None
    minute, second, digits, zone = match.groups("")
    try:
        start = datetime.fromisoformat((minute + (zone or "Z")).upper()) - datetime.fromtimestamp(0, UTC)
    except ValueError:
        return None
    return int(start.total_seconds()) + Fraction(int(second + digits), 10 ** len(digits)), 10.0 ** -len(digits)
