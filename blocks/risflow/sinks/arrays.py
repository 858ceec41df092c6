"""Estimates as arrays for NumPy or MATLAB: one row a record, one column a path.

in: Estimate
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.estimate_arrays import EstimateArrays, check_arrays_path
from risflow.model.record import Estimate
from risflow.runtime import Block, Parameters, Port


class ArraysSink(Block):
    """Saves the estimates in a .npz or .mat file when the run ends."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The file to write; it ends in .npz or .mat")]

    def check(self, streams: Mapping[str, Any]) -> None:
        self._arrays: EstimateArrays | None = None
        try:
            check_arrays_path(self.context.claim(self.params.path))
        except InputError as error:
            raise InputError(f"path: {error}") from None

    def start(self) -> None:
        self._arrays = EstimateArrays(self.params.path)

    def work(self, estimate: Estimate) -> None:
        assert self._arrays is not None
        self._arrays.add(estimate)

    def finish(self) -> None:
        self._end(save=True)

    def close(self) -> None:
        # A run that fails keeps what it has, but one that never began replaces nothing.
        self._end(save=self._arrays is not None and self._arrays.count > 0)

    def _end(self, save: bool) -> None:
        arrays, self._arrays = self._arrays, None
        if arrays is not None:
            try:
                if save:
                    arrays.save()
            finally:
                arrays.close()
