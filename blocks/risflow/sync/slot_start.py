"""Which half slot is the first of a slot. Unequal prefixes mostly tell; where they cannot, the RIS's patterns do."""

import math
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np

from risflow.errors import hushed
from risflow.estimation.methods import estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.model.frame import samples_to_tensor
from risflow.model.signal import pilot_tensor
from risflow.sync.clock import Clock, transform
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PilotSpace

_SIGMAS = 5.0
_PATHS = 4  # that are fitted where one does not decide
# Shares of the best fit by which another may trail it. Of two equal paths at one delay, one path gathers a half
# at the right start, and by chance up to two thirds at a wrong one.
_TRAILS_SURELY, _TRAILS_LIKELY, _TRAILS_AT_LAST = 0.25, 0.1, 0.002
_LEAST_LEAD = 30  # in noise variances
_MOST_SYMBOLS = 32  # of a half slot that is fitted as it is


@cache
def warm_up() -> None:
    """Compile or load the estimator's kernels."""
    estimator_for(EstimatorSettings()).warm_up()


class SlotFinder:
    """`settings` holds the survey and the ranges, which make the patterns' test quicker and surer."""

    def __init__(self, space: PilotSpace, settings: EstimatorSettings) -> None:
        self._space, self._timeline = space, space.timeline
        common = {"method": "ml", "track": False, "max_bs_paths": 1}
        self._estimators = {n: estimator_for(msgspec.structs.replace(settings, **common, paths=n)) for n in (1, _PATHS)}
        self._settings, self._link = settings, space.timeline.link
        self._mix = np.eye(self._link.symbols)
        if self._link.symbols > _MOST_SYMBOLS:  # their parts along the rows of X tell as much of the patterns
            self._mix = np.linalg.svd(self._link.pilot_symbols, full_matrices=False)[2].conj()
            with hushed():
                self._link = replace(self._link, pilot_symbols=self._link.pilot_symbols @ self._mix.T)

    def find(self, excerpt: Excerpt, clock: Clock) -> Clock | None:
        """The clock, whose symbol starts a half slot, with that symbol's true number. None if several could be."""
        timeline = self._timeline
        numbers = range(0, math.lcm(timeline.cycle, timeline.slot), timeline.link.symbols)
        clocks = self._by_prefixes(excerpt, [clock._replace(symbol=number) for number in numbers])
        # Of those that agree on the pattern, the prefixes' favourite stands for all.
        clocks = list({each.symbol % timeline.slot: each for each in reversed(clocks)}.values())
        return clocks[0] if len(clocks) == 1 else self._by_patterns(excerpt, clocks)

    def _by_prefixes(self, excerpt: Excerpt, clocks: list[Clock]) -> list[Clock]:
        """Those that gather as much signal as any, the best first. They differ in where an odd prefix lies."""
        space, timeline, symbols = self._space, self._timeline, self._timeline.link.symbols
        if timeline.cycle == 1:
            return clocks
        # The same half slots for all: those that lie inside the excerpt wherever the odd prefixes are.
        inside = [each.within(timeline, excerpt, symbols) for each in clocks]
        firsts = [start.symbol - each.symbol for each, (start, _) in zip(clocks, inside, strict=True)]
        count = min(first + count for first, (_, count) in zip(firsts, inside, strict=True)) - max(firsts)
        signals, noise = {}, math.inf
        for each in {each.symbol % timeline.cycle: each for each in clocks}.values():
            split = space.look(excerpt, each.moved(timeline, max(firsts)), count)
            signals[each.symbol % timeline.cycle], noise = split.signal, min(noise, split.noise.mean())
        best = max(signals.values(), key=np.sum)

        def lag(clock: Clock) -> float:
            gaps = best - signals[clock.symbol % timeline.cycle]
            return gaps.sum() / (noise * space.snr_std(1) * math.sqrt(np.count_nonzero(gaps)) + 1e-30)

        return sorted((each for each in clocks if lag(each) < _SIGMAS), key=lag)

    def _by_patterns(self, excerpt: Excerpt, clocks: list[Clock]) -> Clock | None:
        """With the patterns out of step, no direction at the RIS gives what was received."""
        clocks, favourites = self._best(clocks, self.misfits(excerpt, clocks, 1), _TRAILS_SURELY, _TRAILS_LIKELY)
        if len(clocks) > 1:
            (clocks,) = self._best(clocks, self.misfits(excerpt, clocks), _TRAILS_AT_LAST)
        if len(clocks) > 1:  # so many paths fit a simple channel at any start
            clocks = [each for each in clocks if each in favourites]
        return clocks[0] if len(clocks) == 1 else None

    def _best(self, clocks: list[Clock], left: list[float], *shares: float) -> list[list[Clock]]:
        """For each share, the clocks that trail the best by less."""
        limits = [min(left) + self.lead(min(left), share) for share in shares]
        return [[clock for clock, misfit in zip(clocks, left, strict=True) if misfit <= most] for most in limits]

    def lead(self, misfit: float, trailing: float = _TRAILS_AT_LAST) -> float:
        """By how much another misfit must pass this one to be surely worse."""
        return max(trailing * (1 - misfit), _LEAST_LEAD * misfit / math.prod(self._link.tensor_shape))

    def misfits(self, excerpt: Excerpt, clocks: list[Clock], paths: int = _PATHS) -> list[float]:
        """For each clock, the share of the pilots' energy that so many paths leave."""
        timeline, bins = self._timeline, self._timeline.bins(self._link.pilot_subcarriers)
        inside = [each.within(timeline, excerpt, timeline.slot) for each in clocks]
        if (slots := min(count for _, count in inside) // timeline.slot) != self._link.slots:
            with hushed():
                self._link = replace(self._link, slots=slots)
        link, left = self._link, []
        for start, _ in inside:
            pilots = transform(start.cut(timeline, excerpt, slots * timeline.slot), bins).astype(complex)
            pilots = self._mix @ pilots.reshape(-1, timeline.link.symbols, pilots[0].size)
            y = samples_to_tensor(pilots / np.linalg.norm(pilots), link)
            with hushed():
                found = self._estimators[paths].estimate(y.astype(np.complex64), link).to_paths()
            rest = y - pilot_tensor(self._settings.corrected(link), found)
            if self._settings.direct_paths:  # what misses the RIS is the same under all patterns, and tells nothing
                rest, y = (each - each.mean(axis=1, keepdims=True) for each in (rest, y))
            left.append(float(np.linalg.norm(rest) / (np.linalg.norm(y) + 1e-30)) ** 2)
        return left
