"""Between the rows of a fit and what a record says of its paths."""

import math
from functools import lru_cache

import numpy as np

from risflow.estimation.priors import DISTINCT_RAD, SIGMAS
from risflow.estimation.search.space import Space
from risflow.estimation.search.tables import Tables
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
    FIRST_BS_PATH,
    LOG_GAIN,
    PHASE,
    TERMINAL,
    VEHICLE_PATH,
)
from risflow.kernels.ml.readout import GAIN_IM, GAIN_RE, GAIN_STD, STD, Errors, Readout
from risflow.kernels.ml.refine import Refined
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.record import (
    BsPathEstimate,
    BsPathStd,
    Estimate,
    PathCovariance,
    PathEstimate,
    PathStd,
    SharedStd,
    bs_path_records,
    path_records,
)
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


def record(
    tables: Tables, fit: Refined, errors: Errors, ids: list[int] | None, noise: float, gain_scale: float
) -> Estimate:
    """A record that is `ok` until it is weighed, for samples that were the input times `gain_scale`."""
    reporter = reporter_of(tables.space)
    numbers, energy = _describe(fit, errors, reporter.readout(tables), tables.gain_unit / gain_scale)
    return reporter.record(
        tables, numbers, ids or _by_strength(numbers, len(fit.system.gains)), energy, noise, gain_scale
    )


def _by_strength(numbers: np.ndarray, paths: int) -> list[int]:
    """Each path's place in the record."""
    sizes = [-math.hypot(row[GAIN_RE], row[GAIN_IM]) for row in numbers[len(numbers) - paths :].tolist()]
    order = sorted(range(paths), key=sizes.__getitem__)
    return sorted(range(paths), key=order.__getitem__)


def with_paths(record: Estimate, link: LinkSetup, paths: Paths) -> Estimate:
    """The record with these paths, and no error bars."""
    record.bs_aod_rad, record.ris_aoa_rad, record.std = paths.bs_aod_rad, paths.ris_aoa_rad, SharedStd()
    is_listed = link.physical or paths.ris_aoa_elevation_rad or len(paths.bs_echoes)
    record.paths, record.bs_paths = path_records(paths), bs_path_records(paths) if is_listed else []
    return record


def bs_leg_of(space: Space, row: np.ndarray) -> Paths:
    """No path to the vehicle, behind the survey."""
    settings, none = space.settings, np.empty(0)
    angle_rad = space.bs.axis_rad + math.acos(min(max(row[TERMINAL], -1), 1)) if space.bs.sees_cosine else row[TERMINAL]
    survey = {"ris_aoa_elevation_rad": settings.ris_aoa_elevation_rad or 0.0, "bs_curvature_per_m": row[CURVATURE]}
    empty = dict.fromkeys(("ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz", "gain"), none)
    return Paths(bs_aod_rad=angle_rad, ris_aoa_rad=settings.ris_aoa_rad or 0.0, **survey, **empty)  # type: ignore[arg-type]


def rows_of(tables: Tables, paths: Paths, gain_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and gains of a fit that would be reported as these paths."""
    space, first, reading = tables.space, len(paths.bs_echoes) + 1, reporter_of(tables.space).readout(tables)
    rows, bs_paths = np.zeros((first + len(paths), COLUMNS)), paths.bs_paths
    gains = np.append(bs_paths.gain, paths.gain)
    for part, leg, source, terminal in (
        (rows[:first], "bs", bs_paths, space.bs),
        (rows[first:], "vehicle", paths, space.vehicle),
    ):
        for column, name in enumerate(names_of(leg)):  # type: ignore[arg-type]
            of = (terminal.azimuth, space.ris.azimuth, space.ris.elevation, float, float, float)[column]
            part[:, column] = [of(value) for value in getattr(source, name).tolist()]
    rows[:, CURVATURE] *= tables.link.physical
    gains = gains * np.exp(
        2j * np.pi * (reading.middle_slot_s * rows[:, DOPPLER] - reading.middle_pilot_hz * rows[:, DELAY])
    )
    rows[:first, LOG_GAIN], rows[:first, PHASE] = np.log(np.abs(gains[:first]) + 1e-300), np.angle(gains[:first])
    return rows, gains[first:, None] * (gain_scale / tables.gain_unit)


def path_covariance(tables: Tables, fit: Refined, errors: Errors, gain_scale: float) -> PathCovariance:
    """The errors of x, and the noise that each gain meets, carried over to the record's own values."""
    reading, gains, size = reporter_of(tables.space).readout(tables), fit.system.gains[:, 0], len(fit.unknowns)
    numbers, first = _describe(fit, errors, reading, tables.gain_unit / gain_scale)[0], len(fit.rows) - len(gains)
    places = [("bs_paths", n) for n in range(first)] + [("paths", n) for n in _by_strength(numbers, len(gains))]
    reported, stds = numbers[:, GAIN_RE] + 1j * numbers[:, GAIN_IM], np.sqrt(errors.covariance.diagonal()[:size])
    turns = {
        DELAY: 2j * np.pi * reading.middle_pilot_hz,
        DOPPLER: -2j * np.pi * reading.middle_slot_s,
        LOG_GAIN: 1,
        PHASE: 1j,
    }
    # The derivatives by x, and by both parts of each gain's own error.
    values, of_gains = {}, np.zeros((len(reported), size + 2 * len(gains)), complex)
    own = np.hstack([-fit.system.coupling[:, 0], np.eye(len(gains)), 1j * np.eye(len(gains))])
    of_gains[first:] = own * (reported[first:] / np.where(gains, gains, 1))[:, None]
    for at, (row, column) in enumerate(divmod(flat, COLUMNS) for flat in fit.unknowns.tolist()):
        of_gains[row, at] += reported[row] * turns.get(column, 0)
        if column <= DOPPLER:
            how = reading.columns[VEHICLE_PATH if row >= first else min(row, BS_ECHO), column]
            sign = math.copysign(1, math.sin(how[readout.AXIS] - numbers[row, column])) if how[readout.IS_COSINE] else 1
            name = names_of("vehicle" if row >= first else "bs")[column]
            values[*places[row], name] = (
                np.eye(1, of_gains.shape[1], at)[0] * sign * numbers[row, STD + column] / stds[at]
            )
    for place, slopes in zip(places[1:], of_gains[1:], strict=True):
        values |= {(*place, "gain_re"): slopes.real, (*place, "gain_im"): slopes.imag}
    noise = fit.system.gram_inverse * np.sqrt(np.outer(errors.gain_noise, errors.gain_noise)) / 2
    joint = np.zeros((of_gains.shape[1],) * 2)
    joint[:size, :size] = errors.covariance[:size, :size]
    joint[size:, size:] = np.block([[noise.real, -noise.imag], [noise.imag, noise.real]])
    names = sorted(values, key=lambda name: name[:2])
    jacobian = np.array([values[name] for name in names])
    return PathCovariance(tuple(names), jacobian @ joint @ jacobian.T)


def _known(value: float) -> float | None:
    return value if value == value else None


class Reporter:
    """Makes the records of the link set-ups that share a space."""

    def __init__(self, space: Space) -> None:
        self._settings, link = space.settings, space.link
        first_hz, last_hz = ((link.pilot_offset + n * link.pilot_stride) * link.scs_hz for n in (1, link.pilots))
        middles = (first_hz + last_hz) / 2, (link.slots + 1) / 2 * link.slot_period_s
        early_s = DISTINCT_RAD / max(float(space.apertures[VEHICLE_PATH, DELAY]), math.tau / link.delay_limit_s)
        self._reading = _columns(space), first_hz, *middles, SIGMAS, early_s
        self._sees_bs, self._sees_vehicle = len(link.precoder) > 1, len(link.combiner) > 1
        self._sees_doppler = link.slots * link.symbols > 1 or bool(space.free[VEHICLE_PATH, DOPPLER])
        unseen = {TERMINAL: not self._sees_vehicle, DOPPLER: not self._sees_doppler}
        spans = zip(names_of("vehicle"), space.spans[VEHICLE_PATH].tolist(), strict=False)
        self._stds = [(name, STD + at) for at, (name, span) in enumerate(spans) if span and not unseen.get(at)]
        self._stds.append(("gain", GAIN_STD))
        self._lists_bs_paths = link.physical or self._settings.max_bs_paths > 1 or self._settings.ris_aoa_elevation_rad

    def readout(self, tables: Tables) -> Readout:
        """What `describe` needs."""
        return Readout(*self._reading, tables.colour)

    def record(
        self, tables: Tables, numbers: np.ndarray, ids: list[int], energy: float, noise: float, gain_scale: float
    ) -> Estimate:
        """From the results of `describe`."""
        rows, surveyed_rad, bs_paths = numbers.tolist(), self._settings.ris_aoa_rad, len(numbers) - len(ids)
        first, paths = rows[0], rows[bs_paths:]
        if surveyed_rad is not None and not self._settings.ris_aoa_std_rad:
            first[AZIMUTH] = surveyed_rad
        ranked = sorted([(-math.hypot(row[GAIN_RE], row[GAIN_IM]), path) for path, row in enumerate(paths)])
        sees_bs, listed = self._sees_bs, rows[:bs_paths] if self._lists_bs_paths else ()
        return Estimate(
            status="ok",
            snr_db=to_db(energy / tables.noise_energy / noise),
            noise_variance=at_input_scale(noise * tables.antenna_noise, gain_scale),
            bs_aod_rad=first[TERMINAL] if sees_bs else None,
            ris_aoa_rad=first[AZIMUTH],
            std=SharedStd(
                bs_aod_rad=_known(first[STD + TERMINAL]) if sees_bs else None, ris_aoa_rad=_known(first[STD + AZIMUTH])
            ),
            paths=[self._path(ids[path], paths[path]) for _, path in ranked],
            bs_paths=[self._bs_path(BS_ECHO if n else FIRST_BS_PATH, row) for n, row in enumerate(listed)],
        )

    def _path(self, number: int, row: list[float]) -> PathEstimate:
        return PathEstimate(
            id=number,
            ms_aoa_rad=row[TERMINAL] if self._sees_vehicle else None,
            ris_aod_rad=row[AZIMUTH],
            ris_elevation_rad=row[ELEVATION],
            ris_curvature_per_m=row[CURVATURE],
            delay_s=row[DELAY],
            doppler_hz=row[DOPPLER] if self._sees_doppler else None,
            gain=(row[GAIN_RE], row[GAIN_IM]),
            std=PathStd(**{name: row[at] for name, at in self._stds}),
        )

    def _bs_path(self, role: int, row: list[float]) -> BsPathEstimate:
        terminal, azimuth, elevation, curvature, delay, _ = map(_known, row[STD:GAIN_RE])
        surveyed_rad = self._settings.ris_aoa_elevation_rad or 0.0
        return BsPathEstimate(
            bs_aod_rad=row[TERMINAL] if self._sees_bs else None,
            ris_aoa_rad=row[AZIMUTH],
            ris_elevation_rad=row[ELEVATION] if role == BS_ECHO or elevation else surveyed_rad,
            ris_curvature_per_m=row[CURVATURE],
            delay_s=row[DELAY],
            gain=(row[GAIN_RE], row[GAIN_IM]),
            std=BsPathStd(
                bs_aod_rad=terminal if self._sees_bs else None,
                ris_aoa_rad=azimuth,
                ris_elevation_rad=elevation,
                ris_curvature_per_m=curvature,
                delay_s=delay,
                gain=_known(row[GAIN_STD]),
            ),
        )


reporter_of = lru_cache(maxsize=4)(Reporter)
