"""The trial of the `throughput` study: a short run of the flowgraph `street_link`, from random points of its drive."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.parameters import refuse_changed
from risflow.link.beams import SteeringSettings
from risflow.runtime.graph.flowgraph import Flowgraph
from risflow.simulation.scenario import Scenario
from risflow.studies.trial import Measure, Point, Trial


def _flowgraph(point: Point, estimator: EstimatorSettings) -> Flowgraph:
    options = msgspec.to_builtins(point.options)
    channel = {"snr_db": point.snr_db, "speed_kmh": point.scenario.speed_kmh, "table": options["table"]}
    blocks = {
        "source": msgspec.to_builtins(point.link)
        | {name: options[name] for name in ("training_share", "dmrs_period_symbols", "data_power_db")},
        "channel*": channel | {"impairments": msgspec.to_builtins(point.impairments)},
        "estimator*": msgspec.to_builtins(estimator),
        "controller": {name: options[name] for name in SteeringSettings.__struct_fields__},
        "sink": {"interval_s": math.inf},
    }
    settings = {f"{block}.{name}": value for block, table in blocks.items() for name, value in table.items()}
    return Flowgraph.load("street_link", settings)


class Throughput(Trial):
    """Each user's `rate_bps_per_hz`, and for `perfect` its `ideal_rate_bps_per_hz`."""

    class Options(SteeringSettings, frozen=True, kw_only=True):
        table: Annotated[str, Meta(description="The drive (CSV), played at scenario.speed_kmh")] = "drives/canyon.csv"
        subframes: Annotated[int, Meta(ge=1, description="The length of a trial")] = 100
        training_share: Annotated[float, Meta(gt=0, lt=1, description="As the source's")] = 0.25
        dmrs_period_symbols: Annotated[int, Meta(ge=0, description="As the source's")] = 28
        data_power_db: Annotated[float, Meta(description="As the source's")] = -20.0

    references = ("perfect",)
    measures: ClassVar = {
        "rate_far_bps_per_hz": Measure("Rate, far user (bit/s/Hz)", failed=0.0, linear=True),
        "rate_near_bps_per_hz": Measure("Rate, near user (bit/s/Hz)", failed=0.0, linear=True),
    }
    figures: ClassVar = {"throughput": tuple(measures)}

    @classmethod
    def check(cls, point: Point) -> None:
        if point.channel != type(point.channel)():
            raise InputError("channel: the trial throughput plays a whole drive; name it in options.table")
        drawn = (name for name in Scenario.__struct_fields__ if name != "speed_kmh")
        refuse_changed(point.scenario, Scenario(), drawn, "on a drive, which gives the paths", "scenario")
        _flowgraph(point, point.estimator).check()

    def __init__(self, point: Point, seed: np.random.SeedSequence) -> None:
        super().__init__(point, seed)
        rng = np.random.default_rng(seed)
        # In the first half, so that a short run does not jump from the drive's end to its start.
        self._near_share, self._far_share = sorted(rng.uniform(0, 0.5, 2).tolist())
        self._run_seed = int(rng.integers(2**31))
        self._metrics: dict[str, Any] = {}

    def measure(self, method: str, estimator: Estimator | None) -> dict[str, Any]:
        if estimator is not None or not self._metrics:  # any run gives the ideal rate
            graph = _flowgraph(self.point, estimator.settings if estimator else self.point.estimator)
            graph.set("channel.start_share", self._far_share).set("channel_near.start_share", self._near_share)
            # In the main thread a run would take Ctrl-C for its own, and end the trial early as if it were whole.
            with ThreadPoolExecutor(1) as thread:
                run = thread.submit(graph.run, self.point.options.subframes, seed=self._run_seed, in_process=True)
                self._metrics = run.result()["metrics"]
        rates = self._metrics["ideal_rate_bps_per_hz" if estimator is None else "rate_bps_per_hz"]
        return dict(zip(self.measures, rates, strict=True))
