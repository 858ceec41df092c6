"""Simultaneous orthogonal matching pursuit. An atom is a direction at the BS, one at the vehicle and a wave at the RIS.

All pilots and slots share the atoms, and each has gains of its own. A step adds the atom that takes the most energy
from the residual, and fits all gains again. On a fine grid the other paths pull such a choice off by a point, so the
first `max_paths` atoms are chosen again in turn after each step, as in Newtonised OMP but without leaving the grid.
"""

import math

import numpy as np
from scipy.special import gammainccinv

from risflow.estimation.baselines.dictionary import ris_grids, terminal_grid
from risflow.estimation.baselines.linear import Baseline, Solution, Sounding
from risflow.estimation.priors import MAX_STEPS
from risflow.estimation.subspaces import ROUNDING, above_noise, energy
from risflow.model.link import LinkSetup

_BATCH_WAVES = 32  # that are searched over both ends' directions at a time
_MOST_BATCHES = 32  # of one step. Few patterns bound the waves of a large ring too loosely to end sooner

Atom = tuple[int, int, int]


class _Dictionary:
    """The directions at the BS and the vehicle and the waves at the RIS, each a row as the samples see it."""

    def __init__(self, *factors: np.ndarray) -> None:
        self._factors, self.size = factors, math.prod(map(len, factors))
        # Rows that the training does not see stay small, and are never chosen.
        norms = [np.linalg.norm(each, axis=1, keepdims=True) for each in factors]
        *ends, self._waves = (
            each.conj() / np.maximum(norm, math.sqrt(ROUNDING) * norm.max())
            for each, norm in zip(factors, norms, strict=True)
        )
        self._bs, self._ms = ((each[:, :, None] * each[:, None].conj()).reshape(len(each), -1) for each in ends)

    def columns(self, atoms: list[Atom]) -> np.ndarray:
        """(rows of the samples, atoms)."""
        picked = (each[index] for each, index in zip(self._factors, np.transpose(atoms), strict=True))
        return np.einsum("ab,as,at->bsta", *picked).reshape(-1, len(atoms))

    def best(self, residual: np.ndarray) -> tuple[float, Atom]:
        """The most energy that an atom takes, and that atom.

        None takes more than its wave does with any beams, so the waves are tried in that order until none can win.
        """
        bounds = self._bounds(rows := self._by_pattern(residual))
        order, most, atom = np.argsort(-bounds)[: _MOST_BATCHES * _BATCH_WAVES], -1.0, (0, 0, 0)
        for waves in np.split(order, range(_BATCH_WAVES, len(order), _BATCH_WAVES)):
            if bounds[waves[0]] <= most:
                break
            most, atom = max((most, atom), _peak(self._energies(rows, waves), waves))
        return most, atom

    def in_place_of(self, atom: Atom, others: list[Atom], samples: np.ndarray) -> Atom:
        """The one that leaves the least when it is fitted together with the others, of the likeliest waves."""
        basis = np.linalg.qr(self.columns(others)).Q
        rows = self._by_pattern(samples - basis @ (basis.conj().T @ samples))
        waves = np.append(atom[2], np.argsort(-self._bounds(rows))[:_BATCH_WAVES])
        outside = np.maximum(1 - self._energies(self._by_pattern(basis), waves), math.sqrt(ROUNDING))
        most, best = _peak(taken := self._energies(rows, waves) / outside, waves)
        return best if most > taken[0, *atom[:2]] * (1 + ROUNDING) else atom

    def _by_pattern(self, matrix: np.ndarray) -> np.ndarray:
        patterns = self._waves.shape[1]
        return matrix.reshape(-1, patterns, matrix.shape[1]).swapaxes(0, 1).reshape(patterns, -1)

    def _bounds(self, rows: np.ndarray) -> np.ndarray:
        return np.sum(self._waves @ (rows @ rows.conj().T) * self._waves.conj(), axis=1).real

    def _energies(self, rows: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Along each atom of these waves, (waves, directions at the BS, directions at the vehicle)."""
        symbols, streams = (each.shape[1] for each in self._factors[:2])
        seen = (self._waves[waves] @ rows).reshape(len(waves), symbols * streams, -1)
        grams = (seen @ seen.conj().mT).reshape(-1, symbols, streams, symbols, streams).swapaxes(2, 3)
        return np.asarray(self._bs @ grams.reshape(len(waves), symbols**2, -1) @ self._ms.T).real


def _peak(energies: np.ndarray, waves: np.ndarray) -> tuple[float, Atom]:
    wave, bs, ms = np.unravel_index(energies.argmax(), energies.shape)
    return float(energies[wave, bs, ms]), (int(bs), int(ms), int(waves[wave]))


class Omp(Baseline):
    """It stops when noise could have made the best atom, at `omp_atoms`, or at half as many atoms as samples."""

    name = "omp"

    def check(self, link: LinkSetup) -> None:
        ris_grids(self.settings.corrected(link), self.settings)

    def solve(self, sounding: Sounding) -> Solution | None:
        link, settings, z = sounding.link, self.settings, sounding.z
        bs = terminal_grid(link, link.bs_array, settings.bs_aod_range_rad, settings.omp_oversampling)
        ms = terminal_grid(link, link.ms_array, settings.ms_aoa_range_rad, settings.omp_oversampling)
        into, out = ris_grids(link, settings)
        waves = (into[:, None] * sounding.at_ris @ out.T).mT.reshape(-1, z.shape[2])
        dictionary = _Dictionary(bs @ sounding.at_bs.T, ms @ sounding.at_ms.T, waves)
        samples = z.reshape(-1, link.pilots * link.slots)
        if not (atoms := self._pursued(dictionary, samples)):
            return None
        gains = np.linalg.lstsq(design := dictionary.columns(atoms), samples)[0]
        at_bs, at_ms, at_ris = np.transpose(atoms)
        (bs, over_bs), (ms, over_ms) = np.linalg.qr(bs[at_bs].T), np.linalg.qr(ms[at_ms].T)
        core = np.einsum("ba,sa,akm->bsakm", over_bs, over_ms, gains.reshape(-1, *z.shape[3:]))
        cells = (into[at_ris // len(out)] * out[at_ris % len(out)]).T
        # By generalised cross-validation: what new rows would leave, less their noise.
        left, residual = max(z.size - gains.size, 1), samples - design @ gains
        misfit = above_noise(energy(residual), left) / left
        if misfit and z.shape[2] < link.ris_cells - 1:
            # Each atom was the best of many, and so took more than its share of what it does not explain.
            columns = energy(residual) ** 2 / energy(residual.conj().T @ residual)
            misfit *= math.exp(len(atoms) / len(samples) * (gammainccinv(columns, 1 / dictionary.size) / columns - 1))
        variance = 1 + misfit
        error = (variance * z.size / left - 1) * z.size * sounding.noise_as_error
        factors = [bs, ms, cells, np.eye(link.pilots), np.eye(link.slots)]
        return Solution(core, factors, np.full(link.ris_cells, error))

    def _pursued(self, dictionary: _Dictionary, samples: np.ndarray) -> list[Atom]:
        # Along one atom, unit noise has an energy of gamma distribution.
        threshold = gammainccinv(samples.shape[1], self.settings.false_alarm_rate / dictionary.size)
        threshold = max(threshold, ROUNDING**2 * energy(samples))
        residual = samples = np.transpose(np.linalg.qr(samples.T, "r"))  # as few columns as have the same energies
        atoms, basis = list[Atom](), samples[:, :0]
        while len(atoms) < min(self.settings.omp_atoms, max(len(samples) // 2, 1)):
            taken, atom = dictionary.best(residual)
            if taken <= threshold:
                break
            if 1 < len(atoms := [*atoms, atom]) <= self.settings.max_paths:
                basis = np.linalg.qr(dictionary.columns(atoms := _chosen_again(dictionary, atoms, samples))).Q
            else:
                new = dictionary.columns([atom])
                for _ in range(2):  # twice is enough for Gram-Schmidt to stay orthogonal
                    new = new - basis @ (basis.conj().T @ new)
                basis = np.hstack([basis, new / np.linalg.norm(new)])
            residual = samples - basis @ (basis.conj().T @ samples)
        return atoms


def _chosen_again(dictionary: _Dictionary, atoms: list[Atom], samples: np.ndarray) -> list[Atom]:
    """Each in turn, until none moves."""
    for _ in range(MAX_STEPS):
        before = atoms.copy()
        for index, atom in enumerate(before):
            atoms[index] = dictionary.in_place_of(atom, atoms[:index] + atoms[index + 1 :], samples)
        if atoms == before:
            break
    return atoms
