"""What an estimator has learnt of one tensor besides its record."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.settings import EstimatorSettings
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate, PathCovariance
from risflow.model.response import NO_RESPONSE, Response


class Findings(NamedTuple):
    """Tensors are (N_b, N_s, N_st, K, M) in the input's units, without the receiver's own response."""

    link: LinkSetup  # as the settings correct it
    settings: EstimatorSettings
    paths: Paths
    model: np.ndarray  # what the paths would be received as
    residual: np.ndarray  # the samples less that, with any background; 0 where they are missing
    missing: np.ndarray | None  # lost or jammed
    noise_covariance: np.ndarray  # of the samples, across the streams: (N_s, N_s)
    noise_is_measured: bool  # on spare symbols. If not, it is what the paths leave, dense power included
    hidden_error: float  # the paths' expected error that the residual does not show, as a share of their energy
    path_covariance: PathCovariance | None
    answer: Channel | None = None  # the method's own, if it gave more than paths


def no_paths(link: LinkSetup, settings: EstimatorSettings) -> Paths:
    """Behind a BS that is where it was surveyed, or else faces the RIS's front."""
    return replace(
        Estimate(status="no_signal").to_paths(),
        ris_aoa_rad=sum(settings.ris_aod_range_rad) / 2 if settings.ris_aoa_rad is None else settings.ris_aoa_rad,
        ris_aoa_elevation_rad=settings.ris_aoa_elevation_rad or 0.0,
        bs_curvature_per_m=link.physical / (settings.bs_distance_m or math.inf),
    )


def no_findings(
    y: np.ndarray, link: LinkSetup, settings: EstimatorSettings, missing: np.ndarray | None = None
) -> Findings:
    """Of a tensor that was not fitted at all."""
    y, noise = y.reshape(five_axes(link)), np.zeros((link.streams, link.streams))
    missing = None if missing is None else missing.reshape(y.shape)
    return Findings(link, settings, no_paths(link, settings), np.zeros_like(y), y, missing, noise, False, 0.0, None)


class Unexplained(NamedTuple):
    """What the paths leave above the noise, by where it lies; 0 where noise could have made it."""

    at_ris: float = 0.0  # along the patterns, at a path's place
    at_vehicle: float = 0.0  # along the streams, likewise
    at_bs: float = 0.0  # along vectors over the symbols that no path from the BS has
    in_clusters: float = 0.0  # at a few delays and Dopplers, along no one axis
    dense: float = 0.0  # anywhere else

    @property
    def total(self) -> float:
        return sum(self)


class Result(NamedTuple):
    """A record, and what lies behind it. The findings are worked out when asked for, before the next tensor."""

    record: Estimate
    findings: Callable[[], Findings] | None = None
    left: Unexplained | None = None  # as shares of what the paths explain; None if the residual was not examined
    may_lie_outside: bool = False  # a path may lie outside the ranges
    was_searched: bool = False  # the paths were sought anew, and not only tracked
    copied_along: str | None = None  # the axis of the tensor along which the strongest path seems to have copies
    gives_channel: bool = False  # the method's answer is the whole channel, and not the record's paths
    response: Response = NO_RESPONSE  # of the receiver, which was set aside

    def answered_by(self, channel: Channel) -> "Result":
        """With the method's own channel behind the record."""
        findings = self.findings
        assert findings is not None
        return self._replace(findings=lambda: findings()._replace(answer=channel), gives_channel=True)


def expected_error(record: Estimate) -> float:
    """As a share of the channel's power; all of it if the record promises nothing."""
    return 10 ** ((record.expected_error_db or 0.0) / 10)
