"""From captures, or a channel, to the pattern to load."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risflow.calibration.subframes import Given
from risflow.errors import InputError, warn
from risflow.estimation.priors import LEFT_SHARE
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.joining import Piece
from risflow.inputs.parameters import convert
from risflow.model.channel import Channel
from risflow.model.steering import Pattern
from risflow.prediction import channel_in, pieces_of
from risflow.steering.choice import pattern_for
from risflow.steering.states import given_states, states_in

_ENOUGH_DB = -3.0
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
    if not isinstance(captures, Channel):
        checked = convert(settings, EstimatorSettings, "steer")
        return steered(pieces_of(captures, checked), checked, set(settings), table, among)[0]
    if settings:
        raise InputError(f"{next(iter(settings))}: a Channel is already estimated, and takes no settings")
    if doubt := doubt_about(captures, captures.link.half_slots):
        warn(f"captures: {doubt}")
    return pattern_for(captures, table, _codebook(among, captures.link.ris_cells))


def steered(
    pieces: list[Piece], settings: EstimatorSettings, given: set[str], table: np.ndarray | None, among: ArrayLike | None
) -> tuple[Pattern, Channel, np.ndarray]:
    """For one measurement, with its channel and the states. `given` names the settings that the user has chosen."""
    name, sweeps, codebook = pieces[0].name, pieces[0].sweeps, _codebook(among, pieces[0].link.ris_cells)
    channel = channel_in(pieces, settings, given, _ENOUGH_DB)  # first, as it refuses pieces that do not go together
    measured = states_in(np.hstack([each.link.ris_patterns for each in pieces]))
    if table is None:
        table = measured if sweeps is None or sweeps.cell_states is None else sweeps.cell_states
        table = table if codebook is None or np.isin(codebook.round(3), table.round(3)).all() else states_in(codebook)
    patterns = sum(each.length * each.link.half_slots for each in pieces if each.power_dbm is None)
    if doubt := doubt_about(channel, patterns):
        warn(f"{name}: {doubt}")
    elif pieces[0].power_dbm is not None and len(measured) == 2 != len(table) and settings.ris_aoa_rad is None:
        warn(
            f"{name}: strengths behind cells of two states cannot tell a beam from its mirror image, so with other "
            "states this pattern may point the wrong way; try its conjugate too, or measure with those states"
        )
    return pattern_for(channel, table, codebook), channel, table


def doubt_about(channel: Channel, patterns: int) -> str | None:
    """Why no pattern for this channel is any good, if that is so. So many patterns were measured with phases."""
    if channel.dense is None and not np.any(channel.paths.gain):
        return (
            "nothing above the noise changes with the patterns, so this pattern is no better than any other; "
            "check that the RIS switches, and that the readings are in the patterns' order"
        )
    # Readings in any order determine that share of the cells. A direction tells much of the rest.
    if 10 ** (channel.expected_error_db / 10) > (1 - LEFT_SHARE) * (1 - patterns / channel.link.ris_cells) > 0:
        return (
            "the measurement shows no direction, so this pattern may gain little; check the order of the patterns "
            "and of the cells, or measure more patterns"
        )
    return None


def _codebook(among: ArrayLike | None, cells: int) -> np.ndarray | None:
    if among is None:
        return None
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
