"""What the sinks that write text have in common: the file only ever holds whole records."""

import contextlib
import io
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.errors import InputError, RunError
from risflow.formats.output import check_writable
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
        self._pending, self._written = bytearray(), 0
        try:
            self._path = self.context.claim(self.params.path)
            check_writable(self._path, in_place=True)
        except InputError as error:
            raise InputError(f"path: {error}") from None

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
        done = 0
        try:
            if self._file is None:
                self._file, data = io.FileIO(self._path, "w"), bytearray(self.header) + data
            while done < len(data):
                done += self._file.write(data[done:])
        except BrokenPipeError:  # the file is a pipe, and its reader has had enough
            self.context.stop()
        except OSError as error:
            if self._file is not None:
                # A full disk takes part of a write; cut that off again.
                with contextlib.suppress(OSError):
                    self._file.truncate(self._written)
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None
        self._written += done
