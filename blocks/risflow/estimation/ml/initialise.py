"""Stage 2: find the strong paths in the delay-Doppler plane, Z ≈ Σ tone(τ, f) ∘ v(θ_MS) ∘ b with each b free.

The RIS has the narrowest lobes and the most false peaks. So it is first left out: each path gets a free gain in every
half slot. Those gains are its response b at the RIS, clean of the other paths, and only then searched for a direction.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from risflow.estimation.ml import moves
from risflow.estimation.ml.observation import Subframe
from risflow.estimation.ml.refine import NO_PATHS, Effort, Fit, Problem, Start, mean_doppler_hz
from risflow.estimation.priors import COARSE_SHARE, DISTINCT_RAD, HINT_RATE, LEFT_SHARE
from risflow.estimation.search import directions
from risflow.kernels.direct import direct
from risflow.kernels.ml.departures import OWNER, SHARE
from risflow.kernels.ml.detection import PLANE_ENERGY, clear_paths
from risflow.kernels.ml.factors import COLUMNS, TERMINAL

_clear_paths = direct(clear_paths)


def starts(subframe: Subframe, effort: Effort) -> Iterator[Fit]:
    """The strong paths, once for each guess at the BS's leg. Those that explain little wait for all the others."""
    problems = (Problem(subframe, [angle], hz, effort=effort) for angle, hz in subframe.first_guesses)
    poor = []
    for start in itertools.chain.from_iterable(map(_with_directions, problems)):
        if start.excess < LEFT_SHARE * start.problem.signal:
            yield start
        else:
            poor.append(start)
    yield from sorted(poor, key=lambda each: poor[0].gain_over(each))


def _with_directions(problem: Problem) -> Iterator[Fit]:
    """For each direction of the BS at the RIS that could be right, the likeliest first."""
    tables, space, coarse = problem.tables, problem.space, coarse_fit(problem)
    known = space.first_bs_row.copy()
    known[TERMINAL] = problem.bs_angles[0]
    tables.forget_arrival()
    if coarse is None:
        yield problem.refine(Start.of(known, NO_PATHS))
        return
    problem, strengths = coarse.problem, coarse.strengths
    by_chance = directions.share_by_chance(tables, space.departure_points, HINT_RATE)
    for bs_row in directions.bs_rows(tables, known, coarse.paths, coarse.gains, strengths):
        # Where half of a response stands out from chance, the paths of a pair are found one at a time.
        found = directions.departures(tables, bs_row, coarse.paths, coarse.gains, pairs=by_chance > 0.5).tolist()
        # A path that no direction explains is left for the later moves.
        kept = [row for row in found if row[SHARE] > by_chance or strengths[int(row[OWNER])] == max(strengths)]
        start = Start(np.array([bs_row.tolist(), *(row[:COLUMNS] for row in kept)]), np.zeros((len(kept), 1), complex))
        if tables.link.physical:  # only now are the Dopplers known, which turn the symbols too
            owners = [int(row[OWNER]) for row in kept]
            doppler_hz = mean_doppler_hz(start.rows[1:], [strengths[owner] / owners.count(owner) for owner in owners])
            angle = start.rows[0, TERMINAL] = problem.subframe.bs_angle_near(problem.bs_angles[0], doppler_hz)
            if abs(angle - problem.bs_angles[0]) * space.bs.azimuth_aperture > DISTINCT_RAD:
                problem = problem.on(problem.subframe, [angle], doppler_hz, wide=False)
        yield problem.refine(start)


def coarse_fit(problem: Problem) -> Fit | None:
    """The strong paths' delays, Dopplers and angles at the vehicle; None if the plane has no peak."""
    tables, space, data, fit = problem.tables, problem.space, problem.data, None
    model, most = tables.coarse_model, max(moves.path_limit(problem) // 2, 1)  # each may become a pair
    missed = space.band_share * problem.signal  # by a model that has one frequency
    # What is cut out of the samples echoes in the plane, until the paths have filled it in.
    cut_share = 1 - problem.subframe.kept_share + space.settings.direct_paths / tables.half_slots**2
    artefacts = cut_share * problem.signal
    while True:
        peaks = problem.peaks_of(data, 3 * most)  # with the two highest sidelobes of each
        level = tables.plane_threshold * problem.noise + problem.floor + artefacts + (missed if fit else 0.0)
        if not len(peaks) or (fit and peaks.item(PLANE_ENERGY) < level):
            return fit
        room, vehicle = most - (fit.size if fit else 0), (model.vehicle, tables.vehicle_grid, space.middle_ratio)
        rows, weakest = _clear_paths(data, space.plane, peaks, level, room, *vehicle, tables.half_slots)
        if fit is None:
            start = Start(
                np.concatenate([np.zeros((1, COLUMNS)), rows]), np.zeros((len(rows), tables.half_slots), complex)
            )
        else:
            start = fit.changed([], rows)
        tuning = problem.tuning(COARSE_SHARE, COARSE_SHARE * weakest)
        fit = problem.refine_in(model, space.coarse_plan, start, tuning)
        if fit.size > 1 and (other := moves.new_vehicle_angles(fit)):
            moved = fit.problem.refine_in(model, space.coarse_plan, other, tuning)
            fit = moved if moved.beats(fit) else fit
        problem, enough = fit.problem, COARSE_SHARE * fit.problem.signal + missed + 2 * artefacts
        if fit.excess < max(enough, problem.least_excess / 2) or fit.size >= most or moves.is_dense(fit):
            return fit
        data = fit.remains.residual
