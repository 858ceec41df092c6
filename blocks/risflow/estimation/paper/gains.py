"""The last step of the extraction: the paths' gains by least squares."""

import numpy as np

from risflow.estimation.lapack import solve_positive
from risflow.estimation.paper.whitening import Whitening
from risflow.estimation.subspaces import energy
from risflow.kernels.paper.multilinear import khatri_rao
from risflow.kernels.paper.ring import rings
from risflow.kernels.path_responses import products, ramps
from risflow.model import packed
from risflow.model.link import LinkSetup

# Paths that coincide share a gain rather than cancel each other.
RIDGE_SHARE = 1e-7


class GainFit:
    """Fits gains over the whole tensor, where the paper averages one fit for each subcarrier and slot."""

    def __init__(self, link: LinkSetup, whitening: Whitening) -> None:
        self._link, self._cells = link, link.ris_array.positions.T[:2].copy()
        beams = (
            (link.precoder @ link.pilot_symbols).T / np.sqrt(len(link.precoder)),
            whitening.matrix @ link.combiner.T / np.sqrt(len(link.combiner)),
            link.ris_patterns.T / link.ris_cells,
        )
        peaks = [max(float(np.abs(each).max()), 1e-300) for each in beams]
        self._bs, self._ms, self._ring = (
            np.array([each.real, each.imag], order="C") / peak for each, peak in zip(beams, peaks, strict=True)
        )
        self._scale = float(np.prod(peaks))

    def fit(self, rows: np.ndarray, tensor: np.ndarray, unit: float) -> tuple[float, float]:
        """Write the gains into packed paths, from a whitened tensor (N_s·N_b, N_st, M, K) in units of `unit`.

        Returns the tensor's energy along what the BS sends, and the part of that which the paths explain.
        """
        link, count = self._link, len(rows)
        turns = np.cos(rows[:, [packed.BS_AOD, packed.MS_AOA]].T, order="C") / 2
        sent = products(self._bs, ramps(turns[0, :1], 0, self._bs.shape[2]), False)[:, 0]
        combined = products(self._ms, ramps(turns[1], 0, self._ms.shape[2]), False)
        spatial = khatri_rao(combined, products(self._ring, rings(rows, self._cells), False))
        plane = khatri_rao(
            _columns(ramps(rows[:, packed.DOPPLER] * link.slot_period_s, 1, link.slots)),
            _columns(ramps(rows[:, packed.DELAY] / -link.delay_limit_s, 1, link.pilots)),
        )
        projected = (sent.conj().astype(np.complex64) @ tensor.reshape(len(sent), -1)).reshape(len(spatial), -1)
        spatial_h, plane_h = spatial.conj().T.astype(np.complex128), plane.conj().T.astype(np.complex128)
        gram = (spatial_h @ spatial) * (plane_h @ plane) * energy(sent)
        gram.flat[:: count + 1] += RIDGE_SHARE * gram.diagonal() + 1e-30
        gains = solve_positive(gram, matched := ((spatial_h @ projected) * plane_h).sum(axis=1))
        rows[:, packed.GAIN] = gains.view(np.float64).reshape(count, 2) * (unit / self._scale)
        return energy(projected) / (energy(sent) + 1e-300), float(np.vdot(gains, matched).real)


def _columns(parts: np.ndarray) -> np.ndarray:
    columns = np.empty((parts.shape[2], parts.shape[1], 2))
    columns[:] = parts.T
    return columns.view(np.complex128)[..., 0]
