"""Whether a clock is right. Much gathers some energy where pilots should be; only they pass these tests."""

import math

import numpy as np
import scipy.special

from risflow.estimation.subspaces import energy
from risflow.sync.clock import Clock, transform
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PURITY, PilotSpace, gram, half_slot_rows, strongest
from risflow.sync.ramps import best_ramp, lag_sums

_SIGMAS = 5.0
_CHANCE = 5e-6  # that foreign symbols fit X at one try; a search makes some 200
_MOST_NOISY_MISFIT = 0.03  # noise excuses no more, or anything would pass if only it were weak
_MOST_STRAY = 0.25  # of the signal, outside the prefix's delays: with more, no estimate would be of use
_MOST_IMAGE = 0.02  # twice what a poor mixer leaves, whose I and Q are 1 dB and 10° off
_PROBE = 0.1  # of a subcarrier, well within the energy's main lobe
_LEAST_SLIP = 0.02  # of a subcarrier; a smaller offset leaks less than phase noise does


def objection(space: PilotSpace, excerpt: Excerpt, clock: Clock) -> str | None:
    """Why these are not the link's pilots at this clock, whose symbols are numbered by half slots."""
    timeline, link = space.timeline, space.timeline.link
    start, count = clock.within(timeline, excerpt, link.symbols)
    inside, outside = (half_slot_rows(each, link.symbols) for each in space.by_prefix(excerpt, start, count))
    power, sequence = strongest(inside, outside)
    if power <= 0:
        return "what was found does not keep to the delays that the prefix allows"
    place = space, excerpt, start, count
    follows_x = _undue_misfit(space, inside, power, sequence) <= excerpt.clipped_share  # clipping bends it
    if not follows_x or _slips(*place) or _is_shifted(*place, sequence):
        state = "does not apply" if link.phase_compensation_hz else "applies NR's phase compensation, which needs"
        return (
            "there are OFDM symbols, but they do not follow X: they are another link's, or their transmitter "
            f"{state} the link's key phase_compensation_hz"
        )
    if _excess(outside, sequence) > _MOST_STRAY * power + _SIGMAS * _noise_std(outside):
        return "the symbols follow X, but on other subcarriers than the pilots', or with delays far past the prefix"
    if _has_image(*place, sequence, power) or _pairs_better(*place):
        return "the pilots come with their mirror image, as when I and Q are paired wrongly"
    return None


def _excess(rows: np.ndarray, sequence: np.ndarray) -> float:
    """The energy along a unit sequence of symbols, above the mean of that along the others."""
    along = energy(sequence.conj() @ rows)
    return along - (energy(rows) - along) / (len(rows) - 1) if len(rows) > 1 else 0.0


def _noise_std(rows: np.ndarray) -> float:
    """Of the energy along one sequence, at most."""
    return energy(rows) / len(rows) / math.sqrt(max(rows.shape[1], 1))


def _undue_misfit(space: PilotSpace, rows: np.ndarray, power: float, sequence: np.ndarray) -> float:
    """The strongest sequence of symbols must be a mix of the rows of X.

    Doppler and phase noise differ from one half slot to the next, so they hardly move it. The share of a foreign
    sequence that lies outside those rows has a beta distribution.
    """
    symbols, spare = len(rows), len(rows) - space.rank
    if not spare:
        return 0.0
    sums, reach = lag_sums(gram(sequence[:, None]) * space.span), _LEAST_SLIP / symbols
    misfit = 1 - best_ramp(np.arange(symbols), sums, -reach, reach).height
    allowed = min(max(float(scipy.special.betaincinv(spare, space.rank, _CHANCE)), PURITY), 0.5)
    noise = max(energy(rows) - power, 0) / symbols / power
    noisy = (spare + _SIGMAS * math.sqrt(spare)) * noise * (1 + noise) / rows.shape[1] * space.timeline.link.streams
    return misfit - allowed - min(noisy, _MOST_NOISY_MISFIT)


def _slips(space: PilotSpace, excerpt: Excerpt, clock: Clock, count: int) -> bool:
    """Whether the carrier turns at another rate within the symbols than from one to the next.

    The pilots' energy, which the phases of the symbols do not move, then has its peak at another offset.
    """
    steps = np.array([-_PROBE, 0.0, _PROBE]) / space.timeline.size
    probes = (clock._replace(turns=clock.turns + step) for step in steps)
    below, own, above = (space.within_prefix(space.pilots(excerpt, each, count), each) for each in probes)
    allowed = 2 * max((2 * own - below - above).sum(), 0) * _LEAST_SLIP / _PROBE  # by a parabola through the three
    return bool(abs((above - below).sum()) > max(allowed, _SIGMAS * (above - below).std() * math.sqrt(count)))


def _is_shifted(space: PilotSpace, excerpt: Excerpt, clock: Clock, count: int, sequence: np.ndarray) -> bool:
    """Whether the sequence is stronger just past one end of the comb than on the other end."""
    timeline, link = space.timeline, space.timeline.link
    ends = timeline.bins(link.pilot_subcarriers[[0, -1]])
    bins = np.append(ends, ends[::-1] + np.array([1, -1]) * link.pilot_stride)
    teeth = transform(clock.cut(timeline, excerpt, count), bins) / np.float32(excerpt.peak)
    rows = [half_slot_rows(teeth[..., at], link.symbols) for at in range(4)]
    return any(
        _excess(past, sequence) > _excess(end, sequence) + _SIGMAS * math.hypot(_noise_std(past), _noise_std(end))
        for end, past in zip(rows[:2], rows[2:], strict=True)
    )


def _has_image(
    space: PilotSpace, excerpt: Excerpt, clock: Clock, count: int, sequence: np.ndarray, power: float
) -> bool:
    """Whether the conjugate samples hold the same sequence, in a way that the pilots' own conjugate cannot feign."""
    timeline, steps = space.timeline, np.arange(len(sequence))
    turns = clock.turns * (1 + clock.stretch) - (timeline.link.phase_compensation_hz or 0.0) / timeline.rate_hz
    ramp = np.exp(-2j * np.pi * (2 * turns * (timeline.size + timeline.prefix) % 1) * steps)
    # Any mix of the rows of X, and what a Doppler makes of the strongest.
    feigned = ramp[:, None] * np.vstack([timeline.link.pilot_symbols, steps * sequence]).conj().T
    rest = sequence - feigned @ np.linalg.lstsq(feigned, sequence)[0]
    inside, outside = (half_slot_rows(each, len(steps)) for each in space.by_prefix(excerpt.conjugate(), clock, count))
    if (share := energy(rest)) < PURITY or not outside.size:
        return False
    seen, even = (energy(rest.conj() @ rows) / share for rows in (inside, outside))
    even *= inside.shape[1] / outside.shape[1]
    noise = _SIGMAS * even * math.sqrt(timeline.link.streams * (1 / inside.shape[1] + 1 / outside.shape[1]))
    return seen - even > (_MOST_IMAGE * share + PURITY) * power + noise


def _pairs_better(space: PilotSpace, excerpt: Excerpt, clock: Clock, count: int) -> bool:
    """Whether the pilots gather more energy if each I goes with the Q before or after its own, of either sign.

    Such a pairing only moves energy between a frequency and its mirror, so pilots that are whole cannot gain by it.
    """
    own, mirror = (space.pilots(each, clock, count) for each in (excerpt, excerpt.conjugate()))
    before, half_turn = space.parted(own, clock), np.pi * (space.bins / space.timeline.size + clock.turns)
    weights = before.covariance.diagonal().real
    for angle in (half_turn, -half_turn, np.pi / 2 + half_turn, np.pi / 2 - half_turn):
        after = space.parted((np.cos(angle) * own + 1j * np.sin(angle) * mirror).astype(np.complex64), clock)
        moved, even = np.average([np.sin(angle) ** 2, np.sin(2 * angle)], axis=1, weights=weights)
        # A mixer's own image is the same on all pilots, and the pairing may happen to undo some of it.
        allowed = max(math.sqrt(_MOST_IMAGE) * abs(even) - moved, 0) + PURITY * moved
        std = space.snr_std(len(before.noise)) * math.hypot(before.noise.sum(), after.noise.sum()) * math.sqrt(moved)
        if after.signal.sum() > (1 + allowed) * before.signal.sum() + _SIGMAS * std:
            return True
    return False
