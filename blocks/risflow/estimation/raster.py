"""Pilots at uneven frequencies, for searches that need even ones.

The paths are fitted on the link's subcarriers, of which those without a pilot are left out as whole rows. Everything
after that, the dense part included, is back on the pilots' own frequencies.
"""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from risflow.errors import hushed
from risflow.estimation.findings import Findings, Result
from risflow.estimation.holes import five_axes
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.naming import prefixed
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.signal import pilot_tensor


class Raster:
    """The even `link` under one that has `frequencies_hz`, and the `settings` for it."""

    def __init__(self, uneven: LinkSetup, settings: EstimatorSettings) -> None:
        self.uneven = uneven
        self._places = np.round(uneven.pilot_subcarriers).astype(int) - uneven.pilot_offset - 1
        with prefixed("frequencies_hz: on an even raster these are too many"), hushed():
            self.link = replace(uneven, frequencies_hz=None, pilots=int(self._places.max()) + 1)
        delay_range_s = settings.delay_range_s or settings.delay_bounds_s(uneven)
        as_corrected = {"physical": None, "calibration": None, "hermitian_combiner": False}
        self.settings = msgspec.structs.replace(settings, delay_range_s=delay_range_s, **as_corrected)
        self._own_settings = settings

    def spread(self, y: np.ndarray, missing: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The tensor and its mask on the raster. Pilots that share a subcarrier are averaged."""
        sums, counts = np.zeros(self.link.tensor_shape, y.dtype), np.zeros(self.link.tensor_shape, np.float32)
        where: Any = slice(None), slice(None), self._places
        np.add.at(sums, where, y)
        np.add.at(counts, where, 1 if missing is None else ~missing)
        return sums / np.maximum(counts, 1), None if counts.all() else counts == 0

    def gathered(self, result: Result, y: np.ndarray, missing: np.ndarray | None) -> Result:
        """A result on the raster as that of the tensor that was spread."""
        if (on_raster := result.findings) is None:
            return result

        def findings() -> Findings:
            found, shape = on_raster(), five_axes(self.uneven)
            unaveraged = (y - self.spread(y, missing)[0].take(self._places, axis=2)).reshape(shape)
            samples = found.model.take(self._places, axis=3) + found.residual.take(self._places, axis=3) + unaveraged
            lost = np.zeros(shape, bool) if found.missing is None else found.missing.take(self._places, axis=3)
            lost = lost if missing is None else lost | missing.reshape(shape)
            model = pilot_tensor(self.uneven, found.paths).reshape(shape)
            return found._replace(
                link=self.uneven,
                settings=self._own_settings,
                model=model,
                residual=np.where(lost, 0, samples - model),
                missing=lost if lost.any() else None,
                answer=found.answer and self._on_own_pilots(found.answer),
            )

        return result._replace(findings=findings)

    def _on_own_pilots(self, channel: Channel) -> Channel:
        parts = {"dense": channel.dense, "background": channel.background}
        changed = msgspec.structs.replace
        return changed(
            channel, **{key: changed(part, pilots=part.pilots[self._places]) for key, part in parts.items() if part}
        )
