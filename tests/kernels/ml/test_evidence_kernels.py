"""The Occam factors and the odds of groups, against explicit matrices and their determinants."""

from functools import reduce

import numpy as np
import pytest

from ml_jig import case, searched
from risflow.estimation.ml.refine import Start
from risflow.kernels.ml.evidence import AXES, BOTH, PATTERNS, PILOTS, SLOTS, STREAMS, weigh
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, DELAY, DOPPLER, TERMINAL, VALUE, VEHICLE_PATH
from trials import complex_normal


def log_det(columns):
    """ln det(I + AᴴA), with a column of A in each row."""
    return np.linalg.slogdet(np.eye(len(columns)) + columns.conj() @ columns.T)[1]


def products(factors):
    return np.array([reduce(np.kron, vectors) for vectors in zip(*factors, strict=True)])


def factors_of(fit):
    """Each path's vector along each axis in the middle of the band, and the norm of that over the symbols."""
    factors = fit.refined.factors
    by_node = [each[:, VALUE].reshape(fit.size, -1, each.shape[2]) for each in factors[1:]]
    vectors = [each.sum(axis=1) if axis == PILOTS else each.mean(axis=1) for axis, each in enumerate(by_node)]
    return vectors, np.linalg.norm(factors.symbols[0, VALUE])


def prior_widths(paths, path, energies, snr, ranges):
    """One over the prior's density by column, and the number of stronger paths if it lies beside one."""
    spans, periods, apertures = (each[:DELAY] for each in ranges[:3])
    fitted, stronger = spans > 0, np.flatnonzero(energies > energies[path])
    choices = [(spans, 1)]
    for other in stronger:
        gaps = np.abs(paths[path, :DELAY] - paths[other, :DELAY])
        gaps = np.array(
            [min(gap % period, -gap % period) if period else gap for gap, period in zip(gaps, periods, strict=True)]
        )
        stds, widths = np.minimum(1 / (apertures * np.sqrt(2 * snr))[fitted], spans[fitted] / 2), np.zeros(DELAY)
        widths[fitted] = 2 * np.maximum(gaps[fitted], stds) * (1 + np.log(spans[fitted] / 2 / stds))
        choices.append((widths, len(stronger)))
    return min(choices, key=lambda choice: np.prod(choice[0][fitted]) * choice[1])


def occam_factors(fit, variances, witnessed, ranges):
    """Their sum, what each path pays along each axis, and each path's energy."""
    vectors, sent = factors_of(fit)
    responses = sent * np.abs(fit.gains) * products(vectors)
    white = responses / np.sqrt(variances[STREAMS] + variances[PATTERNS] - variances[BOTH])[:, None]
    energies, snrs = (np.linalg.norm(each, axis=1) ** 2 for each in (responses, white))
    total, costs, chosen, scales, before = log_det(white) + fit.size, np.zeros((AXES, fit.size)), [], [], 0.0
    for path in np.argsort(-energies):
        for axis, column in ((PILOTS, DELAY), (SLOTS, DOPPLER)):
            costs[axis, path] = np.log(
                1 + ranges.spans[column] * ranges.apertures[column] * np.sqrt(snrs[path] / np.pi)
            )
        if witnessed[path]:
            continue
        widths, beside = prior_widths(fit.paths, path, energies, snrs[path], ranges)
        total += np.log(beside)
        for at, (row, column) in enumerate(divmod(flat, COLUMNS) for flat in fit.refined.unknowns):
            if row == 1 + path and column <= CURVATURE:
                axis = STREAMS if column == TERMINAL else PATTERNS
                chosen.append(at)
                scales.append(widths[column] / np.sqrt(np.pi * variances[axis, path]))
                fisher = fit.system.normal[np.ix_(chosen, chosen)] * np.outer(scales, scales)
                whole = np.linalg.slogdet(np.eye(len(chosen)) + fisher)[1]
                costs[[axis, BOTH], path] += (whole - before - 1 + np.exp(before - whole)) / 2
                before = whole
    return total + before / 2, costs, energies


def groups_along(axis, fit, variances, costs, further, length):
    """Each group of neighbours, and the log odds that it is random values."""
    vectors, sent = factors_of(fit)
    is_tested = [each == axis or (axis == BOTH and each <= PATTERNS) for each in range(BOTH)]
    known = products([each for each, tested in zip(vectors, is_tested, strict=True) if not tested])
    known /= np.linalg.norm(known, axis=1, keepdims=True)
    paths = sent * fit.gains / np.sqrt(variances[axis])[:, None] * products(vectors)
    values = known * np.linalg.norm(paths, axis=1, keepdims=True) / np.sqrt(length)
    in_plane = axis in (PILOTS, SLOTS)
    for seed in range(fit.size):
        members, paid = [], 0.0
        for path in np.argsort(-np.abs(known.conj() @ known[seed])):
            covariance = np.eye(known.shape[1]) + values[members].T @ values[members].conj()
            in_span = 1 - np.vdot(known[path], np.linalg.solve(covariance, known[path])).real
            if members and in_span < 0.5:
                break
            if in_plane:
                outside = (1 - in_span) * np.linalg.norm(paths[path]) ** 2
                paid += costs[axis, path] + max(costs[BOTH, path] - outside, 0)
            else:
                paid += costs[axis, path] + in_span * (costs[BOTH, path] - costs[axis, path])
            members = [*members, path]
            if len(members) >= 3 or not in_plane:
                as_paths = paid + log_det(paths[members]) + further * (len(members) - 1)
                yield members, as_paths - length * log_det(values[members])


@pytest.mark.parametrize("name", ["odd", "crooked"])
@pytest.mark.parametrize("witness", [None, 1])
def test_weigh(name, witness):
    found, rng = searched(case(name)[1]), np.random.default_rng(0)
    problem, space = found.problem, found.problem.space
    # Copies of the first path, apart along one axis each so that every axis has a group, and never tied as neighbours.
    steps_rad = 0.05 * rng.standard_normal((6, COLUMNS)) * space.free[VEHICLE_PATH]
    steps_rad[range(6), [TERMINAL, AZIMUTH, DELAY, DELAY, DOPPLER, DOPPLER]] = 0.5, 0.6, 0.7, -0.8, 0.9, -1.0
    rows = np.vstack([found.rows, found.paths[0] + steps_rad / (space.apertures[VEHICLE_PATH] + 1e-300)])
    fit = problem.at(Start(rows, np.abs(found.gains).max() * complex_normal(rng, len(rows) - 1, 1)))
    variances = problem.noise * rng.uniform(2, 9, (AXES, fit.size))
    variances[BOTH] /= 3
    witnessed, ranges, lengths = np.arange(fit.size) == witness, space.path_ranges, problem.tables.lengths
    accounts = weigh(fit.refined, len(fit.model.frequency_ratios), variances, witnessed, ranges, lengths)

    occam, costs, energies = occam_factors(fit, variances, witnessed, ranges)
    assert accounts.occam == pytest.approx(occam, rel=1e-6)
    np.testing.assert_allclose(accounts.energies, energies)
    tones = products(factors_of(fit)[0][PILOTS:])
    overlaps = np.abs(tones.conj() @ tones.T) ** 2
    assert accounts.crowding == pytest.approx((overlaps.sum(axis=1) / overlaps.diagonal()).max())
    beams = factors_of(fit)[0][STREAMS]
    beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    shared = overlaps * np.abs(beams.conj() @ beams.T) ** 2
    assert accounts.sharing == pytest.approx((shared.sum(axis=1) / overlaps.diagonal()).max())
    for axis in range(AXES):
        groups = list(groups_along(axis, fit, variances, costs, ranges.further, lengths[axis]))
        assert max(len(members) for members, _ in groups) > 1
        for path in range(fit.size):
            own = [group for group in groups if path in group[0]]
            members, odds = max(own, key=lambda group: group[1], default=([], -np.inf))
            assert accounts.odds[axis, path] == pytest.approx(odds, abs=1e-4)
            assert np.flatnonzero(accounts.groups[axis, path]).tolist() == sorted(members)
