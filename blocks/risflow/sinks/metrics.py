"""How good the estimates are: the median cascade NMSE against the truth, and a count of each status.

in: Estimate    truth: Truth
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from risflow.kernels.direct import direct
from risflow.kernels.nmse import Band, mean_nmse
from risflow.kernels.path_responses import Places
from risflow.messages import Truth
from risflow.model import packed
from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.metrics import measuring_nodes, to_db
from risflow.model.record import Estimate
from risflow.runtime import Block, Join, Port
from risflow.simulation.air import places_of
from risflow.sinks.median import Median

_FLOOR = 1e-16  # where rounding ends what can be measured
_BAND_TOLERANCE = 0.02  # of the most distant paths' overlap; the NMSE is off by under 0.02 dB

_mean_nmse = direct(mean_nmse)


class Score(NamedTuple):
    """An estimate's truth, with gains referred to the start of its window, and its NMSE."""

    true_rows: np.ndarray
    nmse_db: float
    pilot_band_nmse_db: float


def _set_up(link: LinkSetup) -> tuple[Places, Band]:
    subcarriers = np.arange(1, link.subcarriers + 1)
    nodes, is_pilot = measuring_nodes(link, subcarriers, _BAND_TOLERANCE), np.zeros(link.subcarriers)
    is_pilot[link.pilot_subcarriers - 1] = 1
    return places_of(link), Band(*nodes, is_pilot, link.scs_hz, link.slot_period_s, link.slots)


class MetricsSink(Block):
    """Puts `nmse_db` and `pilot_band_nmse_db` (medians over every estimate) and `status` into the summary."""

    inputs: ClassVar = {
        "in": Port(Estimate, "Estimates"),
        "truth": Port(Truth, "The channel's truth; without it only the statuses are counted", optional=True),
    }

    def check(self, streams: Mapping[str, Any]) -> None:
        self._stream = streams.get("truth") or streams["in"]
        self._has_truth = "truth" in self.context.connected

    def start(self) -> None:
        self._pairs: Join[Estimate, Truth] = Join()
        self._link: LinkSetup | None = None
        self._nmse_db, self._pilot_band_nmse_db = Median(), Median()
        self._statuses: Counter[str] = Counter()
        if self._has_truth:
            _mean_nmse(np.ones((1, packed.COLUMNS)), 1, *_set_up(LinkSettings().draw(np.random.default_rng(0))))

    def work(self, estimate: Estimate) -> None:
        if not self._has_truth:
            self._settle([(estimate, None)])
            return
        # The key is the subframe in which the window starts; with a hop of its own that is not the record's number.
        period_s = self._stream.link.subframe_period_s if self._stream else None
        key = math.floor(estimate.time_s / period_s + 1e-6) if period_s else estimate.subframe
        self._settle(self._pairs.lead(key, estimate))

    def on_truth(self, truth: Truth) -> None:
        self._settle(self._pairs.partner(truth.subframe, truth))

    def finish(self) -> None:
        self._settle(self._pairs.flush())

    def _settle(self, pairs: list[tuple[Estimate, Truth | None]]) -> None:
        for estimate, truth in pairs:
            self._statuses[estimate.status] += 1
            score = None if truth is None else self._score(estimate, truth)
            if score is not None:
                self._nmse_db.add(score.nmse_db)
                self._pilot_band_nmse_db.add(score.pilot_band_nmse_db)
            self.scored(estimate, truth, score)

    def scored(self, estimate: Estimate, truth: Truth | None, score: Score | None) -> None:
        """Called for each estimate in order, for subclasses."""

    def _score(self, estimate: Estimate, truth: Truth) -> Score | None:
        link = truth.link
        if link is not self._link:
            self._link, self._set_up = link, _set_up(link)
        true_rows, late_s = packed.widened(truth.rows), estimate.time_s - truth.time_s
        if late_s > link.slot_period_s / 2:
            true_rows = packed.advance(true_rows, late_s)
        rows = np.concatenate([true_rows, packed.pack_estimate(estimate)])
        in_band, on_pilots = _mean_nmse(rows, len(true_rows), *self._set_up)
        if not math.isfinite(in_band):
            return None  # a channel without energy has no NMSE
        return Score(true_rows, to_db(max(in_band, _FLOOR)), to_db(max(on_pilots, _FLOOR)))

    def metrics(self) -> dict[str, Any]:
        errors = {"nmse_db": self._nmse_db.value(), "pilot_band_nmse_db": self._pilot_band_nmse_db.value()}
        return (errors if self._has_truth else {}) | {"status": dict(self._statuses)}
