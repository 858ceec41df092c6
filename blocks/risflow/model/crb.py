"""The Cramér-Rao bound of one subframe."""

from dataclasses import dataclass, replace

import numpy as np

from risflow.model.arrays import cell_offsets, line_response
from risflow.model.link import LinkSetup
from risflow.model.metrics import cascade_nmse
from risflow.model.paths import Paths
from risflow.model.signal import cascade_ring_response, factor_matrices, whitener

_SHARED = ("bs_aod_rad", "ris_aoa_rad")


@dataclass(frozen=True, eq=False)
class Bound:
    """The least covariance of any unbiased estimate.

    `labels` names the kind of parameter in each row of `covariance`; rows of one kind are in the paths' order.
    The gain has two kinds, `gain_re` and `gain_im`.
    """

    link: LinkSetup
    paths: Paths
    labels: tuple[str, ...]
    covariance: np.ndarray

    @property
    def variances(self) -> dict[str, np.ndarray]:
        """The diagonal, by parameter name. `gain` is the sum of the real and the imaginary variance."""
        by_kind = self._split(np.diag(self.covariance))
        by_kind["gain"] = by_kind.pop("gain_re") + by_kind.pop("gain_im")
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
        steps = self._split(error)
        # A gain's error is mostly a turn that offsets the other errors; added as a straight line it would not.
        relative = (steps.pop("gain_re") + 1j * steps.pop("gain_im")) / self.paths.gain
        gain = self.paths.gain * (1 + relative.real) * np.exp(1j * relative.imag)
        moved = {name: getattr(self.paths, name) + (s[0] if name in _SHARED else s) for name, s in steps.items()}
        return replace(self.paths, gain=gain, **moved)


def cramer_rao_bound(
    link: LinkSetup, paths: Paths, noise_variance: float, *, elevation: bool = False, surveyed_ris_aoa: bool = False
) -> Bound:
    """The inverse of the Fisher matrix (2/σ²)·Re(JᴴC⁻¹J) of the 6L + 2 real parameters.

    `elevation` adds one unknown a path; `surveyed_ris_aoa` takes `ris_aoa_rad` as known.
    A parameter that the tensor says nothing of gets a vast variance.
    """
    derivatives = _derivatives(link, paths)
    if not elevation:
        del derivatives["ris_elevation_rad"]
    if surveyed_ris_aoa:
        del derivatives["ris_aoa_rad"]
    # Each path's derivative is a rank-one tensor, so inner products multiply mode by mode.
    modes = [np.hstack(mode) for mode in zip(*derivatives.values(), strict=True)]
    per_path = np.prod([mode.conj().T @ mode for mode in modes], axis=0).real
    labels = tuple(kind for kind in derivatives for _ in range(1 if kind in _SHARED else len(paths)))
    starts = np.cumsum([0] + [len(paths) if kind in _SHARED else 1 for kind in labels[:-1]])
    fisher = 2 * np.add.reduceat(np.add.reduceat(per_path, starts, axis=0), starts, axis=1)
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-100))
    power, basis = np.linalg.eigh(fisher / np.outer(scale, scale))
    inverse = (basis / np.maximum(power, 1e-16)) @ basis.T
    return Bound(link, paths, labels, noise_variance * inverse / np.outer(scale, scale))


def _derivatives(link: LinkSetup, paths: Paths) -> dict[str, list[np.ndarray]]:
    """For each kind of parameter, the five whitened factors (sent, combined, ring, delay, Doppler) of ∂Z."""

    def line(beams: np.ndarray, angle_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        response = line_response(beams.shape[1], angle_rad)
        slope = -1j * np.pi * np.outer(np.arange(beams.shape[1]), np.sin(angle_rad))
        return beams @ response, beams @ (slope * response)

    def ring(phase_slope: np.ndarray) -> np.ndarray:
        return link.ris_patterns.T @ (-2j * np.pi * link.ris_radius_wavelengths * phase_slope * cells)

    cells = cascade_ring_response(link, paths)
    offsets = cell_offsets(link.ris_cells, paths.ris_aod_rad)
    sent, d_sent = line((link.precoder @ link.pilot_symbols).T, np.full(len(paths), paths.bs_aod_rad))
    combined, d_combined = line(whitener(link) @ link.combiner.T, paths.ms_aoa_rad)
    _, b, c, d = factor_matrices(link, paths)
    plain = [sent, combined, b, c, d]

    def changed(mode: int, factor: np.ndarray) -> list[np.ndarray]:
        return [*plain[:mode], factor * paths.gain, *plain[mode + 1 :]]

    return {
        "bs_aod_rad": changed(0, d_sent),
        "ris_aoa_rad": changed(2, ring(np.sin(cell_offsets(link.ris_cells, [paths.ris_aoa_rad])))),
        "ms_aoa_rad": changed(1, d_combined),
        "ris_aod_rad": changed(2, ring(np.sin(offsets) * np.cos(paths.ris_elevation_rad))),
        "ris_elevation_rad": changed(2, ring(np.cos(offsets) * np.sin(paths.ris_elevation_rad))),
        "delay_s": changed(3, -2j * np.pi * link.scs_hz * link.pilot_subcarriers[:, None] * c),
        "doppler_hz": changed(4, 2j * np.pi * link.slot_period_s * np.arange(1, link.slots + 1)[:, None] * d),
        "gain_re": plain,
        "gain_im": [1j * sent, *plain[1:]],
    }
