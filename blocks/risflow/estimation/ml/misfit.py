"""What the paths cannot explain is part of the model, as the dense multipath of RIMAX is.

There are two kinds. *Diffuse* power is spread over the delay-Doppler plane, with no bin that stands out. The errors of
an array's *elements* leave a little of every path in its own bin, along that array's axis of the tensor, where a false
path would take most of it. Neither may become paths, and both widen the error bars.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.fit import Fit
from risflow.kernels.ml.detection import PLANE_DOPPLER, PLANE_ENERGY
from risflow.kernels.ml.factors import AZIMUTH, CURVATURE, DELAY, DOPPLER, ELEVATION, END, VEHICLE_PATH
from risflow.kernels.ml.readout import Errors

SIGMAS = 4.0  # of its scatter, above which an energy is not noise

_DIFFUSE_BINS = 7.0  # no bin holds more than one over this of diffuse power; scaled for a `max_paths` above 16
_ELEMENTS_SHARE = 0.6  # of a bin's residual, that freeing its path's factors must explain
_SAME_BIN_RAD = 0.6
_SAME_LOBE = 0.4  # a correlation
_WORST_CELLS = 0.3  # of a path, left over the patterns: cells 35° off
_CLEANER = 12.0  # a path that fits this many times better than another shows that the elements are not to blame
_SURE_LEFT = 0.03  # of a bin's misfit, which a false path cannot get below
_LEAST_SHARE = 1e-5  # of the signal: the model's own limits lie below


class PathMisfit(NamedTuple):
    """For each path, energies above the noise."""

    energy: np.ndarray  # its own
    at_ris: np.ndarray
    at_vehicle: np.ndarray


def path_misfit(fit: Fit) -> PathMisfit:
    """What each path would gain from a free response at each of its two arrays."""
    remains, noise, tables = fit.remains, fit.problem.noise, fit.problem.tables
    return PathMisfit(
        np.sum(np.abs(remains.half_slots.vectors) ** 2, axis=1),
        np.maximum(remains.half_slots.gained - noise * (tables.live_half_slots - 1), 0),
        np.maximum(remains.streams.gained - noise * (tables.streams - 1), 0),
    )


def measure_noise_between_paths(fit: Fit) -> None:
    """With no spare symbol the residual has to tell the noise. The paths' own bins are left out, where misfit lies."""
    problem, tables = fit.problem, fit.problem.tables
    if not problem.reference_is_clean and fit.size and tables.size >= 4 * fit.size * tables.live_channels:
        overlaps = np.linalg.eigvalsh(fit.remains.plane_gram) / fit.remains.plane_gram.item(0).real
        bins = float(np.sum(1 - (1e-4 / (overlaps + 1e-4)) ** 2))
        between = float(np.vdot(fit.between_bins, fit.between_bins)) / (problem.size - bins * tables.live_channels)
        problem.set_noise(min(problem.noise, between))


def diffuse_level(fit: Fit) -> float:
    """If the residual's highest peak is only the top of much more: the energy that a path must pass. Otherwise 0."""
    problem = fit.problem
    bins = _DIFFUSE_BINS * max(problem.space.settings.max_paths / 16, 1)
    level = (fit.first_excess - SIGMAS * problem.excess_std) / bins
    return level if 0 < fit.leftover < level else 0.0


def left_on_a_value(fit: Fit) -> np.ndarray:
    """For each path, the residual's energy on each value of its bin that the paths there leave free."""
    levels = fit.bin_energies / np.maximum(fit.problem.tables.live_channels - fit.overlaps.sum(axis=1), 4)
    return np.max(levels * (fit.overlaps > 0.05), axis=1)


def paths_below(fit: Fit, level: float) -> list[int]:
    """Those with less energy than this, but never the strongest."""
    energies = path_misfit(fit).energy
    return np.flatnonzero(energies < min(level, energies.max())).tolist()


def path_under(fit: Fit, peak: np.ndarray, energies: np.ndarray) -> int | None:
    """The path in whose bin of the plane this peak lies, if its entry of `energies` is most of the peak's."""
    problem, place = fit.problem, fit.paths.copy()
    place[:, DELAY : DOPPLER + 1] = peak[: PLANE_DOPPLER + 1]
    near = energies * (plane_gaps_rad(fit, place, fit.paths) < _SAME_BIN_RAD)
    height = peak[PLANE_ENERGY] - problem.tables.plane_noise * problem.noise
    return int(near.argmax()) if near.max() > _ELEMENTS_SHARE * height else None


def suspected_path(fit: Fit) -> int | None:
    """The path whose elements' errors could have made the residual's highest peak, if any."""
    problem, tables = fit.problem, fit.problem.tables
    if not (fit.size and fit.leftover) or tables.channels == tables.size:
        return None  # with no plane, a path cannot be told from another's misfit
    misfit = path_misfit(fit)
    path = path_under(fit, fit.peaks[0], misfit.at_ris + misfit.at_vehicle)
    if path is None or misfit.at_vehicle[path] > misfit.at_ris[path]:
        return path
    # Errors of cells spoil all paths alike. Paths that share a bin hide their misfit in each other, but not the
    # little that their gains differ by.
    share, own = misfit.at_ris[path] / misfit.energy[path], np.minimum(misfit.energy, fit.strengths)
    if share > _WORST_CELLS:
        return None
    allowance = 2 * problem.noise * tables.half_slots
    votes = 1 / fit.overlaps.sum(axis=1)  # one for each bin
    clean = votes[_CLEANER * (misfit.at_ris + allowance) < share * own].sum()
    spoilt = votes[misfit.at_ris > allowance + share * misfit.energy / _CLEANER].sum()
    return None if clean and clean > spoilt - 1.5 else path


def plane_gaps_rad(fit: Fit, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far apart rows are in delay and Doppler, in phase over the aperture."""
    space = fit.problem.space
    gaps = space.gaps(rows, others) * space.apertures[VEHICLE_PATH]
    if space.link.physical and space.link.slots > 1:  # a peak in the plane does not know its alias
        period = space.apertures[VEHICLE_PATH, DOPPLER] / space.link.slot_period_s
        gaps[..., DOPPLER] -= period * np.round(gaps[..., DOPPLER] / period)
    return np.hypot(gaps[..., DELAY], gaps[..., DOPPLER])


def is_split(before: Fit, after: Fit) -> bool:
    """With one value a pattern, nothing tells noise from misfit. Then paths within a lobe of each other are taken for
    one, unless they explain nearly all that was left."""
    if before.problem.tables.channels < before.problem.tables.size or after.cost < 0.1 * before.cost:
        return False
    return bool(np.triu(after.correlations(after.refined.factors.half_slots), 1).max() > _SAME_LOBE)


def is_real_neighbour(before: Fit, path: int, after: Fit) -> bool:
    """Whether the path that `after` has more, in the bin of `path`, is no stand-in for the errors of elements.

    It is real if it has a delay or a Doppler of its own, or if it leaves less of the RIS's misfit than a false one
    could.
    """
    problem, old, new = before.problem, path_misfit(before), path_misfit(after)
    pair = np.argsort(plane_gaps_rad(after, after.paths, before.paths[path]))[:2]
    if old.at_vehicle[path] > old.at_ris[path]:
        space = problem.space
        gaps = np.abs(space.gaps(after.paths[:-1], after.paths[-1]) * space.apertures[VEHICLE_PATH])
        return not (gaps[:, [AZIMUTH, ELEVATION, DELAY, DOPPLER]] < _SAME_BIN_RAD).all(axis=1).any() and (
            before.cost - after.cost > old.at_vehicle[path] + 0.5 * old.at_ris[path]
        )
    gap_rad, weaker = plane_gaps_rad(after, *after.paths[pair]), min(after.strengths[each] for each in pair)
    left = max(before.leftover - (before.cost - after.cost), 0.0)
    by_chance_rad = 3 * math.sqrt(problem.space.band_share) + 4 * math.sqrt(
        (problem.noise + left / problem.tables.channels) / weaker
    )
    if by_chance_rad < gap_rad:
        return True
    allowance = 2 * problem.noise * problem.tables.half_slots
    return (
        left < _SURE_LEFT * before.leftover + allowance
        and new.at_ris[pair].sum() < _SURE_LEFT * old.at_ris[path] + allowance
    )


class Unexplained(NamedTuple):
    """Energies above the noise; 0 where noise could have made them."""

    at_ris: float
    at_vehicle: float
    at_bs: float  # along symbol vectors that no path from the BS has
    elsewhere: float

    @property
    def total(self) -> float:
        return sum(self)

    @property
    def is_diffuse(self) -> bool:
        """Whether most of it lies outside the paths' bins."""
        return self.elsewhere > self.total / 2


NOTHING = Unexplained(0.0, 0.0, 0.0, 0.0)


def unexplained(fit: Fit) -> Unexplained:
    """All that a fit on a wide projection leaves, by the axis along which it lies."""
    problem, tables = fit.problem, fit.problem.tables
    measure_noise_between_paths(fit)
    spare, least = tables.live_symbols - len(problem.model.basis), _LEAST_SHARE * problem.signal
    outside = (problem.subframe.samples.energy - problem.reduced.projection.coloured_energy) / tables.noise_gain
    outside -= spare * tables.size * problem.noise
    outside_std = problem.noise * math.sqrt(1.5 * tables.size * spare * (spare + 1))
    outside *= outside > max(SIGMAS * outside_std, 10 * least)
    if fit.excess < max(SIGMAS * problem.excess_std, least):
        return Unexplained(0.0, 0.0, outside, 0.0)
    misfit, first = path_misfit(fit), min(max(fit.first_excess, 0.0), fit.excess)
    at_ris = min(float(misfit.at_ris.sum()), first)
    at_vehicle = min(float(misfit.at_vehicle.sum()), first - at_ris)
    return Unexplained(at_ris, at_vehicle, outside + fit.excess - first, first - at_ris - at_vehicle)


class PhaseErrors(NamedTuple):
    """What the paths take in of the common phases, which nothing can tell from them."""

    quick: float  # as noise at the RIS, for a path of unit energy
    doppler_variance: float  # of all paths together


def phase_errors(fit: Fit) -> PhaseErrors | None:
    """None if no common phases were fitted."""
    nuisances, link = fit.problem.subframe.nuisances_if_any, fit.problem.tables.link
    if nuisances is None or nuisances.phases_rad is None:
        return None
    by_half_slot = nuisances.phases_rad.mean(axis=0)
    # A random walk has about as much in its straight line as in all the rest.
    doppler_variance = (
        2 * float(np.var(by_half_slot)) / (fit.problem.space.apertures[VEHICLE_PATH, DOPPLER] ** 2 + 1e-300)
    )
    return PhaseErrors(
        2 * float(np.var(by_half_slot - by_half_slot.mean(axis=0))) / (link.slots * link.half_slots), doppler_variance
    )


def extra_errors(fit: Fit, left: Unexplained) -> Errors | None:
    """What the misfit adds to the errors that noise makes; None if there is none.

    Each unknown sees the misfit along its own axis as noise of its own: a sandwich covariance.
    """
    phases = phase_errors(fit)
    if not left.total and phases is None:
        return None
    problem, tables, places = fit.problem, fit.problem.tables, fit.places
    misfit, free = path_misfit(fit), problem.space.free[VEHICLE_PATH]
    spare_channels = max(tables.streams * tables.live_half_slots - tables.streams - tables.live_half_slots + 1, 1)
    around = (
        np.maximum(fit.bin_energies - misfit.at_ris - misfit.at_vehicle - tables.channels * problem.noise, 0)
        / spare_channels
    )
    # Diffuse power is as strong beside a path as under it, where the path has taken some in.
    around = np.maximum(around, left.elsewhere / tables.size)
    ris_freedom = max(tables.live_half_slots - 1 - free[AZIMUTH : CURVATURE + 1].sum() / 2, 0.5)
    levels = np.tile(around[:, None], (1, fit.rows.shape[1]))
    levels[:, AZIMUTH : CURVATURE + 1] = np.maximum(misfit.at_ris / ris_freedom, around)[:, None]
    levels[:, END] = np.maximum(misfit.at_vehicle / max(tables.streams - 1.5, 0.5), around)
    if phases is not None:
        levels[:, AZIMUTH : CURVATURE + 1] += phases.quick * misfit.energy[:, None]
    levels[:, DELAY] += problem.space.band_share * (misfit.at_ris + misfit.at_vehicle)
    levels[:, DOPPLER] += problem.space.ramp_share * levels[:, AZIMUTH]
    of_bs = np.average(levels, axis=0, weights=misfit.energy + 1e-300)
    of_bs[END] = max(left.at_bs / max(min(tables.link.streams, tables.live_symbols) - 1.5, 0.5), around.mean())
    scales = np.sqrt(
        np.vstack([np.tile(of_bs, (fit.bs_paths, 1)), levels])[places.rows, places.columns] / problem.noise
    )
    spread = fit.errors.spread * np.outer(scales, scales)
    if phases is not None:
        spread += phases.doppler_variance * np.outer(places.columns == DOPPLER, places.columns == DOPPLER)
    # No error is larger than its range.
    shrink = np.minimum(places.spans / np.sqrt(12 * spread.diagonal() + 1e-300), 1)
    return Errors(spread * np.outer(shrink, shrink), levels[:, AZIMUTH] + levels[:, END] - around)


def unsteadiness(fit: Fit, left: Unexplained) -> float:
    """How many times the noise a tracker should expect. The elements' errors stay from subframe to subframe, but
    diffuse power and common phases change."""
    problem, phases = fit.problem, phase_errors(fit)
    changing = 0.0 if phases is None else phases.quick * max(fit.strengths)
    if left.elsewhere > left.at_ris + left.at_vehicle:
        changing += float(fit.bin_energies.max()) / problem.tables.channels
    return 1 + changing / problem.noise
