"""The two angles at the circular RIS, from the columns of the factor B.

Both legs act through one wave vector, k₀r·(d(θ) + d(φ)) = x·d(ψ), with x = 2k₀r·cos((θ − φ)/2) and ψ = (θ + φ)/2.
The Jacobi-Anger expansion parts the two, b = Σ_i J_i(x)·(P_i·cos iψ + Q_i·sin iψ), so that a polar grid of responses
is a product of real matrices, and one response needs no sine for each cell.
"""

import cmath
import math
from functools import lru_cache

import numpy as np

from risflow.estimation.paper.peaks import NO_EDGES, BeamSearch, Grid, real_modes
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.paper.peak_search import (
    FINEST_STEPS,
    WHOLE_VECTORS,
    bessel_table,
    climb,
    climb_again,
    jacobi_anger_order,
)
from risflow.kernels.paper.ring_angles import (
    along_arc,
    nearest_within,
    over_plane,
    part_waves,
    store_responses,
    weigh_modes,
)
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range

# In radians of phase at a cell; the main lobe ends at 2.4.
_STEP = 1.0
_PLANE_GRID_LOSS = 0.35
_LINE_GRID_LOSS = 0.25
_GRID_TOLERANCE = 1e-2
_ROWS_A_BLOCK = 24
_KEPT_POINTS = 250_000  # the expansions of a larger grid would take more memory than they are worth
_PROPOSAL_STEPS = 0.05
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
    """P and Q to at least `order` for the patterns (N_R, N_st), with ψ counted from `origin_rad`."""
    orders = np.arange((order // WHOLE_VECTORS + 1) * WHOLE_VECTORS)
    spectrum = np.fft.fft(patterns.T)
    turn, power = np.exp(1j * origin_rad * orders), _powers_of_j(orders)
    up = spectrum[:, orders % len(patterns)] * (power * turn)
    down = spectrum[:, -orders % len(patterns)] * (power / turn * (orders > 0))
    return real_modes(up + down, 1j * (up - down))


@lru_cache(16)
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


def _ranges(settings: EstimatorSettings) -> tuple[Range, Range]:
    (a, b), (c, d) = settings.ris_aoa_range_rad, settings.ris_aod_range_rad
    return (float(a), float(b)), (float(c), float(d))


def plane_grid_points(link: LinkSetup, settings: EstimatorSettings) -> int:
    """The size of the two-dimensional grid; none is needed when the BS's direction is surveyed."""
    if settings.ris_aoa_rad is not None:
        return 0
    return sum(2 * len(x) * steps for x, _, steps in _polar_blocks(_aperture(link), *_ranges(settings)))


def _expansion(x: np.ndarray, step: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """J_i(x) as (rows, I), and cos iψ and sin iψ as (2, I, steps) for the ψ to one side of centre."""
    bessels = _bessels(x, _GRID_TOLERANCE).astype(np.float32)
    psi = ((np.arange(steps) + 0.5) * step).astype(np.float32)
    phase = np.multiply.outer(np.arange(bessels.shape[1], dtype=np.float32), psi)
    return bessels, np.array([np.cos(phase), np.sin(phase)])


class _PolarGrid:
    """What the grid owes to the ring and the ranges alone, and so keeps when the RIS patterns change."""

    def __init__(self, aperture: float, incoming: Range, outgoing: Range) -> None:
        self._blocks = blocks = _polar_blocks(aperture, incoming, outgoing)
        self.origin_rad = (sum(incoming) + sum(outgoing)) / 4
        rows = [(step, 2 * steps) for x, step, steps in blocks for _ in x]
        steps_rad, lengths = (np.array(column) for column in zip(*rows, strict=True))
        self._starts = starts = np.append(0, np.cumsum(lengths))
        waves = [np.outer(x, np.exp(1j * step * (np.arange(-steps, steps) + 0.5))).ravel() for x, step, steps in blocks]
        self.points = np.concatenate(waves).view(np.float64).reshape(-1, 2)
        first_row = round(blocks[0][0][0] / _STEP)
        self.layout = 2 * aperture / _STEP, first_row, self.origin_rad, steps_rad, starts, self.points
        self._kept = [_expansion(*block) for block in blocks] if starts[-1] <= _KEPT_POINTS else None

    def table(self, modes: np.ndarray) -> np.ndarray:
        """The unit responses at all points, as `over_plane` takes them."""
        table = np.empty((len(modes) // 2, 2, len(self.points)), np.int8)
        expansions = self._kept or (_expansion(*block) for block in self._blocks)
        for (bessels, waves), start in zip(expansions, self._starts[::_ROWS_A_BLOCK], strict=False):
            weighted = weigh_modes(modes, bessels)
            store_responses(np.matmul(weighted, waves), table, start)
        return table


_polar_grid = lru_cache(2)(_PolarGrid)


class PlaneSearch:
    """Finds `ris_aoa_rad`, which all paths share, and each path's `ris_aod_rad`."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self._aperture = aperture = _aperture(link)
        self._incoming, self._outgoing = _ranges(settings)
        self._grid = grid = _polar_grid(aperture, self._incoming, self._outgoing)
        self._unit = cmath.rect(aperture, -grid.origin_rad)
        search = _STEP, _PLANE_GRID_LOSS, settings.search_peaks, *NO_EDGES, settings.jacobi_anger_tolerance
        self._rough, self._fine = (*search, _PROPOSAL_STEPS), (*search, FINEST_STEPS)
        order = jacobi_anger_order(2 * aperture + _STEP, min(settings.jacobi_anger_tolerance, _GRID_TOLERANCE))
        self._modes = ring_modes(link.ris_patterns / np.abs(link.ris_patterns).max(), order, grid.origin_rad)
        self._table = grid.table(self._modes)
        self._arc_rad = np.linspace(*self._outgoing, math.ceil(1.5 * np.ptp(self._outgoing) * aperture / _STEP) + 2)
        self._incoming_rad, self._found = 0.0, grid.points[:0]

    def angles(self, targets: np.ndarray, energies: np.ndarray, warm: bool = False) -> tuple[float, np.ndarray]:
        """The angles of B's unit columns, given as rows, whose paths have these energies."""
        starts = self._found if warm else self._found[:0]
        self._found, shares = climb_again(starts, len(self._arc_rad), self._modes, targets[:, None], self._fine)
        if not len(shares):
            self._incoming_rad, self._found, shares = self._searched(targets, energies)
        waves = self._found.view(np.complex128)[:, 0] / self._unit
        self._incoming_rad, outgoing_rad = part_waves(waves, shares, self._incoming_rad, self._incoming, self._outgoing)
        return self._incoming_rad, outgoing_rad

    def _searched(self, targets: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """A strong path proposes the BS's direction from the whole plane, and all are then sought along that arc."""
        fits = []
        for leader in np.argsort(-energies)[:_LEADING_PATHS].tolist():
            for incoming_rad in self._proposals(targets[leader]):
                inner, points = along_arc(incoming_rad, self._arc_rad, self._grid.layout, self._table, targets)
                found, shares = climb(inner, points, self._modes, targets[:, None], self._fine)
                fits.append((float(shares @ energies), incoming_rad, found, shares))
            score, incoming_rad, found, shares = max(fits, key=lambda fit: fit[0])
            if score >= _SURE_SHARE * energies.sum():
                break
        return incoming_rad, found, shares

    def _proposals(self, target: np.ndarray) -> list[float]:
        """Of the two angles in the best wave vector of the whole grid, those that the ranges allow to be the BS's."""
        inner = over_plane(self._table, target)
        found = climb(inner, self._grid.points, self._modes, target[None, None], self._rough)[0]
        length, middle_rad = cmath.polar(complex(*found[0].tolist()) / self._unit)
        options = []
        for sign in (1, -1):
            half_gap_rad = sign * math.acos(min(length / 2, 1))
            incoming_rad, stray_rad = nearest_within(middle_rad + half_gap_rad, *self._incoming)
            options.append((stray_rad + nearest_within(middle_rad - half_gap_rad, *self._outgoing)[1], incoming_rad))
        return [angle_rad for stray_rad, angle_rad in options if stray_rad <= min(options)[0] + 1 / self._aperture]


class ArcSearch:
    """Finds each path's `ris_aod_rad` when the BS's direction is surveyed."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings, incoming_rad: float) -> None:
        self._incoming_rad, aperture = incoming_rad, _aperture(link)
        bessels = _bessels(np.array([aperture]), settings.jacobi_anger_tolerance)[0]
        orders = np.arange(1 - len(bessels), len(bessels))
        lit = link.ris_patterns.T * link.ris_array.response(incoming_rad)
        weights = _powers_of_j(np.abs(orders)) * bessels[np.abs(orders)] / np.abs(lit).max()
        size = max(2 * np.pi * aperture / _STEP, len(orders), 64)
        grid = Grid(settings.ris_aod_range_rad, size, _LINE_GRID_LOSS, settings.search_peaks)
        self._search = BeamSearch(np.fft.fft(lit)[:, orders % link.ris_cells] * weights, grid)

    def angles(self, targets: np.ndarray, energies: np.ndarray, warm: bool = False) -> tuple[float, np.ndarray]:
        """As `PlaneSearch.angles`."""
        return self._incoming_rad, np.array(self._search.each(targets, warm))
