"""A path's response, with a factor along each axis of the tensor:

    a(θ) = (a_BSᵀ·F·X) ∘ (a_MSᵀ·W) ∘ (a_RISᵀ·Ξ) ∘ tone(τ, f)

`theta` has a row for each path and a column for each of NAMES. The angle at the BS is the same in all rows. Where an
array sees only the cosine of an angle, the column holds that cosine: the slope by the angle vanishes at endfire. Gains
are those in the middle of the pilots and slots, where they hardly depend on the delay and the Doppler.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import delay_response, doppler_response
from risflow.model.unknowns import names_of

NAMES = ("bs_aod_rad", *names_of("vehicle"))
BS, VEHICLE, AZIMUTH, ELEVATION, CURVATURE, DELAY, DOPPLER = range(len(NAMES))

_DIFFERENCE_RAD = 1e-6  # the step of a finite difference, in phase over the aperture


class Space(NamedTuple):
    """The prior of θ, by column: uniform from `low` to `high`."""

    settings: EstimatorSettings
    low: np.ndarray
    high: np.ndarray
    apertures: np.ndarray  # the phase, root mean square over its axis, that a unit of the unknown moves
    wraps: np.ndarray  # whether the range is a whole period, and so has no ends
    cosines: dict[int, tuple[float, float]]  # of the columns that hold one: the axis, and the side of it, ±1

    def values(self, theta: np.ndarray) -> np.ndarray:
        """These rows with angles in place of cosines."""
        values = theta.copy()
        for column, (axis_rad, side) in self.cosines.items():
            values[:, column] = axis_rad + side * np.arccos(np.clip(theta[:, column], -1, 1))
        return values

    @property
    def free(self) -> np.ndarray:
        """The columns that are fitted."""
        return np.flatnonzero((self.high - self.low) * self.apertures > _DIFFERENCE_RAD)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Within which a fit stays."""
        return np.where(self.wraps, -np.inf, self.low), np.where(self.wraps, np.inf, self.high)

    def grid(self, column: int, step_rad: float) -> np.ndarray:
        """The middles of equal parts of one range."""
        span = self.high[column] - self.low[column]
        count = max(math.ceil(span * self.apertures[column] / step_rad), 1)
        return self.low[column] + span * (np.arange(count) + 0.5) / count

    def columns(self, paths: int) -> np.ndarray:
        """Of each entry of the vector x: the angle at the BS once, then each path's own unknowns."""
        return np.append(self.free[self.free == BS][:paths], np.tile(self.free[self.free != BS], paths))

    def owners(self, paths: int) -> np.ndarray:
        """∂theta/∂x, (x, paths, NAMES)."""
        columns = self.columns(paths)
        own = np.flatnonzero(columns != BS)
        owners = np.zeros((len(columns), paths, len(NAMES)))
        owners[columns == BS, :, BS] = 1
        owners[own, np.repeat(np.arange(paths), np.sum(self.free != BS)), columns[own]] = 1
        return owners


def space_of(link: LinkSetup, settings: EstimatorSettings) -> Space:
    """From the settings' ranges and the link's geometry."""
    ris, up_rad, around = link.ris_array, settings.max_elevation_rad, np.linspace(0, np.pi, 16, endpoint=False)
    arrays = link.bs_array, link.ms_array, ris

    def aperture(turns: np.ndarray) -> float:
        return math.tau * float(turns.std(axis=-1).max())

    ranges = [
        *(settings.bs_aod_range_rad, settings.ms_aoa_range_rad, settings.ris_aod_range_rad),
        (0.0 if ris.is_level else -up_rad, up_rad),
        (0.0, link.physical / settings.min_distance_m),
        *(settings.delay_bounds_s(link), settings.doppler_bounds_hz(link)),
    ]
    apertures = [
        *(aperture(array.leads(around).by_azimuth) for array in arrays),
        max(aperture(ris.leads(around, each).by_elevation) for each in (0.0, np.pi / 2 if ris.is_level else up_rad)),
        aperture(ris.leads(around).by_curvature),
        aperture(link.scs_hz * link.pilot_subcarriers),
        math.hypot(*map(aperture, link.symbol_times())),
    ]
    cosines = {}
    for column, axis_rad in enumerate([*(array.axis_rad for array in arrays), 0.0 if ris.is_level else None]):
        if axis_rad is not None:
            low_rad, high_rad = (each - axis_rad for each in ranges[column])
            cosines[column] = axis_rad, math.copysign(1, math.sin((low_rad + high_rad) / 2))
            ranges[column] = cosine_bounds((low_rad, high_rad))
    low, high = np.transpose(ranges)
    periods = [*[math.tau] * 3, np.inf, np.inf, link.delay_limit_s, np.inf if link.physical else 1 / link.slot_period_s]
    return Space(settings, low, high, np.array(apertures), (high - low) / periods > 1 - 1e-9, cosines)


class View(NamedTuple):
    """A link whose tensors are turned over the symbols and the streams, and laid out as (symbol, plane, space).

    The *plane* is the pilots times the slots, and the *space* the streams times the patterns.
    """

    link: LinkSetup
    symbols: np.ndarray  # unitary, (N_b, N_b)
    whitener: np.ndarray  # (S, N_s)

    @property
    def combiner(self) -> np.ndarray:
        """W with the whitener behind it."""
        return self.link.combiner @ self.whitener.T

    def of(self, y: np.ndarray) -> np.ndarray:
        """A received tensor in this view."""
        link = self.link
        y = y.reshape(link.symbols, link.streams, link.half_slots, -1)
        turned = np.einsum("ab,rs,bstp->aprt", self.symbols, self.whitener, y, optimize=True)
        return turned.reshape(*turned.shape[:2], -1)


def at_elements(link: LinkSetup, space: Space, theta: np.ndarray, ratios: Any = None) -> list[np.ndarray]:
    """a_BS, a_MS and a_RIS, each (paths, elements), in the middle of the band; or with an axis of `ratios` first."""
    ratios = link.frequency_ratios(link.pilot_subcarriers).mean() if ratios is None else ratios
    ris, values = link.ris_array, space.values(theta)
    azimuth_rad, elevation_rad, curvature_per_m = _survey(link, space.settings).values()
    incoming = ris.response([azimuth_rad], elevation_rad, curvature_per_m, ratios)
    return [
        link.bs_array.response(values[:, BS], frequency_ratio=ratios),
        link.ms_array.response(values[:, VEHICLE], frequency_ratio=ratios),
        ris.response(values[:, AZIMUTH], values[:, ELEVATION], values[:, CURVATURE], ratios) * incoming,
    ]


def _survey(link: LinkSetup, settings: EstimatorSettings) -> dict[str, Any]:
    return {
        "ris_aoa_rad": settings.ris_aoa_rad,
        "ris_aoa_elevation_rad": settings.ris_aoa_elevation_rad or 0.0,
        "bs_curvature_per_m": link.physical / (settings.bs_distance_m or math.inf),
    }


def tones(link: LinkSetup, theta: np.ndarray) -> np.ndarray:
    """(paths, plane)."""
    subcarriers, slots_s = link.pilot_subcarriers, link.symbol_times().slots_s
    over_pilots = delay_response(link, theta[:, DELAY], subcarriers - subcarriers.mean()).T
    over_slots = doppler_response(theta[:, DOPPLER], slots_s - slots_s.mean())
    return (over_pilots[:, :, None] * over_slots[:, None]).reshape(len(theta), link.pilots * link.slots)


def responses(view: View, space: Space, theta: np.ndarray) -> np.ndarray:
    """a(θ) of each row, (paths, symbol, plane, space)."""
    link, times, count = view.link, view.link.symbol_times(), len(theta)
    ratios = link.frequency_ratios(link.pilot_subcarriers) if link.physical else np.ones(1)
    at_bs, at_vehicle, at_ris = at_elements(link, space, theta, ratios)
    sent = at_bs @ link.precoder @ link.pilot_symbols * doppler_response(theta[:, DOPPLER], times.symbols_s)
    reflected = at_ris @ link.ris_patterns * doppler_response(theta[:, DOPPLER], times.half_slots_s)
    in_space = np.einsum("kls,klt->lkst", at_vehicle @ view.combiner, reflected)
    in_time = np.einsum("klb,lkm->lbkm", sent @ view.symbols.T, tones(link, theta).reshape(-1, link.pilots, link.slots))
    whole = in_time[..., None, None] * in_space[:, None, :, None]
    return whole.reshape(count, link.symbols, link.pilots * link.slots, len(view.whitener) * link.half_slots)


def jacobian(view: View, space: Space, theta: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The derivatives of Σ γ·a(θ) by x, then by the gains' real and by their imaginary parts."""
    values, owners = responses(view, space, theta), space.owners(len(theta))
    unknown, path, column = np.nonzero(owners)
    inwards = np.where(theta[path, column] > (space.low + space.high)[column] / 2, -1, 1)
    steps = inwards * _DIFFERENCE_RAD / space.apertures[column]
    moved = responses(view, space, theta[path] + owners[unknown, path] * steps[:, None])
    weights = (unknown == np.arange(len(owners))[:, None]) * gains[path] / steps
    return np.concatenate([np.tensordot(weights, moved - values[path], 1), values, 1j * values])


def paths_of(link: LinkSetup, space: Space, theta: np.ndarray, gains: np.ndarray) -> Paths:
    """Behind the survey, with the gains referred to subcarrier 0 and slot 0."""
    values = space.values(theta)
    turns = link.scs_hz * link.pilot_subcarriers.mean() * theta[:, DELAY]
    turns -= link.symbol_times().slots_s.mean() * theta[:, DOPPLER]
    own: dict[str, Any] = dict(zip(NAMES[VEHICLE:], values.T[VEHICLE:], strict=True))
    return Paths(
        bs_aod_rad=values[0, BS] if len(theta) else 0.0,
        gain=gains * np.exp(2j * np.pi * turns),
        **own,
        **_survey(link, space.settings),
    )
