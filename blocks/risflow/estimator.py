"""One estimate record for each tensor. This block is given the link set-up and never the truth.

in: Tensor    out: Estimate
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.errors import InputError
from risflow.estimation.methods import estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.messages import Tensor
from risflow.model.record import Estimate
from risflow.runtime import Block, Port


class EstimatorBlock(Block):
    """Estimates the paths of each tensor with the chosen method."""

    inputs: ClassVar = {"in": Port(Tensor, "Received pilots")}
    outputs: ClassVar = {"out": Port(Estimate, "One record a tensor", result=True)}
    restartable = True

    class Params(EstimatorSettings, frozen=True, kw_only=True):
        replicas: Annotated[int, Meta(ge=1, le=256, description="Processes that share the stream")] = 1
        hang_timeout_s: Annotated[
            float, Meta(gt=0, description="After this long on one tensor, the process is restarted")
        ] = 10.0

        def settings(self, find: Callable[[str], Path]) -> EstimatorSettings:
            """The estimator's part of these, with the calibration file where `find` says that it is."""
            values = {name: getattr(self, name) for name in EstimatorSettings.__struct_fields__}
            values["calibration"] = self.calibration and str(find(self.calibration))
            return EstimatorSettings(**values)

    def check(self, streams: Mapping[str, Any]) -> None:
        if self.params.track and self.params.replicas > 1:
            raise InputError(
                "replicas: a track needs every subframe, and a replica sees only its share; "
                "set replicas = 1 or track = false"
            )
        self._estimator = estimator_for(self.params.settings(self.context.find))
        if streams["in"] is not None:
            self._estimator.check(streams["in"].link)

    def start(self) -> None:
        self._estimator.warm_up()

    def work(self, tensor: Tensor) -> None:
        self.emit(
            self._estimator.estimate(
                tensor.y, tensor.link, subframe=tensor.subframe, time_s=tensor.time_s, missing=tensor.missing
            )
        )

    def stand_in(self, tensor: Tensor) -> None:
        record = Estimate(subframe=tensor.subframe, time_s=tensor.time_s, status="invalid", reason="crash")
        record.method = self._estimator.method
        self.emit(record)
