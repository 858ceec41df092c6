"""Estimates as CSV: one row a path. A record without paths has one row, and what is not known is empty.

in: Estimate
"""

import csv
import io
import math
from typing import Any

from risflow.model.paths import PATH_FIELDS
from risflow.model.record import Estimate
from risflow.sinks.text_file import TextFileSink

_RECORD = ("version", "subframe", "time_s", "method", "status", "compute_s", "snr_db", "noise_variance")
_SHARED = ("bs_aod_rad", "ris_aoa_rad")
_REAL = tuple(name for name in PATH_FIELDS if name != "gain")
_PATH = ("path", *_REAL, "gain_re", "gain_im", *(f"std_{name}" for name in PATH_FIELDS))


class CsvSink(TextFileSink):
    """Writes a table with one row for each path of each estimate."""

    header = ",".join((*_RECORD, *_SHARED, *(f"std_{name}" for name in _SHARED), *_PATH)).encode() + b"\n"

    def encode(self, estimate: Estimate) -> bytes:
        record = [getattr(estimate, name) for name in _RECORD + _SHARED]
        record += [getattr(estimate.std, name) for name in _SHARED]
        paths = [
            [p.id, *(getattr(p, name) for name in _REAL), *p.gain, *(getattr(p.std, name) for name in PATH_FIELDS)]
            for p in estimate.paths
        ]
        text = io.StringIO()
        rows = (map(_cell, record + path) for path in paths or [[None] * len(_PATH)])
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    # A spreadsheet would run a user's method name that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
