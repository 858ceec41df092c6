"""The paper's last step for any array and for the physical link: from the factors to the paths.

The published searches lean on lines, a level ring and plane waves. Here each factor is matched, in the middle of the
band, to the responses that `ml` uses for its own search. As in the paper, nothing is refined on the tensor.
"""

import math

import numpy as np

from risflow.estimation.ml import directions, report
from risflow.estimation.ml.fit import Problem, Start, mean_doppler_hz
from risflow.estimation.ml.reduce import Subframe, as_samples
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.estimation.paper.peaks import ToneSearch
from risflow.estimation.paper.whitening import Whitening
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.ml.departures import SHARE
from risflow.kernels.ml.directions import end_peaks, without_doppler
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, END
from risflow.kernels.paper.projection import unit_rows
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import Factors

_SURE_SHARE = 0.97  # of all paths' energy, matched at one direction of the BS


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
        bs_row[END] = end_peaks(tables.model.bs, tables.bs_grid, tables.space.middle_ratio, over_symbols).item(0)
        rows[:, END] = [tables.vehicle_angle(block.copy()) for block in blocks]

        y = self._unwhiten @ white.reshape(link.symbols, self._unwhiten.shape[1], -1).astype(complex) * unit
        y = np.ascontiguousarray(y.reshape(-1, link.half_slots, link.slots, link.pilots).swapaxes(2, 3))
        problem = Problem(Subframe(tables, as_samples(y, link)), [bs_row[END]], mean_doppler_hz(rows, strengths))
        gains_alone = problem.refine_in(problem.model, tables.space.plan_of(), Start.of(bs_row, rows), problem.tuning())
        return report.record(gains_alone, gains_alone.errors).to_paths()

    def _at_ris(self, rows: np.ndarray, b: np.ndarray, strengths: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The BS's path, and the rows with their directions at the RIS and the right aliases of their Dopplers."""
        tables, found = self._tables, []
        tables.forget_arrival()
        for bs_row in directions.bs_rows(tables, tables.space.first_bs_row.copy(), rows, b, strengths):
            paths = directions.departures(tables, bs_row, rows, b, sure=directions.ALWAYS_POLISHED)
            share = np.average(paths[:, SHARE], weights=np.add(strengths, 1e-300))
            found.append((share, bs_row, paths[:, :COLUMNS].copy()))
            if share > _SURE_SHARE:
                break
        _, bs_row, paths = max(found, key=lambda each: each[0])
        return bs_row.copy(), paths
