"""From a fit to the numbers of its record: angles for coordinates, gains as the record refers them, and error bars."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import invert
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, LOG_GAIN, PHASE, VALUE, role_of
from risflow.kernels.ml.refine import Refined

# How one column of one role is read. A cosine is that of the angle from AXIS; of its two angles, the one between FROM
# and TO is taken, or else the one nearer to PREFERRED. A value with a PERIOD is brought close to that range. HELD_STD
# is the error bar where the unknown is not fitted: NaN if it is known.
FROM, TO, PERIOD, IS_COSINE, AXIS, PREFERRED, HELD_STD = range(7)
# A row of the result has the values up to DOPPLER, then their standard deviations, and then these.
STD = DOPPLER + 1
GAIN_RE, GAIN_IM, GAIN_STD = range(2 * STD, 2 * STD + 3)


class Readout(NamedTuple):
    """What `describe` needs of the link."""

    columns: np.ndarray  # (roles, COLUMNS, 7)
    first_pilot_hz: float  # from subcarrier 0
    middle_pilot_hz: float
    middle_slot_s: float
    sigmas: float  # a delay may lie so many standard deviations before its range, but no more than `early_s`
    early_s: float
    colour: np.ndarray  # (N_s, N_s); its first S columns undo the whitening


class Errors(NamedTuple):
    """`covariance` starts with the covariance of x; `gain_noise` is the variance that each path's gain sees."""

    covariance: np.ndarray
    gain_noise: np.ndarray


@kernel
def covariance(normal: np.ndarray, spans: np.ndarray, noise: float) -> np.ndarray:
    """Of x, from one subframe. What the data leave open, the span of its range bounds."""
    information = np.empty((len(normal), len(normal)))
    for i in range(len(normal)):
        for j in range(len(normal)):
            information[i, j] = normal[i, j] * (2 / noise)
        information[i, i] += 12 / spans[i] ** 2
    return invert(information)


@kernel
def gain_variances(coupling: np.ndarray, gram_inverse: np.ndarray, errors: Errors) -> np.ndarray:
    """Real plus imaginary variance of each gain: its own, and what the other unknowns add."""
    out = np.empty(len(coupling))
    for path in range(len(coupling)):
        total = errors.gain_noise[path] * gram_inverse[path, path].real
        for i in range(coupling.shape[2]):
            for j in range(coupling.shape[2]):
                a, b = coupling[path, 0, i], coupling[path, 0, j]
                total += (a.real * b.real + a.imag * b.imag) * errors.covariance[i, j]
        out[path] = max(total, 0.0)
    return out


@kernel
def strengths(gains: np.ndarray, gram_inverse: np.ndarray) -> np.ndarray:
    """How far the cost would rise without each path, if the others changed only their gains."""
    out = np.zeros(len(gains))
    for path in range(len(gains)):
        for gain in gains[path]:
            out[path] += (gain.real**2 + gain.imag**2) / gram_inverse[path, path].real
    return out


@helper
def _near(value: float, start: float, period: float) -> float:
    return start + (value - start) % period


@helper
def _angle_of(cosine: float, how: np.ndarray) -> float:
    start, best, least = (how[FROM] + how[TO]) / 2 - np.pi, 0.0, np.inf
    for side in (1.0, -1.0):
        angle = _near(how[AXIS] + side * np.arccos(cosine), start, 2 * np.pi)
        stray = max(how[FROM] - angle, angle - how[TO], 1e-6) - 1e-9 * np.cos(angle - how[PREFERRED])
        if stray < least:
            best, least = angle, stray
    return best


@kernel
def describe(fit: Refined, errors: Errors, readout: Readout, gain_unit: float) -> tuple[np.ndarray, float]:
    """A row of the record's numbers for each row of the fit, and the model's energy as the combiner delivered it."""
    rows, gains, covariance, coupling = fit.rows, fit.system.gains, errors.covariance, fit.system.coupling.copy()
    bs_paths, place = len(rows) - len(gains), np.empty((len(rows), COLUMNS), np.int64)
    place.fill(-1)
    for i in range(len(fit.unknowns)):
        place.flat[fit.unknowns[i]] = i
    out, origins = np.empty((len(rows), GAIN_STD + 1)), np.zeros(COLUMNS)
    origins[DELAY], origins[DOPPLER] = 2 * np.pi * readout.middle_pilot_hz, -2 * np.pi * readout.middle_slot_s
    for row in range(len(rows)):
        phase = rows[row, PHASE]
        for column in range(STD):
            how, at, value = readout.columns[role_of(row, bs_paths), column], place[row, column], rows[row, column]
            std = np.sqrt(max(covariance[at, at], 0.0)) if at >= 0 else how[HELD_STD]
            phase += origins[column] * value
            if row >= bs_paths and at >= 0:
                coupling[row - bs_paths, 0, at] -= 1j * origins[column] * gains[row - bs_paths, 0]
            if how[IS_COSINE]:
                value = min(max(value, -1.0), 1.0)
                # At the ends the error grows as a square root.
                value, std = _angle_of(value, how), std / max(np.sqrt(1 - value * value), np.sqrt(std), 1e-150)
            elif how[PERIOD]:
                start = (how[FROM] + how[TO] - how[PERIOD]) / 2
                if column == DELAY and at >= 0:  # a delay of zero that noise has lowered must not wrap to the far end
                    start -= min(readout.sigmas * std, readout.early_s)
                value = _near(value, start, how[PERIOD])
                phase += 2 * np.pi * readout.first_pilot_hz * (value - rows[row, DELAY]) if column == DELAY else 0.0
            out[row, column], out[row, STD + column] = value, std
        gain = complex(np.cos(phase), np.sin(phase))
        gain *= gains[row - bs_paths, 0] * gain_unit if row >= bs_paths else complex(np.exp(rows[row, LOG_GAIN]))
        out[row, GAIN_RE], out[row, GAIN_IM], out[row, GAIN_STD] = gain.real, gain.imag, np.nan
        size, turn, delay = place[row, LOG_GAIN], place[row, PHASE], place[row, DELAY]
        if size >= 0:
            variance = covariance[size, size] + covariance[turn, turn]
            if delay >= 0:
                variance += origins[DELAY] * (2 * covariance[turn, delay] + origins[DELAY] * covariance[delay, delay])
            out[row, GAIN_STD] = abs(gain) * np.sqrt(max(variance, 0.0))
    variances = gain_variances(coupling, fit.system.gram_inverse, errors)
    for path in range(len(gains)):
        out[bs_paths + path, GAIN_STD] = gain_unit * np.sqrt(variances[path])
    return out, _coloured_energy(fit, readout.colour)


@helper
def _coloured_energy(fit: Refined, colour: np.ndarray) -> float:
    factors, gains, atoms = fit.factors, fit.system.gains, len(fit.factors.streams)
    total, coloured = 0.0, np.zeros((atoms, 1, len(colour)), np.complex128)
    for a in range(atoms):
        for s in range(len(colour)):
            for r in range(factors.streams.shape[2]):
                coloured[a, VALUE, s] += colour[s, r] * factors.streams[a, VALUE, r] * gains[a * len(gains) // atoms, 0]
        for b in range(a + 1):
            product = 1 + 0j
            for factor in (factors.symbols, coloured, factors.half_slots, factors.pilots, factors.slots):
                inner = 0j
                for n in range(factor.shape[2]):
                    inner += factor[a, VALUE, n].conjugate() * factor[b, VALUE, n]
                product *= inner
            total += (1 if a == b else 2) * product.real
    return total
