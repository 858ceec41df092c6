"""Estimates as JSON Lines: the record, as it is published, one a line.

in: Estimate
"""

import msgspec

from risflow.model.record import Estimate
from risflow.sinks.text_file import TextFileSink


class JsonlSink(TextFileSink):
    """Writes each estimate record as a line of JSON."""

    def encode(self, estimate: Estimate) -> bytes:
        return msgspec.json.encode(estimate) + b"\n"
