"""One estimate record for each tensor. This block is given the link set-up and never the truth.

in: Tensor    out: Estimate    channel: Channel
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError, hushed
from risflow.estimation.methods import METHODS, estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.run_files import note_input
from risflow.messages import Tensor
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.signal import simulate
from risflow.runtime import Block, Port

_MOST_REHEARSED_VALUES = 2**18


def _rehearse(settings: EstimatorSettings, link: LinkSetup) -> None:
    """Have a twin estimate one made-up path on this link, or the stream would wait for what its first use loads."""
    angles = {
        f"{name}_rad": np.mean(getattr(settings, f"{name}_range_rad"))
        for name in ("bs_aod", "ris_aoa", "ris_aod", "ms_aoa")
    }
    if settings.ris_aoa_rad is not None:
        angles["ris_aoa_rad"] = settings.ris_aoa_rad
    delay_s, doppler_hz = np.mean([settings.delay_bounds_s(link), settings.doppler_bounds_hz(link)], axis=1)
    path = Paths(**angles, delay_s=delay_s, doppler_hz=doppler_hz, gain=np.ones(1))
    with hushed():
        estimator_for(settings).estimate(simulate(link, path, 0.0, np.random.default_rng(0)), link)


class EstimatorBlock(Block):
    """Estimates the paths of each tensor with the chosen method."""

    inputs: ClassVar = {"in": Port(Tensor, "Received pilots")}
    outputs: ClassVar = {
        "out": Port(Estimate, "One record a tensor", result=True),
        "channel": Port(Channel, "The whole channel behind each record but an invalid one", optional=True),
    }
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
            note_input(values["calibration"] or "")
            return EstimatorSettings(**values)

    def check(self, streams: Mapping[str, Any]) -> None:
        if self.params.track and self.params.replicas > 1:
            raise InputError(
                "replicas: a track needs every subframe, and a replica sees only its share; "
                "set replicas = 1 or track = false"
            )
        self._estimator = estimator_for(self.params.settings(self.context.find))
        self._link: LinkSetup | None = streams["in"] and streams["in"].link
        if self._link is not None:
            self._estimator.check(self._link)

    def start(self) -> None:
        self._estimator.warm_up()
        link, settings = self._link, self._estimator.settings
        if link is not None and settings.method in METHODS and math.prod(link.tensor_shape) <= _MOST_REHEARSED_VALUES:
            _rehearse(settings, link)

    def change(self, params: Params) -> None:
        self._estimator._retune(max_error_db=params.max_error_db, track_agility=params.track_agility)

    def work(self, tensor: Tensor) -> None:
        record = self._estimator.estimate(
            tensor.y, tensor.link, subframe=tensor.subframe, time_s=tensor.time_s, missing=tensor.missing
        )
        self.emit(record)
        if "channel" in self.context.connected and record.status != "invalid":
            self.emit(self._estimator.last_channel(), "channel")

    def stand_in(self, tensor: Tensor) -> None:
        record = Estimate(subframe=tensor.subframe, time_s=tensor.time_s, status="invalid", reason="crash")
        record.method = self._estimator.method
        self.emit(record)
