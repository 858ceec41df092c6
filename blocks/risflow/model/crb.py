"""The Cramér-Rao bound of one subframe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.metrics import cascade_nmse
from risflow.model.paths import FIRST_BS_PATH, Paths
from risflow.model.signal import Cascades, cascades, delay_response, doppler_response, phasors, pilot_runs, whitener
from risflow.model.unknowns import UNKNOWNS, Factor, Unknown

_ECHO = "bs_echoes."


@dataclass(frozen=True, eq=False)
class Bound:
    """The least covariance of any unbiased estimate.

    `labels` names the kind of parameter in each row of `covariance`, as `Paths` does; rows of one kind are in the
    paths' order. A gain has two kinds, `gain_re` and `gain_im`. Those of the BS's echoes start with `bs_echoes.`.
    """

    link: LinkSetup
    paths: Paths
    labels: tuple[str, ...]
    covariance: np.ndarray

    @property
    def variances(self) -> dict[str, np.ndarray]:
        """The diagonal, by parameter name. `gain` is the sum of the real and the imaginary variance."""
        by_kind = self._split(np.diag(self.covariance))
        for gain in {"gain", _ECHO + "gain"} & {kind.removesuffix("_re") for kind in by_kind}:
            by_kind[gain] = by_kind.pop(f"{gain}_re") + by_kind.pop(f"{gain}_im")
        return by_kind

    def nmse(self, rng: np.random.Generator, draws: int = 25, *, pilot_band: bool = False) -> np.ndarray:
        """The cascade NMSE of each of `draws` estimates whose errors have this covariance."""
        scale = np.sqrt(np.diag(self.covariance))
        power, basis = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        errors = rng.standard_normal((draws, len(scale))) @ (basis * np.sqrt(power.clip(0))).T * scale
        return np.array([cascade_nmse(self.link, self.paths, self._moved(e), pilot_band=pilot_band) for e in errors])

    def _split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        labels = np.array(self.labels)
        return {kind: values[labels == kind] for kind in dict.fromkeys(self.labels)}

    def _moved(self, error: np.ndarray) -> Paths:
        steps, paths = self._split(error), self.paths
        of_echoes = {kind.removeprefix(_ECHO): steps.pop(kind) for kind in list(steps) if kind.startswith(_ECHO)}
        echoes = replace(paths.bs_echoes, **_stepped(paths.bs_echoes, of_echoes)) if of_echoes else paths.bs_echoes
        return replace(paths, bs_echoes=echoes, **_stepped(paths, steps))


def _stepped(paths: object, steps: dict[str, np.ndarray]) -> dict[str, Any]:
    old = {name: getattr(paths, name) for name in (*steps, "gain") if not name.startswith("gain_")}
    # A gain's error is mostly a turn that offsets the other errors; added as a straight line it would not.
    relative = (steps["gain_re"] + 1j * steps["gain_im"]) / (gain := old.pop("gain"))
    moved = {name: value + steps[name].reshape(np.shape(value)) for name, value in old.items()}
    return moved | {"gain": gain * (1 + relative.real) * np.exp(1j * relative.imag)}


def cramer_rao_bound(
    link: LinkSetup,
    paths: Paths,
    noise_variance: float,
    *,
    elevation: bool = False,
    surveyed_ris_aoa: bool = False,
    surveyed_bs_distance: bool = False,
) -> Bound:
    """The inverse of the Fisher matrix (2/σ²)·Re(JᴴC⁻¹J); the paper's model has 6L + 2 real parameters.

    A physical link adds each path's curvature, and `elevation` that of each path but the first from the BS.
    `surveyed_ris_aoa` takes `ris_aoa_rad` as known, and `surveyed_bs_distance` the first BS path's curvature.
    A parameter that the tensor says nothing of gets a vast variance.
    """
    known = {"delay_s", "gain_re", "gain_im", "ris_elevation_rad"}
    known |= {"ris_aoa_rad"} if surveyed_ris_aoa else set()
    known |= {"ris_curvature_per_m"} if surveyed_bs_distance else set()
    left_out = {"ris_elevation_rad": not elevation, "ris_curvature_per_m": not link.physical}
    unknowns = [unknown for unknown in UNKNOWNS if not left_out.get(unknown.name)]
    unknowns += [Unknown(leg, name, "", ()) for leg in ("vehicle", "bs") for name in ("gain_re", "gain_im")]
    rays, bs_gains = cascades(link, paths), paths.bs_paths.gain
    bs_path, path = np.indices((len(bs_gains), len(paths))).reshape(2, -1)

    # A parameter's derivative is a sum of terms: one for each factor that it moves, in each cascade that it is part of.
    terms = [(unknown, factor) for unknown in unknowns for factor in unknown.moves or (None,)]
    labels, columns = [], []
    for unknown in unknowns:
        on_bs = unknown.leg == "bs"
        weights = rays.gain if unknown.moves else paths.gain[path] if on_bs else bs_gains[bs_path]
        weights = np.outer([own is unknown for own, _ in terms], weights * (1j if unknown.name == "gain_im" else 1))
        for index in range(len(bs_gains) if on_bs else len(paths)):
            if not (on_bs and index == 0 and unknown.name in known):
                labels.append(_label(unknown, index))
                columns.append((weights * ((bs_path if on_bs else path) == index)).ravel())
    mixing = np.array(columns).T
    fisher = 2 * (mixing.conj().T @ _gram(link, rays, terms) @ mixing).real
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-100))
    power, basis = np.linalg.eigh(fisher / np.outer(scale, scale))
    inverse = (basis / np.maximum(power, 1e-16)) @ basis.T
    return Bound(link, paths, tuple(labels), noise_variance * inverse / np.outer(scale, scale))


def _label(unknown: Unknown, index: int) -> str:
    if unknown.leg == "vehicle":
        return unknown.name
    return _ECHO + unknown.name if index else FIRST_BS_PATH[unknown.name]


def _phase_slope(rays: Cascades, unknown: Unknown) -> np.ndarray | None:
    """The derivative of each element's lead, for an unknown that an array sees."""
    at_ris = rays.into_ris if unknown.leg == "bs" else rays.out_of_ris
    return {
        "bs_aod_rad": rays.at_bs.by_azimuth,
        "ms_aoa_rad": rays.at_vehicle.by_azimuth,
        "ris_aoa_rad": at_ris.by_azimuth,
        "ris_aod_rad": at_ris.by_azimuth,
        "ris_elevation_rad": at_ris.by_elevation,
        "ris_curvature_per_m": at_ris.by_curvature,
    }.get(unknown.name)


def _gram(link: LinkSetup, rays: Cascades, terms: list[tuple[Unknown, Factor | None]]) -> np.ndarray:
    """The whitened terms' inner products. On one pilot each has rank one, so they multiply factor by factor."""
    times = dict(zip((Factor.SYMBOLS, Factor.HALF_SLOTS, Factor.SLOTS), link.symbol_times(), strict=True))
    arrays = {
        Factor.SYMBOLS: (link.bs_array, rays.at_bs.value, 1, link.precoder @ link.pilot_symbols),
        Factor.STREAMS: (link.ms_array, rays.at_vehicle.value, 1, link.combiner @ whitener(link).T),
        Factor.HALF_SLOTS: (link.ris_array, rays.ris_leads, 2, link.ris_patterns),
    }
    total = np.zeros((len(terms) * len(rays.gain),) * 2, complex)
    for run, ratios in pilot_runs(link, rays, link.effects):
        product, subcarriers = np.ones((1, 1, 1), complex), link.pilot_subcarriers[run]
        for factor in Factor:
            turn = doppler_response(rays.doppler_hz, times[factor])[None] if factor in times else 1.0
            if factor in arrays:
                array, leads, legs, beams = arrays[factor]
                waves = phasors(array, leads, ratios, legs)
                value, axis = waves @ beams * turn, times.get(factor)
            elif factor == Factor.PILOTS:
                numbers = subcarriers.reshape(len(ratios), -1)
                value, axis = delay_response(link, rays.delay_s, numbers).mT, -link.scs_hz * numbers[:, None]
            else:
                value, axis = np.asarray(turn), times[factor]
            vectors = []
            for unknown, moved in terms:
                if moved != factor:
                    vectors.append(value)
                elif (slope := _phase_slope(rays, unknown)) is None:
                    vectors.append(2j * np.pi * np.asarray(axis) * value)
                else:
                    vectors.append(2j * np.pi * ratios[:, None, None] * (waves * slope) @ beams * turn)
            stacked = np.concatenate(vectors, axis=1)
            product = product * (stacked.conj() @ stacked.mT)
        total += product.sum(axis=0)
    return total
