"""Records what the estimator is given, as SigMF. The recording replays to the same estimates.

in: Tensor
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.errors import InputError, RunError
from risflow.formats.recording import RecordingWriter, check_recording_path
from risflow.messages import Tensor
from risflow.runtime import Block, Parameters, Port


class Recorder(Block):
    """Writes the tensors and their link set-up as a SigMF recording."""

    inputs: ClassVar = {"in": Port(Tensor, "Received pilots")}

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The recording's name; .sigmf-meta and -data are added")]
        description: Annotated[str | None, Meta(description="Text for core:description")] = None
        checksum: Annotated[bool, Meta(description="Store core:sha512, which slows writing and reading")] = False

    def check(self, streams: Mapping[str, Any]) -> None:
        self._writer: RecordingWriter | None = None
        try:
            check_recording_path(self.params.path)
        except InputError as error:
            raise InputError(f"path: {error}") from None

    def start(self) -> None:
        import sigmf  # noqa: F401  (slow, and the first subframe should not wait for it)

    def work(self, tensor: Tensor) -> None:
        params = self.params
        if self._writer is None:
            self._writer = RecordingWriter(
                params.path, tensor.link, description=params.description, checksum=params.checksum
            )
        elif not tensor.link.same_as(self._writer.link):
            raise RunError(
                f"{params.path}: the link set-up changed at subframe {tensor.subframe}; a recording holds one"
            )
        self._writer.write(tensor.y, subframe=tensor.subframe, time_s=tensor.time_s, missing=tensor.missing)

    def idle(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def finish(self) -> None:
        self.close()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
