"""The pattern and the beams with the greatest expected power over the band,

    E‖wᵀ·(Σ ξ_n·H_n + background)·f‖² = ‖the same of the posterior means‖² + Σ |ξ_n|²·variance_n,

found by turns: the pattern for given beams, and each beam for the other and the pattern.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risflow.errors import hushed
from risflow.kernels.patterns import Powers
from risflow.model.channel import Channel
from risflow.model.metrics import to_db
from risflow.model.steering import Pattern
from risflow.steering.optimiser import best_pattern, one_receiver, received
from risflow.steering.states import WHOLE_DEGREES, numbers_of, states_in

_STARTS = 3  # the strongest paths, at which the beams first point
_MAX_ROUNDS, _SETTLED = 8, 1.002  # a hundredth of a dB
_MOST_VALUES = 2**22  # of the cells' channels that are held at once


class _Trial(NamedTuple):
    power: float
    pattern: np.ndarray
    precoder: np.ndarray
    combiner: np.ndarray


def measured_patterns(channel: Channel) -> np.ndarray:
    """As they were given, without the calibration."""
    gains, patterns = channel.gains, channel.link.ris_patterns
    return patterns if gains is None else patterns / np.where(gains.ris_gains, gains.ris_gains, 1)[:, None]


def pattern_for(channel: Channel, table: np.ndarray | None = None, codebook: np.ndarray | None = None) -> Pattern:
    """With cells of these states, by default the measured ones; or the best column of a codebook."""
    if table is None:
        table = states_in(measured_patterns(channel) if codebook is None else codebook)

    def choose(powers: Powers) -> np.ndarray:
        if codebook is not None:
            return np.asarray(codebook[:, received(powers, codebook)[0].argmax()])
        pattern = best_pattern(powers, table)
        return pattern if len(table) else WHOLE_DEGREES[numbers_of(pattern, table)]

    with hushed():  # these beams are no user's
        best = max((_by_turns(channel, *beams, choose) for beams in _first_beams(channel)), key=lambda each: each.power)
    return Pattern(
        subframe=channel.subframe,
        pattern=best.pattern,
        states=numbers_of(best.pattern, table),
        precoder=best.precoder,
        combiner=best.combiner,
        expected_gain_db=to_db(best.power / channel.measured_power) if channel.measured_power else 0.0,
        index=None if codebook is None else int((codebook == best.pattern[:, None]).all(axis=0).argmax()),
    )


def _first_beams(channel: Channel) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each as strong as the measured ones on average, so that the gain is at the same power and the same noise."""
    link, paths, gains = channel.link, channel.paths, channel.gains
    sent, combined = link.precoder @ link.pilot_symbols, link.combiner
    if gains is not None:
        sent, combined = sent / gains.bs_gains[:, None], combined / gains.ms_gains[:, None]
    beams = [tuple(each[:, np.linalg.norm(each, axis=0).argmax()] for each in (sent, combined))]
    if len(sent) * len(combined) > 1:
        for path in np.argsort(-np.abs(paths.gain))[:_STARTS]:
            responses = link.bs_array.response(paths.bs_aod_rad), link.ms_array.response(paths.ms_aoa_rad[path])
            beams.append((responses[0].conj(), responses[1].conj()))
        if (dense := channel.dense) is not None and not paths.gain.any():
            beams.append((_strongest(dense.bs, dense.core), _strongest(dense.ms, dense.core.swapaxes(0, 1))))
    norms = [np.linalg.norm(each) / math.sqrt(each.shape[1]) for each in (sent, combined)]
    beams = [(f * norms[0] / np.linalg.norm(f), w * norms[1] / np.linalg.norm(w)) for f, w in beams]
    return [(f, w.conj() if channel.hermitian_combiner else w) for f, w in beams]


def _strongest(antennas: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The beam that takes the most of a Tucker core whose first axis these columns span."""
    rows = core.reshape(len(core), -1)
    return np.asarray(np.linalg.eigh(antennas @ (rows @ rows.conj().T) @ antennas.conj().T)[1][:, -1].conj())


def _by_turns(
    channel: Channel, precoder: np.ndarray, combiner: np.ndarray, choose: Callable[[Powers], np.ndarray]
) -> _Trial:
    best = None
    for _ in range(_MAX_ROUNDS):
        mean, variance, background = channel.cells(precoder, combiner)
        powers = one_receiver(mean.reshape(variance.size, -1), background.ravel(), variance.ravel())
        pattern, before = choose(powers), best
        trial = _Trial(received(powers, pattern[:, None]).item(), pattern, precoder, combiner)
        best = trial if before is None or trial.power > before.power else before
        if len(precoder) * len(combiner) == 1 or (before is not None and trial.power < _SETTLED * before.power):
            break
        precoder = _best_beam(channel, pattern, precoder, lambda beams, w=combiner: (beams, w))  # type: ignore[misc]
        combiner = _best_beam(channel, pattern, combiner, lambda beams, f=precoder: (f, beams))  # type: ignore[misc]
        combiner = combiner.conj() if channel.hermitian_combiner else combiner
    assert best is not None
    return best


def _best_beam(
    channel: Channel, pattern: np.ndarray, beam: np.ndarray, pair: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """In place of this one, and as strong. `pair` gives a precoder and a combiner with other beams in its place."""
    link, antennas, rows = channel.link, np.eye(len(beam)), []
    step = max(_MOST_VALUES // (link.ris_cells * link.pilots * link.slots), 1)
    for first in range(0, len(beam), step):
        mean, _, background = channel.cells(*pair(antennas[:, first : first + step]))
        rows.append((np.tensordot(pattern, mean, (0, 2)) + background).reshape(-1, link.pilots * link.slots))
    left, values, _ = np.linalg.svd(np.concatenate(rows), full_matrices=False)
    return left[:, 0].conj() * np.linalg.norm(beam) if values[0] else beam
