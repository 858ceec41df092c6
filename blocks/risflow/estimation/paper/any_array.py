"""The paper's last step for any array and for the physical link: from the factors to the paths.

The published searches lean on lines, a level ring and plane waves. Here each factor is matched, in the middle of the
band, to the responses of estimation/search. As in the paper, nothing is refined on the tensor.
"""

import math

import numpy as np

from risflow.estimation import report
from risflow.estimation.holes import five_axes
from risflow.estimation.paper.extraction import Extracted, Extractor
from risflow.estimation.paper.gains import RIDGE_SHARE
from risflow.estimation.priors import COARSE_SHARE
from risflow.estimation.search import directions
from risflow.estimation.search.space import Space
from risflow.estimation.search.tables import Tables
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import energy
from risflow.kernels.ml.departures import SHARE
from risflow.kernels.ml.directions import terminal_peaks, without_doppler
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, TERMINAL
from risflow.kernels.ml.readout import Errors
from risflow.kernels.ml.refine import NO_PRIOR, Tuning, refine
from risflow.kernels.ml.symbols import as_rows, project, symbol_basis
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors


class AnyArrayExtractor(Extractor):
    """Only its delays start from the last peaks: the grids of its angles are searched in every subframe."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        super().__init__(link, settings)
        self._tables = tables = Tables(link, Space(link, settings))
        tables.finder = tables.finder._replace(enough=0.0)  # no refinement follows
        self._unwhiten = np.linalg.pinv(self.whitening.matrix)
        self._rewhiten = tables.frame.whitener @ self._unwhiten

    def extract(self, factors: Factors, vandermonde: bool, white: np.ndarray, unit: float, warm: bool) -> Extracted:
        blocks, b, energies, delays_s, turns_rad = self._read(factors, vandermonde, warm)
        tables, rows, strengths = self._tables, np.zeros((len(b), COLUMNS)), energies.tolist()
        rows[:, DELAY], rows[:, DOPPLER] = delays_s, turns_rad / math.tau / self.link.slot_period_s
        bs_row, rows = self._at_ris(rows, b, strengths)

        blocks = blocks @ self._rewhiten.T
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

    def _with_gains(self, rows: np.ndarray, doppler_hz: float, white: np.ndarray, unit: float) -> Extracted:
        """By least squares, on the projection over the symbols."""
        tables, link, space = self._tables, self._tables.link, self._tables.space
        y = self._unwhiten.astype(np.complex64) @ white.reshape(link.symbols, self._unwhiten.shape[1], -1)
        y = np.ascontiguousarray(y.reshape(-1, link.half_slots, link.slots, link.pilots).swapaxes(2, 3))
        turns = float(doppler_hz) * space.symbol_s
        basis = symbol_basis(
            tables.model.bs, rows[:1, TERMINAL].copy(), space.middle_ratio, turns, tables.pilot_symbols
        ).vectors
        scale = float(np.linalg.norm(link.combiner))
        data, energies, *_ = project(as_rows(y, five_axes(link)), basis[:1], basis[-1], scale, tables.frame)
        gains_alone = Tuning(RIDGE_SHARE, 0.0, 0.0, 0.0, 0, math.inf, 0.0, False)
        start = rows, np.zeros((len(rows) - 1, 1), complex)
        fit = refine(data, tables.projected_model(basis[:1]), space.plan_of(), *start, NO_PRIOR, gains_alone)
        record = report.record(tables, fit, Errors(np.empty((0, 0)), np.zeros(len(rows) - 1)), None, 1.0, scale / unit)
        louder = scale**2 * energy(self._rewhiten) / len(self._rewhiten)  # the projection, beside `white`
        from_bs = energies.item(0) / louder
        return Extracted(record.to_paths(), from_bs, from_bs - fit.system.residual_energy / louder)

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
