"""Estimates as CSV: one row a path. A record without paths has one row, and what is not known is empty.

in: Estimate
"""

import csv
import io
import math
from typing import Any

from risflow.model.record import Estimate
from risflow.sinks.text_file import TextFileSink

_RECORD = ("version", "subframe", "time_s", "method", "status", "compute_s", "snr_db", "noise_variance")
_SHARED = ("bs_aod_rad", "ris_aoa_rad")
_REAL = ("ms_aoa_rad", "ris_aod_rad", "ris_elevation_rad", "delay_s", "doppler_hz")
_STD = (*_REAL, "gain")
_PATH = ("path", *_REAL, "gain_re", "gain_im", *(f"std_{name}" for name in _STD))
# Later columns stand last, so that every column keeps its place.
_PATH += ("ris_curvature_per_m", "std_ris_curvature_per_m")
_LAST = ("unexplained_db", "reason", "relative", "expected_error_db", "channel_error_db")


class CsvSink(TextFileSink):
    """Writes a table with one row for each path of each estimate."""

    header = ",".join((*_RECORD, *_SHARED, *(f"std_{name}" for name in _SHARED), *_PATH, *_LAST)).encode() + b"\n"

    def encode(self, estimate: Estimate) -> bytes:
        record = [getattr(estimate, name) for name in _RECORD + _SHARED]
        record += [getattr(estimate.std, name) for name in _SHARED]
        paths = [
            [
                *(p.id, *(getattr(p, name) for name in _REAL), *p.gain, *(getattr(p.std, name) for name in _STD)),
                *(p.ris_curvature_per_m, p.std.ris_curvature_per_m),
            ]
            for p in estimate.paths
        ]
        text, last = io.StringIO(), [getattr(estimate, name) for name in _LAST]
        rows = (map(_cell, record + path + last) for path in paths or [[None] * len(_PATH)])
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    # A spreadsheet would run a user's method name that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
