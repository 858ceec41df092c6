"""The Cramér-Rao bound of one subframe."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from risflow.model.derivatives import Derivatives, Parameter
from risflow.model.link import LinkSetup
from risflow.model.metrics import cascade_nmse
from risflow.model.paths import FIRST_BS_PATH, Paths
from risflow.model.signal import pilot_runs
from risflow.model.unknowns import Factor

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
        """The cascade NMSE, as a ratio, of estimates whose errors have this covariance, (draws,).

        Args:
            rng: The source of those errors.
            draws: How many estimates to draw.
            pilot_band: Take the K pilots' subcarriers alone, and not all N.
        """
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

    A physical link adds each path's curvature. A parameter that the tensor says nothing of gets a vast variance.

    Args:
        link: The link set-up.
        paths: The true channel.
        noise_variance: σ² at each antenna, as from `noise_variance_at`.
        elevation: The elevation of each path but the first from the BS is unknown too.
        surveyed_ris_aoa: Take `ris_aoa_rad` as known.
        surveyed_bs_distance: Take the first BS path's curvature as known.
    """
    left_out = {"ris_elevation_rad": not elevation, "ris_curvature_per_m": not link.physical}
    surveyed = {"ris_aoa_rad": surveyed_ris_aoa, "bs_curvature_per_m": surveyed_bs_distance}
    derivatives = Derivatives(link, paths, lambda p: bool(left_out.get(p.unknown.name) or surveyed.get(_label(p))))
    mixing = derivatives.mixing
    gram = np.zeros((len(mixing),) * 2, complex)
    for run, ratios in pilot_runs(link, derivatives.rays, link.effects):
        vectors = (derivatives.vectors(factor, run, ratios) for factor in Factor)
        gram += np.sum(reduce(np.multiply, (each.conj() @ each.mT for each in vectors)), axis=0)
    fisher = 2 * (mixing.conj().T @ gram @ mixing).real
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-100))
    power, basis = np.linalg.eigh(fisher / np.outer(scale, scale))
    inverse = (basis / np.maximum(power, 1e-16)) @ basis.T
    labels = tuple(map(_label, derivatives.parameters))
    return Bound(link, paths, labels, noise_variance * inverse / np.outer(scale, scale))


def _label(parameter: Parameter) -> str:
    name = parameter.unknown.name
    if parameter.unknown.leg == "vehicle":
        return name
    return _ECHO + name if parameter.path else FIRST_BS_PATH.get(name, name)
