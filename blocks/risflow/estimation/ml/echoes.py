"""Further paths from the BS. Each repeats all paths to the vehicle, with a delay, a symbol vector and a direction at
the RIS of its own, so the residual is correlated with what those paths would make of one more."""

import math
from operator import itemgetter

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.ml import misfit
from risflow.estimation.ml.fit import Fit, Start
from risflow.estimation.ml.moves import ROUGH, score_of
from risflow.estimation.ml.nuisances import model_tensor
from risflow.kernels.ml.directions import end_peaks, lit_weights, map_peaks, table_power, without_doppler
from risflow.kernels.ml.factors import BS_ECHO, COLUMNS, DELAY, DOPPLER, END, LOG_GAIN, PHASE, VALUE

_LEADING_PATHS = 4
_DELAY_PADDING = 8
_SAME_LOBE = 20.0  # times as much along the first symbol vector as off it
_DIRECTIONS = _ANGLES = 3
_SURE_SHARE = 0.01  # of the misfit at the BS: an angle that leaves less ends the search
_PRICES = 1.5  # an echo has more unknowns than a path to the vehicle
_LEAST_SHARE = 0.3  # of what its delay holds off the known symbol vectors, that an echo must explain


def add_echo(fit: Fit) -> Fit | None:
    """The fit with one more path from the BS, if one pays its price."""
    problem, tables, space = fit.problem, fit.problem.tables, fit.problem.space
    if not fit.size or fit.bs_paths >= space.settings.max_bs_paths:
        return None
    problem.effort.spent += 3 * problem.effort.costs.tensor
    residual = problem.subframe.tensor - model_tensor(tables, fit.rows, fit.gains)
    leading = np.argsort(fit.strengths)[::-1][:_LEADING_PATHS]
    matched = _along_paths(fit, residual, leading)
    known = problem.reduced.basis.vectors[:1] if tables.link.symbols > 1 else np.zeros((1, 1))
    # The first BS path's own misfit lies along its symbol vector, and must not pass for an echo. One that leaves the
    # BS in the same lobe lies there too, and only its delay tells.
    off_first = matched - np.einsum("n,ltk->lntk", known[0].conj(), np.einsum("n,lntk->ltk", known[0], matched))
    power, along = (_by_delay(each) for each in (off_first, matched - off_first))
    along[:_DELAY_PADDING] = along[1 - _DELAY_PADDING :] = 0
    values, bins = len(leading) * tables.live_half_slots, len(power)
    if along.max() > _SAME_LOBE * power.max():
        off_first, power, known = matched - off_first, along, 0 * known
    else:
        values *= max(tables.live_symbols - 1, 1)
    excess = float(power.max()) - values * problem.noise
    if excess < max(5 * math.sqrt(values) * problem.noise, problem.floor * 30):
        return None

    echo, link = np.zeros(COLUMNS), tables.link
    turns = (int(power.argmax()) / bins + 0.5) % 1 - 0.5
    echo[DELAY] = turns * link.delay_limit_s
    ramp = np.exp(2j * np.pi * turns * (np.arange(link.pilots) - (link.pilots - 1) / 2)) / math.sqrt(link.pilots)
    blocks = matched @ ramp
    # Over all paths and patterns, what lies off the first symbol vector tells how much of the echo lies along it.
    weights = np.linalg.svd((off_first @ ramp).swapaxes(0, 1).reshape(link.symbols, -1), full_matrices=False)[2][0]
    over_symbols = blocks.swapaxes(0, 1).reshape(link.symbols, -1) @ weights.conj()
    ends = _angles_at_bs(fit, over_symbols, known[0])
    over_half_slots = weights.reshape(len(leading), 1, -1)

    directions = space.ris_directions(BS_ECHO)
    power = np.zeros(directions.points, np.float32)
    for path, vector in zip(leading, over_half_slots, strict=True):
        grid = directions.through(lit_weights(tables.model.ris, fit.paths[path], space.middle_ratio), tables.half_slots)
        power = power + table_power(grid.table, np.ascontiguousarray(vector, complex))
    costs = problem.effort.costs
    problem.effort.spent += len(leading) * (
        4 * costs.tensor + 2 * costs.table * directions.points / space.departure_points
    )
    peaks, joined = map_peaks(power, directions.axes, _DIRECTIONS)[:, :COLUMNS], None
    for end in ends if len(peaks) else ():
        echo[END] = end
        _, row = max((_with_gain(fit, echo + peak, residual) for peak in peaks), key=itemgetter(0))
        trial = _refined(fit, np.vstack([fit.bs_rows, row]))
        joined = trial if joined is None else min(joined, trial, key=score_of)
        if misfit.unexplained(joined).at_bs < _SURE_SHARE * excess or problem.effort.is_spent:
            break
    if joined is None:
        return None
    # A wider projection holds more of the signal, so the two are compared in the same one.
    gained = joined.problem.refine(fit.start, rough=ROUGH).score - joined.score
    return joined if gained > max(_LEAST_SHARE * excess, (_PRICES - 1) * problem.path_price) else None


def _by_delay(matched: np.ndarray) -> np.ndarray:
    pilots = matched.shape[-1]
    return (np.abs(np.fft.ifft(matched, _DELAY_PADDING * pilots, norm="forward")) ** 2).sum(axis=(0, 1, 2)) / pilots


def drop_echo(fit: Fit) -> Fit | None:
    """The fit without its weakest echo, if that is not worth its price."""
    if fit.bs_paths < 2:
        return None
    weakest = 1 + int(np.argmin(fit.bs_rows[1:, LOG_GAIN]))
    if math.exp(2 * fit.rows[weakest, LOG_GAIN]) * fit.explained > 300 * fit.problem.path_price:
        return None
    bs_rows = np.delete(fit.bs_rows, weakest, axis=0)
    without = fit.problem.refine(Start(np.vstack([bs_rows, fit.paths]), fit.gains), rough=ROUGH)
    return _refined(fit, bs_rows) if without.score < fit.score + (_PRICES - 1) * fit.problem.path_price else None


def _refined(fit: Fit, bs_rows: np.ndarray) -> Fit:
    problem = fit.problem.like(bs_rows[:, END].tolist(), fit.mean_doppler_hz, wide=len(bs_rows) > 1)
    return problem.refine(Start(np.vstack([bs_rows, fit.paths]), fit.gains), rough=ROUGH)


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
    if min(tables.live_symbols, tables.link.streams) > 3 and first.any():
        first = without_doppler(first[None].conj(), fit.problem.reduced.doppler_hz, space.symbol_s)[0]
        away = np.eye(len(first)) - np.outer(first, first.conj())
        aperture = space.bs.behind(away @ (tables.link.precoder @ tables.link.pilot_symbols).T / tables.sent_norm)
        grid, over_symbols = space.ends[0].through(aperture.weights, aperture.beams), away @ over_symbols
    return end_peaks(aperture, grid, space.middle_ratio, np.ascontiguousarray(over_symbols[None], complex))[
        :_ANGLES, 0
    ].tolist()


def _with_gain(fit: Fit, echo: np.ndarray, residual: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy that this echo explains of the residual, and its row with the best gain."""
    unit = model_tensor(fit.problem.tables, np.vstack([echo, fit.paths]), fit.gains)
    energy = float(np.vdot(unit, unit).real) + 1e-30
    gain = complex(np.vdot(unit, residual)) / energy
    echo[LOG_GAIN], echo[PHASE] = (
        np.clip(math.log(abs(gain) + 1e-30), *fit.problem.space.bounds_of(BS_ECHO, LOG_GAIN)),
        np.angle(gain),
    )
    return abs(gain) ** 2 * energy, echo
