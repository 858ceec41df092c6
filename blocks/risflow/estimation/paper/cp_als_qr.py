"""CP-ALS-QR (Minster and others, 2023), the paper's baseline, for complex data."""

import math

import numpy as np

from risflow.estimation.lapack import solve_triangle, thin_qr
from risflow.estimation.paper.factorising import FactorEstimator
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors


class CpAlsQr(FactorEstimator):
    """Alternating least squares from a random start, the same for every subframe, blind to the factors' structure."""

    name = "cp-als-qr"
    vandermonde = False

    def most_paths(self, link: LinkSetup) -> int:
        """Kruskal's bound for four factors, Σ min(size, L) ≥ 2L + 3, where the first has only N_s independent rows."""
        sizes = link.streams, link.half_slots, link.pilots, link.slots
        unique = [rank for rank in range(2, 65) if sum(min(size, rank) for size in sizes) >= 2 * rank + 3]
        return max(unique, default=1)

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        rank = self.rank(tensor, link)
        rng = np.random.default_rng(0)
        start = [rng.standard_normal((size, 2 * rank)).view(np.complex128) for size in tensor.shape]
        a, b, d, c = cp_als_qr(tensor, start, self.settings.als_sweeps, self.settings.als_tolerance)
        return (a, b, c, d), tensor


def cp_als_qr(tensor: np.ndarray, start: list[np.ndarray], sweeps: int, tolerance: float = 0.0) -> list[np.ndarray]:
    """The factors of a tensor of four axes after `sweeps`, or once a sweep takes less than `tolerance` of the residual.

    Each factor is solved for through the QR of the others' Khatri-Rao product, never through its normal equations.
    """
    tensor = tensor.astype(np.complex128)
    factors = list(start)
    bases, triangles = (list(parts) for parts in zip(*map(thin_qr, factors), strict=True))
    energy = residual = float(np.vdot(tensor, tensor).real)
    for _ in range(sweeps):
        # The products with the whole tensor are shared: one serves the first two factors, one the last two.
        for pair, projected in (((0, 1), (2, 3)), ((2, 3), (0, 1))):
            part = _project(tensor, bases, projected[::-1] if pair[0] == 0 else projected)
            for axis in pair:
                core = _project(part, bases, (sum(pair) - axis,))
                first, second, third = (triangles[other] for other in range(4) if other != axis)
                basis, triangle = thin_qr((first[:, None, None] * second[:, None] * third).reshape(-1, first.shape[1]))
                fitted = np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1) @ basis.conj()
                factor = solve_triangle(triangle, fitted.T).T
                factors[axis] = factor if axis == 3 else factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
                bases[axis], triangles[axis] = thin_qr(factors[axis])
        before, residual = residual, energy - float(np.vdot(fitted, fitted).real)
        if tolerance and before - residual < tolerance * residual + 1e-15 * energy:
            break
    return factors


def _project(tensor: np.ndarray, bases: list[np.ndarray], axes: tuple[int, ...]) -> np.ndarray:
    """Multiply each of `axes` by its basis's Qᴴ."""
    for axis in axes:
        before, size, after = tensor.shape[:axis], tensor.shape[axis], tensor.shape[axis + 1 :]
        if after:
            flat = bases[axis].conj().T @ tensor.reshape(-1, size, math.prod(after))
        else:
            flat = tensor.reshape(-1, size) @ bases[axis].conj()
        tensor = flat.reshape(*before, -1, *after)
    return tensor
