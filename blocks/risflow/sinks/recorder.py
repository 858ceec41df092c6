"""Records what the estimator is given, or raw samples, as SigMF. The recording replays to the same estimates.

in: Tensor    raw: Samples
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from risflow.errors import InputError, RunError
from risflow.formats.recording import RecordingWriter, check_recording_path
from risflow.formats.waveform import WaveformWriter, files_beside
from risflow.inputs.naming import prefixed
from risflow.messages import Samples, Tensor
from risflow.runtime import Block, Parameters, Port

_ONE_KIND = "a recording holds pilots or raw samples, and both came; use a recorder for each"


class Recorder(Block):
    """Writes tensors or raw samples as a SigMF recording, with their link set-up."""

    inputs: ClassVar = {
        "in": Port(Tensor, "Received pilots", optional=True),
        "raw": Port(Samples, "In their place: a modulator's waveform, or received samples", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The recording's name; .sigmf-meta and -data are added")]
        description: Annotated[str | None, Meta(description="Text for core:description")] = None
        checksum: Annotated[bool, Meta(description="Store core:sha512, which slows writing and reading")] = False
        sample_format: Annotated[
            Literal["cf32", "ci16", "ci8"], Meta(description="Of raw samples; an integer's full scale stands for 1")
        ] = "cf32"

    def check(self, streams: Mapping[str, Any]) -> None:
        self._writer: RecordingWriter | WaveformWriter | None = None
        if not self.context.connected:
            raise InputError("in: connect this input or `raw`")
        if "raw" not in self.context.connected and self.params.sample_format != "cf32":
            raise InputError("sample_format: this has no effect on pilots, which keep their precision")
        with prefixed("path"):
            pair = check_recording_path(self.params.path)
            for path in *pair, *(files_beside(pair[0]) if "raw" in self.context.connected else ()):
                self.context.claim(path)

    def start(self) -> None:
        import sigmf  # noqa: F401  (slow, and the first subframe should not wait for it)

    def work(self, tensor: Tensor) -> None:
        params = self.params
        if self._writer is None:
            self._writer = RecordingWriter(
                params.path, tensor.link, description=params.description, checksum=params.checksum
            )
        elif not isinstance(self._writer, RecordingWriter):
            raise RunError(f"{params.path}: {_ONE_KIND}")
        elif not tensor.link.same_as(self._writer.link):
            raise RunError(
                f"{params.path}: the link set-up changed at subframe {tensor.subframe}; a recording holds one"
            )
        self._writer.write(tensor.y, subframe=tensor.subframe, time_s=tensor.time_s, missing=tensor.missing)

    def on_raw(self, samples: Samples) -> None:
        params = self.params
        if self._writer is None:
            options = params.sample_format, params.description, params.checksum
            self._writer = WaveformWriter(params.path, samples.link, *options, is_sent=samples.sent_scale is not None)
        elif not isinstance(self._writer, WaveformWriter):
            raise RunError(f"{params.path}: {_ONE_KIND}")
        elif not samples.link.same_as(self._writer.link):
            raise RunError(f"{params.path}: the link set-up changed at sample {samples.offset}; a recording holds one")
        if self._writer.write(samples.offset, samples.values) > 1:
            if samples.sent_scale is not None:
                self.warn("the waveform passes 1, a radio's full scale: set the modulator's peak")
            elif params.sample_format != "cf32":
                self.warn(f"samples above 1 are clipped in {params.sample_format}")

    def idle(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def finish(self) -> None:
        self.close()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
