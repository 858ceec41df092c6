"""From captures, or a channel, to the pattern to load."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risflow.calibration.subframes import Given
from risflow.errors import InputError, warn
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.parameters import convert
from risflow.model.channel import Channel
from risflow.model.steering import Pattern
from risflow.prediction import channel_in, pieces_of
from risflow.steering.choice import pattern_for
from risflow.steering.states import given_states

ENOUGH_DB = -3.0
"""With most of the channel known, its strong waves are, and they make the pattern. Paths then add time and no power."""


def steer(
    captures: Channel | Given | Iterable[Given],
    *,
    bits: int | None = None,
    states: ArrayLike | None = None,
    among: ArrayLike | None = None,
    **settings: Any,
) -> Pattern:
    """The pattern and the beams with the greatest expected power over the band, as `risflow steer` finds them.

    It needs no settings. The cells take the states that the measured patterns use, unless you give others.

    Args:
        captures: As for `estimate_channel`; or a `Channel` that is already estimated.
        bits: Of a cell's phase, whose state s is exp(j2π·s / 2**bits); 0 for any phase.
        states: The complex weights that a cell can take.
        among: A codebook, (N_R, any number of patterns), of which one column is chosen.
        settings: Any fields of `EstimatorSettings`, such as a survey.
    """
    table = given_states(bits, states)
    if isinstance(captures, Channel) and settings:
        raise InputError(f"{next(iter(settings))}: a Channel is already estimated, and takes no settings")
    if isinstance(captures, Channel):
        return steered(captures, table, among, "captures")
    checked = convert(settings, EstimatorSettings, "steer")
    return steered(
        channel_in(pieces_of(captures, checked), checked, set(settings), ENOUGH_DB), table, among, "captures"
    )


def steered(channel: Channel, table: np.ndarray | None, among: ArrayLike | None, name: str) -> Pattern:
    """With a warning under the measurement's `name` if the pattern is not to be trusted."""
    pattern = pattern_for(channel, table, None if among is None else _codebook(among, channel.link.ris_cells))
    if doubt := doubt_about(channel):
        warn(f"{name}: {doubt}")
    return pattern


def doubt_about(channel: Channel) -> str | None:
    """Why no pattern for this channel is any good, if that is so."""
    if channel.dense is None and not np.any(channel.paths.gain):
        return (
            "nothing above the noise changes with the patterns, so this pattern is no better than any other; "
            "check that the RIS switches, and that the readings are in the patterns' order"
        )
    # Then the estimate holds about as much of the channel as one pattern more than it has measured would.
    if 1 - 10 ** (channel.expected_error_db / 10) < 2 * channel.link.half_slots / channel.link.ris_cells < 1:
        return (
            "the measurement shows no direction, so this pattern gains little; check the order of the patterns and of "
            "the cells, or measure more patterns"
        )
    return None


def _codebook(among: ArrayLike, cells: int) -> np.ndarray:
    codebook = np.asarray(among)
    if codebook.dtype.kind not in "biufc" or codebook.ndim != 2 or len(codebook) != cells or not codebook.size:
        hint = "; transpose it" * (codebook.ndim == 2 and codebook.shape[1] == cells)
        raise InputError(
            f"among: expected numbers in {cells} rows, a column for each pattern; got {codebook.dtype} of shape "
            f"{codebook.shape}{hint}"
        )
    if not np.isfinite(codebook).all():
        raise InputError("among: expected finite values, found NaN or infinity")
    return codebook.astype(complex)
