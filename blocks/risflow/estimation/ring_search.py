"""The two angles at the circular RIS, from the columns of the factor B.

Both legs act through one wave vector, k₀r·(d(θ) + d(φ)) = x·d(ψ), with x = 2k₀r·cos((θ − φ)/2) and ψ = (θ + φ)/2.
The Jacobi-Anger expansion parts the two, b = Σ_i J_i(x)·(P_i·cos iψ + Q_i·sin iψ), so that a polar grid of responses
is a product of real matrices, and one response needs no sine for each cell.
"""

import math

import numpy as np

from risflow.estimation.peaks import NO_EDGES, BeamSearch, Grid, real_modes, unit_rows
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.peak_search import bessel_table, climb, jacobi_anger_order, polish
from risflow.model.link import LinkSetup
from risflow.model.scenario import Range

# In radians of phase at a cell; the main lobe ends at 2.4.
_STEP = 1.0
_PLANE_GRID_LOSS = 0.35
_LINE_GRID_LOSS = 0.25
_GRID_TOLERANCE = 1e-2
_ROWS_A_BLOCK = 24
_LEADING_PATHS = 4
_SURE_SHARE = 0.97  # of all paths' energy, matched at one direction of the BS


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
    """Finds a column's wave vector, which holds both angles but not which is which: d(θ) + d(φ), as a complex."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        aperture = _aperture(link)
        origin_rad = (sum(settings.ris_aoa_range_rad) + sum(settings.ris_aod_range_rad)) / 4
        self._unit = aperture * np.exp(-1j * origin_rad)
        self._search = _STEP, _PLANE_GRID_LOSS, settings.search_peaks, *NO_EDGES, settings.jacobi_anger_tolerance
        order = jacobi_anger_order(2 * aperture + _STEP, min(settings.jacobi_anger_tolerance, _GRID_TOLERANCE))
        self._modes = ring_modes(link.ris_patterns / np.abs(link.ris_patterns).max(), order, origin_rad)
        blocks = _polar_blocks(aperture, settings.ris_aoa_range_rad, settings.ris_aod_range_rad)
        ends = np.cumsum([0] + [2 * len(x) * steps for x, _, steps in blocks])
        self._points = np.empty((ends[-1], 2))
        self._matched = np.empty((link.half_slots, ends[-1]), np.complex64)
        for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
            self._fill(*block, slice(start, stop))

    def _fill(self, x: np.ndarray, step: float, steps: int, part: slice) -> None:
        # The two sides of the centre share their cosine terms and differ in the sign of their sine terms.
        bessels = _bessels(x, _GRID_TOLERANCE).astype(np.float32)
        count = bessels.shape[1]
        psi = (np.arange(-steps, steps) + 0.5) * step
        phase = np.multiply.outer(np.arange(count, dtype=np.float32), psi[steps:].astype(np.float32))
        even, odd = (
            ((self._modes[:, kind, None, :count] * bessels).reshape(-1, count) @ wave(phase)).reshape(-1, len(x), steps)
            for kind, wave in enumerate((np.cos, np.sin))
        )
        parts = np.concatenate([(even - odd)[..., ::-1], even + odd], axis=2).reshape(len(even), -1)
        parts /= np.sqrt(np.maximum(np.einsum("ij,ij->j", parts, parts), 1e-20))
        real, imag = np.split(parts, 2)
        self._matched.real[:, part], self._matched.imag[:, part] = real, -imag
        np.multiply.outer(x, np.exp(1j * psi), out=self._points[part].view(np.complex128).reshape(len(x), -1))

    def find(self, column: np.ndarray) -> complex:
        """The best wave vector of the whole grid."""
        target = unit_rows(column[None])
        inner = target[0].astype(np.complex64) @ self._matched
        found = climb(inner[None, None], self._points, self._modes, target[None], self._search)[0]
        return complex(*found[0]) / self._unit

    def polish(self, factor: np.ndarray, waves: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's nearest best wave vector and the share that it matches, from a start and its share."""
        points, shares = waves * self._unit, shares.copy()
        polish(points.view(np.float64).reshape(-1, 2), shares, self._modes, unit_rows(factor.T)[:, None], self._search)
        return points / self._unit, shares


class RingSearch:
    """`ris_aoa_rad`, which all paths share, and each path's `ris_aod_rad`."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self._settings, self._aperture = settings, _aperture(link)
        self._patterns = link.ris_patterns.T / np.abs(link.ris_patterns).max()
        self._cell_rad = 2 * np.pi * np.arange(link.ris_cells) / link.ris_cells
        bessels = _bessels(np.array([self._aperture]), settings.jacobi_anger_tolerance)[0]
        orders = np.arange(1 - len(bessels), len(bessels))
        self._bins = orders % link.ris_cells
        self._weights = _powers_of_j(np.abs(orders)) * bessels[np.abs(orders)]
        size = max(2 * np.pi * self._aperture / _STEP, len(orders), 64)
        self._grid = Grid(settings.ris_aod_range_rad, size, _LINE_GRID_LOSS, settings.search_peaks)
        self._search: BeamSearch | PlaneSearch = (
            PlaneSearch(link, settings) if settings.ris_aoa_rad is None else self._outgoing(settings.ris_aoa_rad)
        )

    def angles(self, factor: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
        """The angles of the columns of B, whose paths have these energies.

        A strong path proposes the BS's direction from the whole plane, and the others are sought along that arc.
        """
        if isinstance(self._search, BeamSearch):
            return self._settings.ris_aoa_rad or 0.0, self._search.each(factor)[0]
        fits = []
        for leader in np.argsort(-energies)[:_LEADING_PATHS]:
            for incoming_rad in self._proposals(self._search.find(factor[:, leader])):
                outgoing_rad, shares = self._outgoing(incoming_rad).each(factor)
                fits.append((float(shares @ energies), incoming_rad, outgoing_rad, shares))
            score, incoming_rad, outgoing_rad, shares = max(fits, key=lambda fit: fit[0])
            if score >= _SURE_SHARE * energies.sum():
                break
        incoming, outgoing = np.exp(1j * incoming_rad), np.exp(1j * outgoing_rad)
        waves, shares = self._search.polish(factor, incoming + outgoing, shares)
        # The paths' own directions of the BS, averaged by precision: nearly equal or opposite angles tell little.
        lever, weights = (outgoing / incoming).imag, 1 / np.maximum(1 - shares, 1e-12)
        along = ((waves - incoming) / outgoing).real - 1
        incoming_rad += (weights * lever) @ along / (weights @ (lever**2 + 1e-4))
        incoming_rad = _nearest_within(np.array(incoming_rad), self._settings.ris_aoa_range_rad)[0]
        outgoing_rad = np.angle(waves - np.exp(1j * incoming_rad))
        return float(incoming_rad), _nearest_within(outgoing_rad, self._settings.ris_aod_range_rad)[0]

    def _outgoing(self, incoming_rad: float) -> BeamSearch:
        lit = self._patterns * np.exp(1j * self._aperture * np.cos(incoming_rad - self._cell_rad))
        return BeamSearch(np.fft.fft(lit)[:, self._bins] * self._weights, self._grid)

    def _proposals(self, wave: complex) -> list[float]:
        """Of a wave vector's two angles, those that the ranges allow to be the BS's."""
        pair = np.angle(wave) + math.acos(min(abs(wave) / 2, 1)) * np.array([1, -1])
        incoming, stray = _nearest_within(pair, self._settings.ris_aoa_range_rad)
        stray += _nearest_within(pair[::-1], self._settings.ris_aod_range_rad)[1]
        return incoming[stray <= stray.min() + 1 / self._aperture].tolist()


def _nearest_within(angle_rad: np.ndarray, bounds: Range) -> tuple[np.ndarray, np.ndarray]:
    """The nearest angles inside a range, and how far away they are."""
    centre = sum(bounds) / 2
    wrapped = centre + (angle_rad - centre + np.pi) % (2 * np.pi) - np.pi
    inside = np.minimum(np.maximum(wrapped, bounds[0]), bounds[1])
    return inside, np.abs(inside - wrapped)
