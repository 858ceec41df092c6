"""How good the estimates are: the median cascade NMSE against the truth, and a count of each status.

in: Estimate    truth: Truth
"""

import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from risflow.kernels.ahead import compile_ahead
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
from risflow.sinks.relative import aligned_rows
from risflow.sinks.rich_score import sampled_nmse
from risflow.sinks.window import window_truth

_FLOOR = 1e-16  # where rounding ends what can be measured
_BAND_TOLERANCE = 0.02  # of the most distant paths' overlap; the NMSE is off by under 0.02 dB
_MOST_PAIRED_ROWS = 400  # the kernel's time and memory grow with the square of the rows

_mean_nmse = direct(mean_nmse)


class Score(NamedTuple):
    """An estimate's truth, with gains referred to the start of its window, and its NMSE."""

    true_rows: np.ndarray
    nmse_db: float
    pilot_band_nmse_db: float


def _set_up(link: LinkSetup, slots: int) -> tuple[Places, Band]:
    subcarriers = np.arange(1, link.subcarriers + 1)
    nodes, is_pilot = measuring_nodes(link, subcarriers, _BAND_TOLERANCE), np.zeros(link.subcarriers)
    is_pilot[link.pilot_subcarriers - 1] = 1
    return places_of(link), Band(*nodes, is_pilot, link.scs_hz, link.slot_period_s, slots)


class MetricsSink(Block):
    """Puts `nmse_db` and `pilot_band_nmse_db` (medians over every estimate) and `status` into the summary."""

    inputs: ClassVar = {
        "in": Port(Estimate, "Estimates"),
        "truth": Port(Truth, "The channel's truth; without it only the statuses are counted", optional=True),
    }

    def check(self, streams: Mapping[str, Any]) -> None:
        self._stream = streams.get("truth") or streams["in"]
        self._has_truth = "truth" in self.context.connected
        self._window_slots: int | None = streams["in"] and streams["in"].link.slots

    def start(self) -> None:
        self._pairs: Join[Estimate, tuple[Truth, ...]] = Join()
        spanned = math.ceil((self._window_slots or 1) / self._stream.link.slots) + 1 if self._stream else 1
        self._recent: deque[Truth] = deque(maxlen=spanned)
        self._link: LinkSetup | None = None
        self._nmse_db, self._pilot_band_nmse_db = Median(), Median()
        self._statuses: Counter[str] = Counter()
        if self._has_truth:
            compile_ahead("metrics")
            _mean_nmse(np.ones((1, packed.COLUMNS)), 1, *_set_up(LinkSettings().draw(np.random.default_rng(0)), 1))

    def work(self, estimate: Estimate) -> None:
        if not self._has_truth:
            self._settle([(estimate, None)])
            return
        # The key is the subframe in which the window ends; with a hop of its own that is not the record's number.
        key = estimate.subframe
        if self._stream:
            link = self._stream.link
            key = (round(estimate.time_s / link.slot_period_s) + (self._window_slots or 1) - 1) // link.slots
        self._settle(self._pairs.lead(key, estimate))

    def on_truth(self, truth: Truth) -> None:
        self._recent.append(truth)
        self._settle(self._pairs.partner(truth.subframe, tuple(self._recent)))

    def finish(self) -> None:
        self._settle(self._pairs.flush())

    def _settle(self, pairs: list[tuple[Estimate, tuple[Truth, ...] | None]]) -> None:
        for estimate, truths in pairs:
            self._statuses[estimate.status] += 1
            score = None if truths is None else self._score(estimate, truths)
            if score is not None:
                self._nmse_db.add(score.nmse_db)
                self._pilot_band_nmse_db.add(score.pilot_band_nmse_db)
            self.scored(estimate, truths[-1] if truths else None, score)

    def scored(self, estimate: Estimate, truth: Truth | None, score: Score | None) -> None:
        """Called for each estimate in order, for subclasses."""

    def _score(self, estimate: Estimate, truths: tuple[Truth, ...]) -> Score | None:
        link = truths[-1].link
        slots = self._window_slots or link.slots
        if link is not self._link:
            self._link, self._set_up = link, _set_up(link, slots)
        true_rows = window_truth(truths, round(estimate.time_s / link.slot_period_s), slots)
        found_rows = packed.pack_estimate(estimate)
        rows = np.concatenate(
            [true_rows, aligned_rows(link, true_rows, found_rows) if estimate.relative else found_rows]
        )
        if len(rows) <= _MOST_PAIRED_ROWS:
            in_band, on_pilots = _mean_nmse(rows, len(true_rows), *self._set_up)
        else:
            truth, found = map(packed.unpack, np.split(rows, [len(true_rows)]))
            in_band, on_pilots = sampled_nmse(replace(link, slots=slots), truth, found)
        if not math.isfinite(in_band):
            return None  # a channel without energy has no NMSE
        return Score(true_rows, to_db(max(in_band, _FLOOR)), to_db(max(on_pilots, _FLOOR)))

    def metrics(self) -> dict[str, Any]:
        errors = {"nmse_db": self._nmse_db.value(), "pilot_band_nmse_db": self._pilot_band_nmse_db.value()}
        return (errors if self._has_truth else {}) | {"status": dict(self._statuses)}
