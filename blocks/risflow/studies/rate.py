"""The trial of `baselines` and `overhead`: each method's whole channel, and the rate that steering by it gives."""

import functools
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.inputs.limits import MAX_PATHS
from risflow.model.cascade import as_channel
from risflow.model.channel import Channel
from risflow.model.paths import Paths
from risflow.model.steering import even_states
from risflow.simulation.impairments import Impairments
from risflow.steering.choice import pattern_for
from risflow.steering.optimiser import ANY_PHASE
from risflow.studies.accuracy import Accuracy
from risflow.studies.trial import Measure, Point


class Rate(Accuracy):
    """R = (1 − training / coherence) · the mean over the pilots and slots of log₂(1 + |wᵀ·H·diag(ψ)·G·f|² / σ²).

    `steer` chooses ψ, f and w from each answer. `perfect` has the true channel, and spends no time on training.
    """

    class Options(Accuracy.Options, frozen=True, kw_only=True):
        coherence_s: Annotated[
            float, Meta(gt=0, description="From one training to the next; 0.423 / Doppler is 3 ms on foot at 30 GHz")
        ] = 3e-3
        data_power_db: Annotated[
            float, Meta(ge=-200, le=200, description="Power of the data against that of a pilot symbol's streams")
        ] = 0.0

    references = ("genie", "perfect")
    measures: ClassVar = {
        "nmse": Accuracy.measures["nmse"],
        "rate_bps_per_hz": Measure("Rate (bit/s/Hz)", 0.0, linear=True),
    }
    figures: ClassVar = {"nmse": ("nmse",), "rate": tuple(measures)}

    @property
    def scores_whole(self) -> bool:
        return True

    @classmethod
    def check(cls, point: Point) -> None:
        super().check(point)
        if point.impairments != Impairments():
            raise InputError("impairments: the trial rate has ideal hardware")

    def measure(self, method: str, estimator: Estimator | None) -> dict[str, Any]:
        if method == "perfect":
            return {"rate_bps_per_hz": self._steered_rate(self.paths)}
        answer, compute_s = self.answer(method, estimator)
        share = max(1 - self.link.subframe_period_s / self.point.options.coherence_s, 0.0)
        result = {"nmse": self.nmse(method, answer), "rate_bps_per_hz": share and share * self._steered_rate(answer)}
        return result if compute_s is None else result | {"compute_s": compute_s}

    def _steered_rate(self, answer: Paths | Channel) -> float:
        bits, channel = self.point.link.ris_bits, self._truth if answer is self.paths else self._channel(answer)
        chosen = pattern_for(channel, ANY_PHASE if bits is None else even_states(bits))
        cells = self._truth.cells(chosen.precoder, chosen.combiner).mean[0, 0]
        noise = self.noise_variance * np.vdot(chosen.combiner, chosen.combiner).real
        snr = (
            np.abs(np.tensordot(chosen.pattern, cells, 1)) ** 2 * 10 ** (self.point.options.data_power_db / 10) / noise
        )
        return float(np.mean(np.log2(1 + snr)))

    @functools.cached_property
    def _truth(self) -> Channel:
        return self._channel(self.paths)

    def _channel(self, answer: Paths | Channel) -> Channel:
        """Many rays between few antennas are multiplied out once, since steering asks for them again and again."""
        link, channel = self.link, as_channel(answer, self.link)
        antennas = np.eye(len(link.precoder)), np.eye(len(link.combiner))
        if len(channel.paths) + len(channel.paths.bs_echoes) <= max(len(antennas[0]) * len(antennas[1]), MAX_PATHS):
            return channel
        return as_channel(channel.cells(*antennas).mean, link)
