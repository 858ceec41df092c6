"""The trial of the `ber` study: train two vehicles' channels once, steer a later subframe, and count its errors."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.link.beams import SteeringSettings, steered_channel
from risflow.link.detection import bit_errors, decide
from risflow.model import packed
from risflow.model.noma import draw_symbol_numbers, superpose
from risflow.model.paths import FIRST_BS_PATH
from risflow.model.signal import noise_variance_at, simulate
from risflow.simulation.impairments import Impairments
from risflow.simulation.motion import MovingPaths, MovingScenario
from risflow.studies.trial import Measure, Point, Trial


class Ber(Trial):
    """One round of the flowgraph `link`. `perfect` knows the true paths of the steered subframe."""

    class Options(SteeringSettings, frozen=True, kw_only=True):
        data_power_db: Annotated[
            float, Meta(ge=-200, le=200, description="Power of the data against one stream's pilots")
        ] = 0.0

    references = ("perfect",)
    measures: ClassVar = {
        "ber_far": Measure("BER, far user", failed=0.5),
        "ber_near": Measure("BER, near user", failed=0.5),
    }
    figures: ClassVar = {"ber": ("ber_far", "ber_near")}

    @classmethod
    def check(cls, point: Point) -> None:
        if point.link.pilots >= point.link.subcarriers:
            raise InputError("link.pilots: the pilots leave no subcarrier for data")
        if point.channel.names or point.impairments != Impairments():
            raise InputError("channel, impairments: the trial ber has drawn paths and ideal hardware")
        if not point.scenario.paths:
            raise InputError("scenario.paths: data need at least one path")

    def __init__(self, point: Point, seed: np.random.SeedSequence) -> None:
        super().__init__(point, seed)
        rng = np.random.default_rng(seed)
        self._link = link = point.link.draw(rng)
        far, near = point.scenario.draw(link, rng), point.scenario.draw(link, rng)
        shared = {name: getattr(far, name) for name in (*FIRST_BS_PATH.values(), "bs_echoes")}
        vehicles = far, replace(near, **shared)
        self._tensors = [simulate(link, paths, point.snr_db, rng) for paths in vehicles]
        moving = MovingScenario(**msgspec.structs.asdict(point.scenario))
        self._truths = [
            MovingPaths(link, moving, int(rng.integers(2**62)), paths).paths(point.options.delay_subframes)
            # `MovingPaths` adds the carrier offset itself.
            for paths in (replace(each, doppler_hz=each.doppler_hz - moving.carrier_offset_hz) for each in vehicles)
        ]
        self._numbers = draw_symbol_numbers(link, rng)
        self._symbols = superpose(self._numbers, point.link.power_share)
        white = rng.standard_normal(2 * self._numbers.size).view(np.complex128).reshape(self._numbers.shape)
        # The combiners have unit norm, so they pass the noise of one antenna. It is scaled in place of the data.
        variances = [noise_variance_at(link, paths, point.snr_db + point.options.data_power_db) for paths in vehicles]
        self._noise = [math.sqrt(variance / 2) * part for variance, part in zip(variances, white, strict=True)]
        self._pattern_seed = int(rng.integers(2**62))

    def measure(self, method: str, estimator: Estimator | None) -> dict[str, Any]:
        link, options = self._link, self.point.options
        if estimator is None:
            known = [packed.pack(paths) for paths in self._truths]
        else:
            # One estimator a vehicle, in case it carries state.
            estimators = estimator, type(estimator)(estimator.settings)
            records = [each.estimate(y, link) for each, y in zip(estimators, self._tensors, strict=True)]
            known = [options.expected(link, packed.pack_estimate(each), options.delay_subframes) for each in records]
        beams = options.beams(link, known, np.random.default_rng(self._pattern_seed))
        result = {}
        for user, name in enumerate(self.measures):
            true = steered_channel(link, self._truths[user], beams, user).values()
            received = true * self._symbols + self._noise[user]
            expected = steered_channel(link, packed.unpack(known[user]), beams, user)
            decided = decide(received, expected, user, self.point.link.power_share)
            result[name] = float(bit_errors(self._numbers[user], decided).sum()) / (2 * decided.size)
        return result
