"""Estimates as arrays for NumPy or MATLAB: one row a record, one column a path.

in: Estimate
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.formats.estimate_arrays import EstimateArrays, check_arrays_path
from risflow.inputs.naming import prefixed
from risflow.model.record import Estimate
from risflow.runtime import Block, Parameters, Port


class ArraysSink(Block):
    """Saves the estimates in a .npz or .mat file when the run ends."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The file to write; it ends in .npz or .mat")]

    def check(self, streams: Mapping[str, Any]) -> None:
        self._arrays: EstimateArrays | None = None
        with prefixed("path"):
            check_arrays_path(self.context.claim(self.params.path))

    def start(self) -> None:
        self._arrays = EstimateArrays(self.params.path)

    def work(self, estimate: Estimate) -> None:
        assert self._arrays is not None
        self._arrays.add(estimate)

    def finish(self) -> None:
        assert self._arrays is not None
        self._arrays.save()

    def close(self) -> None:
        if self._arrays is not None:
            self._arrays.close()
