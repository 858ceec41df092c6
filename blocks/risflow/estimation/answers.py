"""What a method's `fit` returns: checked, and with missing samples fitted again until they are filled."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from risflow.estimation.holes import whole_rows
from risflow.estimation.priors import MAX_STEPS
from risflow.inputs.naming import prefixed
from risflow.model.cascade import Answer, as_channel
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.paths import PATH_FIELDS, Paths
from risflow.model.signal import pilot_tensor


def checked(answer: Answer, link: LinkSetup) -> Paths | Channel:
    """Paths stay paths, and all else becomes a channel of this link."""
    with prefixed("fit"):
        return answer if isinstance(answer, Paths) else msgspec.structs.replace(as_channel(answer, link), link=link)


def paths_in(answer: Paths | Channel) -> Paths:
    """The answer itself, or a channel's."""
    return answer if isinstance(answer, Paths) else answer.paths


def is_finite(paths: Paths) -> bool:
    """Whether every parameter is."""
    shared = math.isfinite(paths.bs_aod_rad + paths.ris_aoa_rad)
    return shared and all(np.isfinite(getattr(paths, name)).all() for name in PATH_FIELDS)


def around_holes(
    fit: Callable[[np.ndarray, LinkSetup], Answer],
    first_fit: Callable[[np.ndarray, LinkSetup, np.ndarray], Answer],
    y: np.ndarray,
    link: LinkSetup,
    missing: np.ndarray,
) -> Paths | Channel:
    """Expectation-maximisation: fill the holes from the fit, and fit again until the filling settles."""
    # Whole streams, symbols and patterns are left out: on this link they carry nothing.
    link = (rows := whole_rows(missing, link)).silenced(link)
    answer = checked(first_fit(y, link, missing), link)
    if not (rows.pilots or rows.slots) and np.array_equal(rows.mask(link), missing):
        return answer
    for _ in range(MAX_STEPS):
        if not is_finite(paths := paths_in(answer)):
            break
        model = pilot_tensor(link, answer) if isinstance(answer, Paths) else answer.predict().y
        filled = np.where(missing, model, y).astype(y.dtype)
        residual_power = np.mean(np.abs((y - model)[~missing].astype(np.complex128)) ** 2)
        # A fit's own error is about a variance for each unknown.
        unknowns = max(len(paths), 1) * len(PATH_FIELDS)
        if np.sum(np.abs((filled - y).astype(np.complex128)) ** 2) <= unknowns * residual_power:
            break
        answer = checked(fit(y := filled, link), link)
    return answer
