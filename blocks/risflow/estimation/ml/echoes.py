"""Further paths from the BS. Each repeats all paths to the vehicle, with a delay, a symbol vector and a direction at
the RIS of its own, so the residual is correlated with what those paths would make of one more."""

import math
from operator import itemgetter

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.ml.covariance import covariance_of
from risflow.estimation.ml.refine import Fit, Start
from risflow.estimation.priors import COARSE_SHARE, FINE_STEP_RAD, LEFT_SHARE, RIVALS, SIGMAS
from risflow.kernels.ml.directions import lit_weights, map_peaks, table_power, terminal_peaks, without_doppler
from risflow.kernels.ml.factors import BS_ECHO, COLUMNS, DELAY, DOPPLER, LOG_GAIN, PHASE, TERMINAL, VALUE

_PADDING = math.ceil(math.tau / math.sqrt(12) / FINE_STEP_RAD)  # points in a bin of delay


def add_echo(fit: Fit) -> Fit | None:
    """The fit with one more path from the BS, if the evidence is for it."""
    problem, tables, space = fit.problem, fit.problem.tables, fit.problem.space
    if not fit.size or fit.bs_paths >= space.settings.max_bs_paths:
        return None
    residual = problem.subframe.tensor - tables.tensor_of(fit.rows, fit.gains)
    leading = np.argsort(fit.strengths)[::-1][:RIVALS]
    matched = _along_paths(fit, residual, leading)
    known = problem.projected.basis.vectors[:1] if tables.link.symbols > 1 else np.zeros((1, 1))
    # The first BS path's own misfit lies along its symbol vector, and must not pass for an echo. One that leaves the
    # BS in the same lobe lies there too, and only its delay tells.
    off_first = matched - np.einsum("n,ltk->lntk", known[0].conj(), np.einsum("n,lntk->ltk", known[0], matched))
    power, along = (_by_delay(each) for each in (off_first, matched - off_first))
    along[:_PADDING] = along[1 - _PADDING :] = 0
    values, bins = len(leading) * tables.live_half_slots, len(power)
    if 2 * COARSE_SHARE * along.max() > power.max():
        off_first, power, known = matched - off_first, along, 0 * known
    else:
        values *= max(tables.live_symbols - 1, 1)
    excess = float(power.max()) - values * problem.noise
    if excess < max(SIGMAS * math.sqrt(values) * problem.noise, space.echo_threshold * problem.floor):
        return None

    echo, link = np.zeros(COLUMNS), tables.link
    turns = (int(power.argmax()) / bins + 0.5) % 1 - 0.5
    echo[DELAY] = turns * link.delay_limit_s
    ramp = np.exp(2j * np.pi * turns * (np.arange(link.pilots) - (link.pilots - 1) / 2)) / math.sqrt(link.pilots)
    blocks = matched @ ramp
    # Over all paths and patterns, what lies off the first symbol vector tells how much of the echo lies along it.
    weights = np.linalg.svd((off_first @ ramp).swapaxes(0, 1).reshape(link.symbols, -1), full_matrices=False)[2][0]
    over_symbols = blocks.swapaxes(0, 1).reshape(link.symbols, -1) @ weights.conj()
    angles = _angles_at_bs(fit, over_symbols, known[0])
    over_half_slots = weights.reshape(len(leading), 1, -1)

    directions = space.ris_directions(BS_ECHO)
    power = np.zeros(directions.points, np.float32)
    for path, vector in zip(leading, over_half_slots, strict=True):
        grid = directions.through(lit_weights(tables.model.ris, fit.paths[path], space.middle_ratio), tables.half_slots)
        power = power + table_power(grid.table, np.ascontiguousarray(vector, complex))
    peaks, joined = map_peaks(power, directions.axes, RIVALS)[:, :COLUMNS], None
    for angle in angles if len(peaks) else ():
        echo[TERMINAL] = angle
        _, row = max((_with_gain(fit, echo + peak, residual) for peak in peaks), key=itemgetter(0))
        trial = _refined(fit, np.vstack([fit.bs_rows, row]))
        joined = trial if joined is None or trial.gain_over(joined) > 0 else joined
        if covariance_of(joined).left.at_bs < COARSE_SHARE * excess or problem.effort.is_spent:
            break
    if joined is None:
        return None
    # A wider projection holds more of the signal, so the two are compared in the same one.
    gained = joined.gain_over(joined.problem.refine(fit.start)) * problem.resolution
    return joined if gained > LEFT_SHARE * excess else None


def _by_delay(matched: np.ndarray) -> np.ndarray:
    pilots = matched.shape[-1]
    return (np.abs(np.fft.ifft(matched, _PADDING * pilots, norm="forward")) ** 2).sum(axis=(0, 1, 2)) / pilots


def drop_echo(fit: Fit) -> Fit | None:
    """The fit without its weakest echo, if the evidence is against that."""
    if fit.bs_paths < 2:
        return None
    weakest = 1 + int(np.argmin(fit.bs_rows[1:, LOG_GAIN]))
    energy = math.exp(2 * fit.rows[weakest, LOG_GAIN]) * fit.explained / fit.problem.resolution
    if COARSE_SHARE * energy > fit.problem.space.echo_threshold:  # the others cannot cover for so much
        return None
    bs_rows = np.delete(fit.bs_rows, weakest, axis=0)
    without = fit.problem.refine(Start(np.vstack([bs_rows, fit.paths]), fit.gains))
    return _refined(fit, bs_rows) if without.gain_over(fit) > 0 else None


def _refined(fit: Fit, bs_rows: np.ndarray) -> Fit:
    problem = fit.problem.on(
        fit.problem.subframe, bs_rows[:, TERMINAL].tolist(), fit.mean_doppler_hz, wide=len(bs_rows) > 1
    )
    return problem.refine(Start(np.vstack([bs_rows, fit.paths]), fit.gains))


def _along_paths(fit: Fit, residual: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The residual as each of these paths sees it, without its Doppler and its delay: (paths, N_b, N_st, K)."""
    tables, factors, nodes = fit.problem.tables, fit.refined.factors, len(fit.model.frequency_ratios)
    (symbols, streams, *rest), times, found = five_axes(tables.link), tables.space.times, []
    for path in paths.tolist():
        atoms = slice(path * fit.bs_paths * nodes, (path * fit.bs_paths + 1) * nodes)
        combined = factors.streams[atoms, VALUE].mean(axis=0)
        weights = (combined.conj() @ tables.frame.whitener / np.linalg.norm(combined)).astype(np.complex64)
        seen = (weights @ residual.reshape(symbols, streams, -1)).reshape(symbols, *rest)
        seen = seen @ factors.slots[atoms.start, VALUE].conj().astype(np.complex64)
        turns = np.exp(-2j * np.pi * fit.paths[path, DOPPLER] * np.add.outer(times.symbols_s, times.half_slots_s))
        found.append(
            seen * turns[..., None] * factors.pilots[atoms, VALUE].sum(axis=0).conj() * math.sqrt(tables.link.pilots)
        )
    return np.array(found)


def _angles_at_bs(fit: Fit, over_symbols: np.ndarray, first: np.ndarray) -> list[float]:
    """The likeliest ones. The paths may have absorbed some of what lies along the `first` BS path, so with symbols to
    spare that is left out."""
    tables, space = fit.problem.tables, fit.problem.space
    aperture, grid = tables.model.bs, tables.bs_grid
    if tables.bs_beams > 3 and first.any():
        first = without_doppler(first[None].conj(), fit.problem.projected.doppler_hz, space.symbol_s)[0]
        away = np.eye(len(first)) - np.outer(first, first.conj())
        aperture = space.bs.behind(away @ (tables.link.precoder @ tables.link.pilot_symbols).T / tables.sent_norm)
        grid, over_symbols = space.terminals[0].through(aperture.weights, aperture.beams), away @ over_symbols
    return terminal_peaks(aperture, grid, space.middle_ratio, np.ascontiguousarray(over_symbols[None], complex))[
        :RIVALS, 0
    ].tolist()


def _with_gain(fit: Fit, echo: np.ndarray, residual: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy that this echo explains of the residual, and its row with the best gain."""
    unit = fit.problem.tables.tensor_of(np.vstack([echo, fit.paths]), fit.gains)
    energy = float(np.vdot(unit, unit).real) + 1e-30
    gain = complex(np.vdot(unit, residual)) / energy
    echo[LOG_GAIN], echo[PHASE] = (
        np.clip(math.log(abs(gain) + 1e-30), *fit.problem.space.bounds_of(BS_ECHO, LOG_GAIN)),
        np.angle(gain),
    )
    return abs(gain) ** 2 * energy, echo
