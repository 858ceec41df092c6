"""Signal that does not pass the RIS. No pattern changes it, so it turns steadily through all patterns and slots: it is
Σ amplitudes·exp(j2π·f·t), a few *tones* over that time with free amplitudes along the other axes. The first stands
still."""

import math

import numpy as np

from risflow.estimation.priors import DISTINCT_RAD, GRID_STEP_RAD, MAX_DIRECT_PATHS, MAX_STEPS, NEAR_RAD, SIGMAS
from risflow.estimation.search.tables import Tables
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH


def direct_part(
    tables: Tables, residual: np.ndarray, dopplers_hz: np.ndarray, noise: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """That of a tensor (N_b, N_s, N_st, K, M), and its Dopplers. Given the `noise` of a sample, it seeks more."""
    times, by_pilot = tables.space.times, residual.swapaxes(2, 3)
    turns = 2j * np.pi * np.add.outer(times.half_slots_s, times.slots_s - times.slots_s.mean()).ravel()
    rows, live = by_pilot.reshape(-1, len(turns)), np.outer(tables.live_patterns, tables.model.slot_weights > 0).ravel()
    fitted, dopplers_hz = _fitted(rows, turns, live, dopplers_hz)
    while noise is not None and len(dopplers_hz) <= MAX_DIRECT_PATHS:
        if (new_hz := _strongest_tone(tables, rows - fitted, turns, noise)) is None:
            break
        fitted, dopplers_hz = _fitted(rows, turns, live, np.append(dopplers_hz, new_hz))
    return fitted.reshape(by_pilot.shape).swapaxes(2, 3), dopplers_hz


def _fitted(
    rows: np.ndarray, turns: np.ndarray, live: np.ndarray, dopplers_hz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the Dopplers of the tones that move."""
    count, aperture = len(dopplers_hz), float(np.std(turns))
    for _ in range(MAX_STEPS):
        tones = np.exp(np.outer(dopplers_hz, turns)) * live
        slopes = tones[1:] * turns
        dual = np.linalg.solve(tones @ tones.conj().T + 1e-7 * np.eye(count), tones)
        across = slopes - slopes @ dual.conj().T @ tones
        found = rows @ np.vstack([dual, across]).conj().T.astype(np.complex64)
        amplitudes, moving = found[:, :count], found[:, 1:count]
        pull = (moving.conj() * found[:, count:]).sum(axis=0).real
        normal = ((moving.conj().T @ moving) * (across.conj() @ across.T)).real
        steps_hz = np.linalg.solve(normal + 1e-30 * np.eye(count - 1), pull)
        steps_hz = steps_hz.clip(-DISTINCT_RAD / aperture, DISTINCT_RAD / aperture)
        dopplers_hz = dopplers_hz + np.append(0.0, steps_hz)
        if np.all(np.abs(steps_hz) * aperture < NEAR_RAD**2):  # the step is as good as linear
            tones[1:] += steps_hz[:, None] * across
            break
    return amplitudes @ tones.astype(np.complex64), dopplers_hz


def _strongest_tone(tables: Tables, left: np.ndarray, turns: np.ndarray, noise: float) -> float | None:
    """Its Doppler, if it holds most of all that arrives there. A path over the RIS has about 1 / N_st."""
    link, (low, high) = tables.link, tables.space.bounds_of(VEHICLE_PATH, DOPPLER)
    grid_hz = np.linspace(low, high, math.ceil((high - low) * float(np.std(turns)) / GRID_STEP_RAD) + 1)
    tones = np.exp(-np.outer(turns, grid_hz)).astype(np.complex64)
    matched = (left @ tones).view(np.float32)
    power = np.einsum("ij,ij->j", matched, matched).reshape(-1, 2).sum(axis=1) / len(tones) - len(left) * noise
    best = int(power.argmax())
    if power[best] < SIGMAS * math.sqrt(len(left) * tables.streams) * noise:
        return None
    by_pattern = left @ (np.repeat(np.eye(link.half_slots, dtype=np.float32), link.slots, 0) * tones[:, best, None])
    arrives = np.vdot(by_pattern, by_pattern).real / link.slots - by_pattern.size * noise
    return float(grid_hz[best]) if power[best] > arrives / 2 else None
