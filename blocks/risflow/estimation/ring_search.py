"""The two angles at the circular RIS, from the columns of the factor B.

Both legs act through one wave vector, k₀r·(d(θ) + d(φ)) = x·d(ψ), with x = 2k₀r·cos((θ − φ)/2) and ψ = (θ + φ)/2.
The Jacobi-Anger expansion parts the two, b = Σ_i J_i(x)·(P_i·cos iψ + Q_i·sin iψ), so that a polar grid of responses
is a product of real matrices, and one response needs no sine for each cell.
"""

import math

import numpy as np

from risflow.estimation.peaks import BeamSearch, real_modes, unit_rows
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.peak_search import bessel_table, climb, jacobi_anger_order
from risflow.model.link import LinkSetup
from risflow.model.scenario import Range

# In radians of phase at a cell; the main lobe ends at 2.4.
_STEP = 1.0
_PLANE_GRID_LOSS = 0.35
_LINE_GRID_LOSS = 0.25
_GRID_TOLERANCE = 1e-2
_ROWS_A_BLOCK = 24
_VOTING_PATHS = 4


def _aperture(link: LinkSetup) -> float:
    return 2 * math.pi * link.ris_radius_wavelengths


def _powers_of_j(orders: np.ndarray) -> np.ndarray:
    return np.array([1, 1j, -1, -1j])[orders % 4]


def _bessels(x: np.ndarray, tolerance: float) -> np.ndarray:
    table = np.zeros((len(x), jacobi_anger_order(float(np.abs(x).max()), tolerance) + 1))
    bessel_table(x, tolerance, table)
    return table


def ring_modes(patterns: np.ndarray, order: int, origin_rad: float = 0.0) -> np.ndarray:
    """P and Q up to `order` for the patterns (N_R, N_st), with ψ counted from `origin_rad`."""
    orders = np.arange(order + 1)
    spectrum = np.fft.fft(patterns.T)
    turn, power = np.exp(1j * origin_rad * orders), _powers_of_j(orders)
    up = spectrum[:, orders % len(patterns)] * (power * turn)
    down = spectrum[:, -orders % len(patterns)] * (power / turn * (orders > 0))
    return real_modes(up + down, 1j * (up - down))


def _polar_blocks(aperture: float, incoming: Range, outgoing: Range) -> list[tuple[np.ndarray, float, int]]:
    """The grid that covers two ranges, in blocks: values of x, the step in ψ, and the steps to each side of centre."""
    narrow, wide = sorted((high - low) / 2 for low, high in (incoming, outgoing))
    offset = np.linspace(-1, 1, int(4 * aperture * (narrow + wide) / _STEP) + 3) * (narrow + wide) / 2
    rows = np.rint(2 * aperture / _STEP * np.cos((sum(incoming) - sum(outgoing)) / 4 + offset)).astype(int)
    x = np.arange(rows.min(), rows.max() + 1) * _STEP
    reach = np.zeros(len(x))
    np.maximum.at(reach, rows - rows.min(), np.minimum(wide - np.abs(offset), narrow + np.abs(offset)))
    blocks = []
    for start in range(0, len(x), _ROWS_A_BLOCK):
        part = slice(start, start + _ROWS_A_BLOCK)
        step = _STEP / max(np.abs(x[part]).max(), 1.0)
        blocks.append((x[part], step, math.ceil(reach[part].max() / step) + 1))
    return blocks


def plane_grid_points(link: LinkSetup, settings: EstimatorSettings) -> int:
    """The size of the two-dimensional grid; none is needed when the BS's direction is surveyed."""
    if settings.ris_aoa_rad is not None:
        return 0
    blocks = _polar_blocks(_aperture(link), settings.ris_aoa_range_rad, settings.ris_aod_range_rad)
    return sum(2 * len(x) * steps for x, _, steps in blocks)


class PlaneSearch:
    """Finds a column's wave vector, which holds both angles but not which is which."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self._settings, self._aperture = settings, _aperture(link)
        self._origin_rad = (sum(settings.ris_aoa_range_rad) + sum(settings.ris_aod_range_rad)) / 4
        tolerance = min(settings.jacobi_anger_tolerance, _GRID_TOLERANCE)
        order = jacobi_anger_order(2 * self._aperture + _STEP, tolerance)
        self._modes = ring_modes(link.ris_patterns / np.abs(link.ris_patterns).max(), order, self._origin_rad)
        blocks = _polar_blocks(self._aperture, settings.ris_aoa_range_rad, settings.ris_aod_range_rad)
        ends = np.cumsum([0] + [2 * len(x) * steps for x, _, steps in blocks])
        self.points = np.empty((ends[-1], 2))
        self.responses = np.empty((len(self._modes), ends[-1]), np.float32)
        modes = self._modes.astype(np.float32)
        for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
            self._fill(modes, *block, slice(start, stop))
        self._inverse_energy = 1 / np.maximum(np.einsum("ij,ij->j", self.responses, self.responses), 1e-20)

    def _fill(self, modes: np.ndarray, x: np.ndarray, step: float, steps: int, part: slice) -> None:
        # The two sides of the centre share their cosine terms and differ in the sign of their sine terms.
        bessels = _bessels(x, _GRID_TOLERANCE).astype(np.float32)
        count = bessels.shape[1]
        psi = (np.arange(-steps, steps) + 0.5) * step
        phase = np.multiply.outer(np.arange(count, dtype=np.float32), psi[steps:].astype(np.float32))
        even, odd = (
            ((modes[:, kind, None, :count] * bessels).reshape(-1, count) @ wave(phase)).reshape(-1, len(x), steps)
            for kind, wave in enumerate((np.cos, np.sin))
        )
        table = self.responses[:, part].reshape(-1, len(x), 2 * steps)
        table[..., steps:] = even + odd
        table[..., :steps] = (even - odd)[..., ::-1]
        np.multiply.outer(x, np.exp(1j * psi), out=self.points[part].view(np.complex128).reshape(len(x), -1))

    def each(self, factor: np.ndarray) -> np.ndarray:
        """The two angles of each column, in no particular order, (L, 2)."""
        targets, settings = unit_rows(factor.T), self._settings
        rotated = np.concatenate([targets, 1j * targets])
        inner = np.hstack([rotated.real, rotated.imag]).astype(np.float32) @ self.responses
        inner *= inner
        found = np.zeros((len(targets), 2))
        for i, out in enumerate(found):
            scores = (inner[i] + inner[len(targets) + i]) * self._inverse_energy
            climb(
                scores,
                self.points,
                _STEP,
                _PLANE_GRID_LOSS,
                settings.search_peaks,
                self._modes,
                targets[i : i + 1],
                -1e9,
                1e9,
                settings.jacobi_anger_tolerance,
                out,
            )
        wave = found.view(np.complex128)
        half_gap = np.arccos(np.minimum(np.abs(wave) / (2 * self._aperture), 1))
        return self._origin_rad + np.angle(wave) + half_gap * [1, -1]


class RingSearch:
    """`ris_aoa_rad`, which all paths share, and each path's `ris_aod_rad`."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self._link, self._settings, self._aperture = link, settings, _aperture(link)
        self._cell_rad = 2 * np.pi * np.arange(link.ris_cells) / link.ris_cells
        bessels = _bessels(np.array([self._aperture]), settings.jacobi_anger_tolerance)[0]
        orders = np.arange(1 - len(bessels), len(bessels))
        self._bins = orders % link.ris_cells
        self._weights = _powers_of_j(np.abs(orders)) * bessels[np.abs(orders)]
        self._search: BeamSearch | PlaneSearch = (
            PlaneSearch(link, settings) if settings.ris_aoa_rad is None else self._outgoing(settings.ris_aoa_rad)
        )

    def angles(self, factor: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
        """The angles of the columns of B, whose paths have these energies."""
        if isinstance(self._search, BeamSearch):
            return self._settings.ris_aoa_rad or 0.0, self._search.each(factor)[0]
        voters = np.argsort(-energies)[:_VOTING_PATHS]
        fits = []
        for incoming_rad in self._candidates(self._search.each(factor[:, voters]), energies[voters]):
            outgoing_rad, shares = self._outgoing(incoming_rad).each(factor)
            fits.append((shares @ energies, incoming_rad, outgoing_rad))
            if shares.min() > 0.99:
                break
        return max(fits, key=lambda fit: fit[0])[1:]

    def _outgoing(self, incoming_rad: float) -> BeamSearch:
        lit = self._link.ris_patterns.T * np.exp(1j * self._aperture * np.cos(incoming_rad - self._cell_rad))
        harmonics = np.fft.fft(lit)[:, self._bins] * self._weights
        size = max(2 * np.pi * self._aperture / _STEP, len(self._bins), 64)
        return BeamSearch(
            harmonics, self._settings.ris_aod_range_rad, self._settings.search_peaks, size, _LINE_GRID_LOSS
        )

    def _candidates(self, pairs: np.ndarray, energies: np.ndarray) -> list[float]:
        """The values of `ris_aoa_rad` on which paths agree, best supported first, each a weighted mean."""
        incoming, stray = _nearest_within(pairs, self._settings.ris_aoa_range_rad)
        stray = stray + _nearest_within(pairs[:, ::-1], self._settings.ris_aod_range_rad)[1]
        lobe_rad = 1 / self._aperture
        allowed = stray <= stray.min(axis=1, keepdims=True) + lobe_rad
        # A path tells its two angles apart the less, the nearer they are to equal or to opposite.
        weights = energies[:, None] * (np.sin(pairs - pairs[:, ::-1]) ** 2 + 1e-9) + 1e-300
        values, weights = incoming[allowed], weights[allowed]
        gaps = (values - values[:, None] + np.pi) % (2 * np.pi) - np.pi
        votes = (np.abs(gaps) < lobe_rad) * weights
        support = votes.sum(axis=1)
        means = values + (votes * gaps).sum(axis=1) / support
        leaders: list[int] = []
        for i in np.argsort(-support, kind="stable"):
            if not votes[i, leaders].any():
                leaders.append(i)
        return list(_nearest_within(means[leaders], self._settings.ris_aoa_range_rad)[0])


def _nearest_within(angle_rad: np.ndarray, bounds: Range) -> tuple[np.ndarray, np.ndarray]:
    """The nearest angles inside a range, and how far away they are."""
    centre = sum(bounds) / 2
    wrapped = centre + (angle_rad - centre + np.pi) % (2 * np.pi) - np.pi
    inside = np.minimum(np.maximum(wrapped, bounds[0]), bounds[1])
    return inside, np.abs(inside - wrapped)
