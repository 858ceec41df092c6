"""What an estimator has learnt of one tensor besides its record."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import PathCovariance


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
