"""From a fit to its record."""

import math
from functools import lru_cache

import numpy as np

from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.kernels.direct import direct
from risflow.kernels.ml import readout
from risflow.kernels.ml.factors import (
    AZIMUTH,
    BS_ECHO,
    COLUMNS,
    CURVATURE,
    DELAY,
    DOPPLER,
    ELEVATION,
    END,
    FIRST_BS_PATH,
    VEHICLE_PATH,
)
from risflow.kernels.ml.readout import GAIN_IM, GAIN_RE, GAIN_STD, STD, Errors, Readout
from risflow.model.metrics import to_db
from risflow.model.record import BsPathEstimate, BsPathStd, Estimate, PathEstimate, PathStd, SharedStd
from risflow.model.unknowns import names_of

_describe = direct(readout.describe)


def _columns(space: Space) -> np.ndarray:
    """How `describe` reads each unknown."""
    table, settings = np.zeros((3, COLUMNS, readout.HELD_STD + 1)), space.settings
    bs_side_rad = sum(settings.ris_aoa_range_rad) / 2 if settings.ris_aoa_rad is None else settings.ris_aoa_rad
    for role, coordinates in enumerate(space.coordinates):
        for column, each in enumerate(coordinates):
            how = table[role, column]
            how[readout.FROM], how[readout.TO] = each.range_rad or each.bounds
            how[readout.PERIOD], how[readout.AXIS] = each.period, each.cosine_from_rad or 0.0
            how[readout.IS_COSINE] = each.cosine_from_rad is not None
            # A flat RIS sends its paths back to the side of the BS.
            how[readout.PREFERRED] = bs_side_rad if column == AZIMUTH else how[readout.AXIS] + math.pi / 2
            how[readout.HELD_STD] = space.spans[role, column] / math.sqrt(12) or math.nan
    return table


def at_input_scale(noise: float, gain_scale: float) -> float | None:
    """A variance of the scaled samples as one of the input, if a float can hold that."""
    variance = noise / gain_scale / gain_scale
    return variance if math.isfinite(variance) else None


def record(fit: Fit, errors: Errors, ids: list[int] | None = None) -> Estimate:
    """A record that is `ok` until it is judged."""
    tables, gain_scale = fit.problem.tables, fit.problem.subframe.samples.gain_scale
    # Filled holes hold no noise, so less was measured than there is; and they tell nothing.
    if (kept_share := fit.problem.subframe.kept_share) < 1:
        errors = Errors(errors.spread / kept_share**2, errors.gain_noise / kept_share**2)
    reporter = reporter_of(tables.space)
    numbers, energy = _describe(fit.refined, errors, reporter.readout(tables), tables.gain_unit / gain_scale)
    return reporter.record(
        numbers, fit.bs_paths, ids, energy / tables.noise_energy, fit.problem.noise / kept_share, gain_scale
    )


def _known(value: float) -> float | None:
    return value if value == value else None


class Reporter:
    """Makes the records of the link set-ups that share a space."""

    def __init__(self, space: Space) -> None:
        self._settings, link = space.settings, space.link
        first_hz, last_hz = ((link.pilot_offset + n * link.pilot_stride) * link.scs_hz for n in (1, link.pilots))
        self._reading = _columns(space), first_hz, (first_hz + last_hz) / 2, (link.slots + 1) / 2 * link.slot_period_s
        self._sees_bs, self._sees_vehicle = len(link.precoder) > 1, len(link.combiner) > 1
        self._sees_doppler = link.slots * link.symbols > 1 or bool(space.free[VEHICLE_PATH, DOPPLER])
        unseen = {END: not self._sees_vehicle, DOPPLER: not self._sees_doppler}
        spans = zip(names_of("vehicle"), space.spans[VEHICLE_PATH].tolist(), strict=False)
        self._stds = [(name, STD + at) for at, (name, span) in enumerate(spans) if span and not unseen.get(at)]
        self._stds.append(("gain", GAIN_STD))
        self._lists_bs_paths = link.physical or self._settings.max_bs_paths > 1 or self._settings.ris_aoa_elevation_rad

    def readout(self, tables: Tables) -> Readout:
        """What `describe` needs."""
        return Readout(*self._reading, tables.colour)

    def record(
        self, numbers: np.ndarray, bs_paths: int, ids: list[int] | None, signal: float, noise: float, gain_scale: float
    ) -> Estimate:
        """From the result of `describe`, and its energy over that of unit noise. Without `ids`, paths are numbered
        by their strength."""
        rows, surveyed_rad = numbers.tolist(), self._settings.ris_aoa_rad
        first, paths = rows[0], rows[bs_paths:]
        if surveyed_rad is not None:
            first[AZIMUTH] = surveyed_rad
        ranked = sorted([(-math.hypot(row[GAIN_RE], row[GAIN_IM]), path) for path, row in enumerate(paths)])
        sees_bs, listed = self._sees_bs, rows[:bs_paths] if self._lists_bs_paths else ()
        return Estimate(
            status="ok",
            snr_db=to_db(signal / noise),
            noise_variance=at_input_scale(noise, gain_scale),
            bs_aod_rad=first[END] if sees_bs else None,
            ris_aoa_rad=first[AZIMUTH],
            std=SharedStd(
                bs_aod_rad=_known(first[STD + END]) if sees_bs else None, ris_aoa_rad=_known(first[STD + AZIMUTH])
            ),
            paths=[
                self._path(rank if ids is None else ids[path], paths[path]) for rank, (_, path) in enumerate(ranked)
            ],
            bs_paths=[self._bs_path(BS_ECHO if n else FIRST_BS_PATH, row) for n, row in enumerate(listed)],
        )

    def _path(self, number: int, row: list[float]) -> PathEstimate:
        return PathEstimate(
            id=number,
            ms_aoa_rad=row[END] if self._sees_vehicle else None,
            ris_aod_rad=row[AZIMUTH],
            ris_elevation_rad=row[ELEVATION],
            ris_curvature_per_m=row[CURVATURE],
            delay_s=row[DELAY],
            doppler_hz=row[DOPPLER] if self._sees_doppler else None,
            gain=(row[GAIN_RE], row[GAIN_IM]),
            std=PathStd(**{name: row[at] for name, at in self._stds}),
        )

    def _bs_path(self, role: int, row: list[float]) -> BsPathEstimate:
        end, azimuth, elevation, curvature, delay, _ = map(_known, row[STD:GAIN_RE])
        return BsPathEstimate(
            bs_aod_rad=row[END] if self._sees_bs else None,
            ris_aoa_rad=row[AZIMUTH],
            ris_elevation_rad=row[ELEVATION] if role == BS_ECHO else self._settings.ris_aoa_elevation_rad or 0.0,
            ris_curvature_per_m=row[CURVATURE],
            delay_s=row[DELAY],
            gain=(row[GAIN_RE], row[GAIN_IM]),
            std=BsPathStd(
                bs_aod_rad=end if self._sees_bs else None,
                ris_aoa_rad=azimuth,
                ris_elevation_rad=elevation,
                ris_curvature_per_m=curvature,
                delay_s=delay,
                gain=_known(row[GAIN_STD]),
            ),
        )


reporter_of = lru_cache(maxsize=4)(Reporter)
