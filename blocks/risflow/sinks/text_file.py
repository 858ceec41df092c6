"""What the sinks that write text have in common: the file only ever holds whole records."""

import io
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.formats.output import append_whole, check_writable, writing
from risflow.inputs.naming import prefixed
from risflow.model.record import Estimate
from risflow.runtime import Block, Parameters, Port

_BUFFER_BYTES = 2**16


class TextFileSink(Block):
    """Subclasses give `encode`, and `header` if they have one. An existing file is replaced only once the run is on."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}
    header: ClassVar[bytes] = b""

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The file to write")]

    def encode(self, estimate: Estimate) -> bytes:
        """The lines of one record."""
        raise NotImplementedError

    def check(self, streams: Mapping[str, Any]) -> None:
        self._file: io.FileIO | None = None
        self._pending = bytearray()
        with prefixed("path"):
            self._path = self.context.claim(self.params.path)
            check_writable(self._path, in_place=True)

    def work(self, estimate: Estimate) -> None:
        self.write(self.encode(estimate))

    def write(self, lines: bytes) -> None:
        self._pending += lines
        if len(self._pending) >= _BUFFER_BYTES:
            self._flush()

    def idle(self) -> None:
        if self._pending:
            self._flush()

    def finish(self) -> None:
        self._flush()

    def close(self) -> None:
        try:
            self.idle()
        finally:
            if self._file is not None:
                self._file.close()

    def _flush(self) -> None:
        data, self._pending = self._pending, bytearray()
        with writing(self._path):
            try:
                if self._file is None:
                    self._file, data = io.FileIO(self._path, "w"), bytearray(self.header) + data
                append_whole(self._file, data)
            except BrokenPipeError:  # the file is a pipe, and its reader has had enough
                self.context.stop()
