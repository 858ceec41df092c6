"""From strengths alone to a record and a channel:

    P = |ξᵀ·(Σ waves + floor) + background + noise|², or its mean over a band.

`strength_waves.py` finds the waves, `strength_floor.py` the floor, and `strength_paths.py` reads the waves as paths.
"""

import math

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError
from risflow.estimation import priors
from risflow.estimation.findings import no_paths
from risflow.estimation.ml import strength_waves
from risflow.estimation.ml.strength_floor import Floor, finds_whole_floor, with_floor
from risflow.estimation.ml.strength_paths import paths_of, twin_of
from risflow.estimation.ml.strength_waves import Fit, Readings
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import energy
from risflow.estimation.waves import blind_grids, wave_shapes
from risflow.model.channel import Channel, Part
from risflow.model.gains_file import read_gains
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.record import Estimate

_LARGEST_DBM = 10 * math.log10(float(np.finfo(np.float32).max))


def estimated(power_dbm: ArrayLike, link: LinkSetup, settings: EstimatorSettings) -> tuple[Estimate, Channel]:
    """On a link that the settings have corrected. Readings that tell nothing give a channel that promises nothing."""
    record, channel = _estimated(given := _checked(power_dbm, link), link, settings)
    heard_dbm = given[~np.isnan(given)]
    return record, msgspec.structs.replace(
        channel, measured_power=float(np.sum(10 ** (heard_dbm / 10))) / (heard_dbm.size or 1)
    )


def _estimated(given: np.ndarray, link: LinkSetup, settings: EstimatorSettings) -> tuple[Estimate, Channel]:
    every, mean_mw = _readings(given, link)
    changes = np.fmax.reduce(given, axis=0) > np.fmin.reduce(given, axis=0)
    # Most readings must be left to judge one wave, with its place and gain, beside the background and f.
    used = np.flatnonzero(changes & (every.heard.sum(axis=1) >= 2 * (len(every.shapes) + 4)))
    if not len(used):
        record = Estimate(status="no_signal", reason="below_threshold")
        if np.isnan(given).all():
            record = Estimate(status="invalid", reason="too_much_missing")
        elif changes.any():
            record = Estimate(status="poor_fit", reason="thin_training", expected_error_db=0.0, channel_error_db=0.0)
        return record, _constant(link, settings, every, mean_mw)

    readings, scale, least = every.at(used), np.sqrt(mean_mw[used]), -math.log(settings.false_alarm_rate)
    fit, floor, nats = _fitted(readings, link, settings, least)
    if nats <= 0:
        return Estimate(status="no_signal", reason="below_threshold"), _constant(link, settings, every, mean_mw)
    paths, is_twin = paths_of(link, settings, readings, fit, scale / _pattern_norm(link) / abs(_beams(link)))
    floor = twin_of(readings, floor) if is_twin else floor

    # The power to expect is p·(that of the fit) + (1 − p)·(the mean), for the probability p that the fit is no chance.
    real = 1 / (1 + math.exp(least - nats))
    cells, background = np.zeros((link.pilots, link.ris_cells), complex), np.sqrt(mean_mw) + 0j
    cells[used], background[used] = (floor.cells.T * (root := math.sqrt(real) * scale)).T, floor.background * root
    made_mw, noise_mw = energy(cells) / cells.size, float(np.mean(floor.noise * scale**2))
    unknown_mw = float(np.mean((real * floor.unknown + 1 - real) * scale**2))
    unknown_mw += made_mw * (link.pilots - len(used)) / len(used)  # pilots that tell nothing may be as strong
    error_db = to_db(unknown_mw / (made_mw + unknown_mw))
    record = Estimate(status="ok", expected_error_db=error_db, channel_error_db=error_db, noise_variance=noise_mw)
    record.snr_db, record.ris_aoa_rad = to_db(made_mw / noise_mw), settings.ris_aoa_rad
    if nats < least:
        record.status, record.reason = "poor_fit", "thin_training"
    else:
        record.paths = paths
        if error_db >= settings.max_error_db:
            record.status, record.reason = "poor_fit", "low_snr" if floor.is_noisy else "misfit"
    return record, _channel(link, settings, cells, background, unknown_mw, error_db)


def _fitted(readings: Readings, link: LinkSetup, settings: EstimatorSettings, least: float) -> tuple[Fit, Floor, float]:
    """The waves, the floor, and the nats by which they beat a constant."""
    pilots, most = len(readings.heard), settings.max_paths if settings.paths == "auto" else settings.paths
    count = min(max(priors.MOST_READINGS // len(readings.patterns), 1), pilots)
    witnesses = (2 * np.arange(count) + 1) * pilots // (2 * count)
    if finds_whole_floor(readings):  # the waves are then only its start
        most = min(most, priors.RIVALS)
    fit, nats = strength_waves.searched(readings.at(witnesses), blind_grids(link, settings), most, least)
    if count < pilots:  # one by one, each wave has a start at the other pilots too
        waves, fit = fit.waves, strength_waves.without_waves(readings)
        for wave in waves:
            fit = strength_waves.with_wave(readings, fit, wave, new_mode=False)
            fit = strength_waves.refined(readings, fit, priors.TRACK_STEPS, moves=False)
    floor = with_floor(readings, fit, witnesses)
    return fit, floor, nats + floor.gained


def _checked(power_dbm: ArrayLike, link: LinkSetup) -> np.ndarray:
    """(N_st, K), with NaN for what is missing."""
    sizes = len(link.precoder), len(link.combiner), link.streams, link.symbols, link.slots
    if sizes != (1,) * len(sizes):
        raise InputError(
            "power_dbm: strengths need one antenna at each end, one stream, one symbol and one slot; "
            f"the link has (N_BS, N_MS, N_s, N_b, M) = {sizes}"
        )
    if not _beams(link):
        raise InputError("power_dbm: F, W or X is 0, so that nothing could have been received")
    try:
        given: np.ndarray = np.ma.asarray(power_dbm)
    except ValueError:
        raise InputError("power_dbm: expected an array, got rows of unequal length") from None
    if given.dtype.kind not in "iuf":
        hint = "; for samples Y, give 20·log10|Y|" * (given.dtype.kind == "c")
        raise InputError(f"power_dbm: expected real numbers, got {given.dtype}{hint}")
    shape = link.half_slots, link.pilots
    if given.shape != shape and (*given.shape, 1) != shape:
        hint = "; transpose it" * (given.shape == shape[::-1])
        raise InputError(f"power_dbm: expected shape {shape} (N_st as Xi has, K), got {given.shape}{hint}")
    values = np.ma.filled(given.astype(float), np.nan).reshape(shape)
    if (wild := values[np.abs(values) > _LARGEST_DBM]).size:
        raise InputError(f"power_dbm: {wild[0]:g} is no strength in dBm; mark a missing reading with NaN")
    return values


def _readings(power_dbm: np.ndarray, link: LinkSetup) -> tuple[Readings, np.ndarray]:
    """Also each pilot's mean power in mW. Repeats of a pattern are one reading: they say nothing new of the waves."""
    patterns, heard = link.ris_patterns.T, ~np.isnan(power_dbm)
    rows = strength_waves.kinds_of(patterns)
    sums_mw, counts = np.zeros((2, rows.max() + 1, link.pilots))
    np.add.at(sums_mw, rows, np.where(heard, 10 ** (power_dbm / 10), 0))
    np.add.at(counts, rows, heard)
    used = counts.any(axis=1)
    power_mw, heard = (sums_mw / np.maximum(counts, 1))[used].T, counts[used].T > 0
    mean_mw = power_mw.sum(axis=1) / np.maximum(heard.sum(axis=1), 1)
    amplitude = np.sqrt(power_mw / np.where(mean_mw > 0, mean_mw, 1)[:, None])
    steps_db = np.diff(np.unique(power_dbm[~np.isnan(power_dbm)]))
    rounding = (steps_db.min() * math.log(10) / 20) ** 2 / 12 if len(steps_db) else 0.0
    patterns = patterns[np.unique(rows, return_index=True)[1][used]] / _pattern_norm(link)
    return Readings(amplitude, heard, patterns, rounding, *wave_shapes(link)), mean_mw


def _beams(link: LinkSetup) -> complex:
    return complex((link.precoder @ link.pilot_symbols * link.combiner).item())


def _pattern_norm(link: LinkSetup) -> float:
    return math.sqrt(energy(link.ris_patterns) / link.half_slots) or 1.0


def _constant(link: LinkSetup, settings: EstimatorSettings, readings: Readings, mean_mw: np.ndarray) -> Channel:
    """The mean amplitude is the background, and all that changes is unknown."""
    background = np.sqrt(mean_mw) * readings.amplitude.sum(axis=1) / np.maximum(readings.heard.sum(axis=1), 1)
    unknown_mw = max(float(np.mean(mean_mw - background**2)), 0.0)
    return _channel(link, settings, np.zeros((link.pilots, link.ris_cells)), background + 0j, unknown_mw, 0.0)


def _channel(
    link: LinkSetup,
    settings: EstimatorSettings,
    cells: np.ndarray,
    background: np.ndarray,
    unknown_mw: float,
    error_db: float,
) -> Channel:
    """Without a delay and a phase no wave is a path, so the dense part holds them all."""
    beams, one = _beams(link), np.ones((1, 1), complex)

    def part(values: np.ndarray) -> Part:
        """From (K, rows)."""
        power = energy(values) / values.size
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        core = np.diag(sizes + 0j)[None, None, :, :, None]
        matrices = {"bs": one, "ms": one, "cells": right.T, "pilots": left, "slots": one}
        return Part(core=core, **matrices, doppler_hz=np.zeros(1), power=power)

    return Channel(
        link=link,
        paths=no_paths(link, settings),
        dense=part(cells / _pattern_norm(link) / beams) if cells.any() else None,
        background=part(background[:, None] / beams) if background.any() else None,
        cell_variance=np.full(link.ris_cells, unknown_mw / abs(_pattern_norm(link) * beams) ** 2),
        bs_seen=one,
        ms_seen=one,
        expected_error_db=error_db,
        gains=None if settings.calibration is None else read_gains(settings.calibration),
        hermitian_combiner=settings.hermitian_combiner,
    )
