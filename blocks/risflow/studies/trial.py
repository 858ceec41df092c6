"""What a kind of study has to say: how to draw one trial, and what to measure on it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.estimation.base import Estimator
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.parameters import Parameters
from risflow.model.link_settings import LinkSettings
from risflow.simulation.impairments import Impairments
from risflow.simulation.scenario import Scenario
from risflow.studies.tables import TableSettings


class Point(msgspec.Struct, frozen=True, kw_only=True):
    """The settings at one point of a study. `options` is an instance of the trial's `Options`.

    `snapshots` holds one trial's `PathTable` for each table of `channel`.
    """

    snr_db: Annotated[float, Meta(ge=-200, le=300, description="The pilots' energy over the noise's")] = 20.0
    link: LinkSettings = LinkSettings()
    scenario: Scenario = Scenario()
    channel: TableSettings = TableSettings()
    impairments: Impairments = Impairments()
    estimator: EstimatorSettings = EstimatorSettings()
    options: Any = None
    snapshots: Any = None


class Measure(NamedTuple):
    """A number that trials give. `label` is its axis in the figures; `failed` stands in when a method raises."""

    label: str
    failed: float
    decibels: bool = False  # drawn as 10·log10, not on a logarithmic axis
    linear: bool = False  # drawn as it is


class Trial:
    """One draw of everything random, on which each method is then measured in turn.

    Trial n has the same `seed` at every point, and what it measures must depend on nothing else.
    """

    Options: ClassVar[Any] = Parameters
    """The study's `[options]` table, which `[vary]` can reach too."""
    references: ClassVar[tuple[str, ...]] = ()
    """Names in `methods` that are no estimators, such as `crb`. They are drawn as broad grey lines."""
    measures: ClassVar[Mapping[str, Measure]] = {}
    figures: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """File stem: the measures that are its panels."""
    step: ClassVar[str] = ""
    """If set, each measure is a list, such as a value for each iteration, and this names its index."""

    def __init__(self, point: Point, seed: np.random.SeedSequence) -> None:
        self.point, self.seed = point, seed

    @classmethod
    def check(cls, point: Point) -> None:
        """Raise InputError if no trial can work at this point. It is called for each estimator, before any runs."""

    def measure(self, method: str, estimator: Estimator | None) -> Mapping[str, Any]:
        """A value for each of `measures` that applies to the method, and optionally `gross` and `compute_s`.

        `estimator` is new for this call, and None for a reference. A bound, which stands for the errors of an ideal
        method, gives their mean as `NAME` and may give their median as `NAME.median`.
        """
        raise NotImplementedError
