"""The paper's last step for any array and for the physical link: from the factors to the paths.

The published searches lean on lines, a level ring and plane waves. Here each factor is matched, in the middle of the
band, to the responses of estimation/search. As in the paper, nothing is refined on the tensor.
"""

import math

import numpy as np

from risflow.estimation import report
from risflow.estimation.holes import five_axes
from risflow.estimation.paper.gains import RIDGE_SHARE
from risflow.estimation.paper.peaks import ToneSearch
from risflow.estimation.paper.whitening import Whitening
from risflow.estimation.priors import COARSE_SHARE
from risflow.estimation.search import directions
from risflow.estimation.search.space import Space
from risflow.estimation.search.tables import Tables
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.ml.departures import SHARE
from risflow.kernels.ml.directions import terminal_peaks, without_doppler
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, TERMINAL
from risflow.kernels.ml.readout import Errors
from risflow.kernels.ml.refine import NO_PRIOR, Tuning, refine
from risflow.kernels.ml.symbols import as_rows, project, symbol_basis
from risflow.kernels.paper.projection import unit_rows
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import Factors


class AnyArrayExtractor:
    """The search tables of one link set-up."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings, whitening: Whitening) -> None:
        self._tables = tables = Tables(link, Space(link, settings))
        tables.finder = tables.finder._replace(enough=0.0)  # no refinement follows
        self._unwhiten = np.linalg.pinv(whitening.matrix)
        self._rewhiten = tables.frame.whitener @ self._unwhiten
        low_s, high_s = settings.delay_bounds_s(link)
        self._rad_per_s = math.tau / link.delay_limit_s
        self._delay = ToneSearch(
            link.pilots, (low_s * self._rad_per_s, high_s * self._rad_per_s), settings.search_peaks
        )
        self._doppler = ToneSearch(link.slots, (-math.pi, math.pi), settings.search_peaks)

    def paths(self, factors: Factors, vandermonde: bool, white: np.ndarray, unit: float) -> Paths:
        """From A, B, C and D of the whitened tensor `white`, (N_s·N_b, N_st, M, K) in units of `unit`."""
        (a, energies), (b, in_b), (c, in_c), (d, in_d) = (unit_rows(np.ascontiguousarray(each)) for each in factors)
        tables, link, strengths = self._tables, self._tables.link, (energies * in_b * in_c * in_d).tolist()
        rows = np.zeros((len(a), COLUMNS))
        rows[:, DELAY] = np.array(self._delay.each(c.conj())) / self._rad_per_s
        rows[:, DOPPLER] = (
            np.array(np.angle(d[:, 0]) if vandermonde else self._doppler.each(d)) / math.tau / link.slot_period_s
        )
        bs_row, rows = self._at_ris(rows, b, strengths)

        blocks = a.reshape(len(a), link.symbols, -1) @ self._rewhiten.T
        still = [
            without_doppler(block.T.copy(), row[DOPPLER], tables.space.symbol_s)
            for block, row in zip(blocks, rows, strict=True)
        ]
        over_symbols = np.concatenate(
            [block * math.sqrt(strength / sum(strengths)) for block, strength in zip(still, strengths, strict=True)]
        )
        bs_row[TERMINAL] = terminal_peaks(
            tables.model.bs, tables.bs_grid, tables.space.middle_ratio, over_symbols
        ).item(0)
        rows[:, TERMINAL] = [tables.vehicle_angle(block.copy()) for block in blocks]

        return self._with_gains(
            np.vstack([bs_row, rows]), np.average(rows[:, DOPPLER], weights=np.add(strengths, 1e-300)), white, unit
        )

    def _with_gains(self, rows: np.ndarray, doppler_hz: float, white: np.ndarray, unit: float) -> Paths:
        """By least squares, on the projection over the symbols."""
        tables, link, space = self._tables, self._tables.link, self._tables.space
        y = self._unwhiten.astype(np.complex64) @ white.reshape(link.symbols, self._unwhiten.shape[1], -1)
        y = np.ascontiguousarray(y.reshape(-1, link.half_slots, link.slots, link.pilots).swapaxes(2, 3))
        turns = float(doppler_hz) * space.symbol_s
        basis = symbol_basis(
            tables.model.bs, rows[:1, TERMINAL].copy(), space.middle_ratio, turns, tables.pilot_symbols
        ).vectors
        scale = float(np.linalg.norm(link.combiner))
        data = project(as_rows(y, five_axes(link)), basis[:1], basis[-1], scale, tables.frame).data
        gains_alone = Tuning(RIDGE_SHARE, 0.0, 0.0, 0.0, 0, math.inf, 0.0, False)
        start = rows, np.zeros((len(rows) - 1, 1), complex)
        fit = refine(data, tables.projected_model(basis[:1]), space.plan_of(), *start, NO_PRIOR, gains_alone)
        return report.record(
            tables, fit, Errors(np.empty((0, 0)), np.zeros(len(rows) - 1)), None, 1.0, scale / unit
        ).to_paths()

    def _at_ris(self, rows: np.ndarray, b: np.ndarray, strengths: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The BS's path, and the rows with their directions at the RIS and the right aliases of their Dopplers."""
        tables, found = self._tables, []
        tables.forget_arrival()
        for bs_row in directions.bs_rows(tables, tables.space.first_bs_row.copy(), rows, b, strengths):
            paths = directions.departures(tables, bs_row, rows, b, sure=directions.ALWAYS_POLISHED)
            share = np.average(paths[:, SHARE], weights=np.add(strengths, 1e-300))
            found.append((share, bs_row, paths[:, :COLUMNS].copy()))
            if share > 1 - COARSE_SHARE:
                break
        _, bs_row, paths = max(found, key=lambda each: each[0])
        return bs_row.copy(), paths
