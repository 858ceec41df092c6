"""Stage 2: the covariance of what the paths leave, C = Σ v·Q, and the evidence, which chooses the variances v:

    ln p(z | account) = −rᴴC⁻¹r − ln det C − ½·ln det(I + Λ·F) − L + (L + terms)·ln(false-alarm rate)

That is Laplace's integral over the unknowns and the gains of L paths, with their Fisher information F = 2·Re(JᴴC⁻¹J)
and their prior variances Λ. A gain's prior has the variance |γ|² that suits it best, which costs the 1 for each path.
Under any fixed prior, noise gives a Bayes factor above 1/α at a rate below α (Markov). So α serves as the prior odds
of each path, and of each term whose variance is not 0.

Each Q is a Kronecker product. Along each axis it is a path's own response, or white over the elements:

    term                 symbols     antennas   cells      plane
    noise                all         (white over the whitened streams, the patterns and the plane)
    dense                the first   white      white      white
    background           the first   white      (steady)   white
    the same two again   the others                                  whatever else leaves the BS
    along the patterns   path        path       white      path      errors of the cells and of the survey
    along the streams    path        white      path       path      errors of the vehicle's antennas
    cluster              path        white      white      path

Turn the symbols and the plane together so that their first vectors span the paths', and C falls into four *blocks*,
within each of which rows are independent and alike: those vectors together, the rest of the first symbol, the other
symbols, and the spare ones. The random parts are taken in the middle of the band.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.reference.observation import Observation
from risflow.estimation.ml.reference.responses import DOPPLER, View, at_elements, tones
from risflow.estimation.priors import DYNAMIC_RANGE, MAX_STEPS, TOLERANCE
from risflow.model.signal import doppler_response

# The variances start with these. Then each path has three.
NOISE, DENSE, BACKGROUND, OTHER_DENSE, OTHER_BACKGROUND, AROUND_PATHS = range(6)
ALONG_PATTERNS, ALONG_STREAMS, CLUSTER = AROUND = range(3)
_FIRST, _OTHERS, _ALL = (1, 1, 0, 0), (0, 0, 1, 0), (1, 1, 1, 1)  # the blocks that a term lies in


class Term(NamedTuple):
    """Q = streams·streamsᴴ ⊗ patterns·patternsᴴ ⊗ tone·toneᴴ. It is as strong as a path with the gain 1."""

    blocks: tuple[int, int, int, int]
    streams: np.ndarray
    patterns: np.ndarray
    tone: np.ndarray | None = None  # over the symbols and the plane; white within its blocks if there is none


def terms_of(seen: Observation, view: View, theta: np.ndarray) -> list[Term]:
    """As `view` receives them, in the order of the variances."""
    link, streams = view.link, len(view.whitener)
    sent, antennas = link.precoder @ link.pilot_symbols, view.combiner.T / math.sqrt(len(link.combiner))
    cells, steady = link.ris_patterns.T / link.ris_cells, np.full((link.half_slots, 1), link.ris_cells**-0.5)
    at_bs, at_vehicle, at_ris = at_elements(link, seen.space, theta)
    other = np.linalg.norm(sent) / math.sqrt(len(sent) * seen.sent)
    first = np.linalg.norm(at_bs[0] @ sent) if len(theta) else other
    terms = [Term(_ALL, np.eye(streams), np.eye(link.half_slots))]
    for blocks, beam_gain in ((_FIRST, first), (_OTHERS, other)):
        terms += [Term(blocks, beam_gain * antennas, cells), Term(blocks, beam_gain * antennas, steady)]
    ramps = doppler_response(theta[:, DOPPLER], link.symbol_times().half_slots_s)[..., None]
    combined, reflected = (at_vehicle @ view.combiner)[..., None], (at_ris @ link.ris_patterns)[..., None]
    for path, tone in enumerate(_whole_tones(seen, theta)):
        for over_streams, over_patterns in ((combined[path], cells), (antennas, reflected[path]), (antennas, cells)):
            terms.append(Term(_FIRST, over_streams, ramps[path] * over_patterns, tone))
    return terms


def _whole_tones(seen: Observation, theta: np.ndarray) -> np.ndarray:
    """Each path's factor over the symbols and the plane, (paths, symbol·plane)."""
    link = seen.view.link
    sent = at_elements(link, seen.space, theta)[0] @ link.precoder @ link.pilot_symbols
    sent = sent * doppler_response(theta[:, DOPPLER], link.symbol_times().symbols_s) @ seen.view.symbols.T
    return (sent[:, :, None] * tones(link, theta)[:, None]).reshape(len(theta), math.prod(seen.z.shape[:2]))


class Blocks:
    """The four blocks for one set of paths."""

    def __init__(self, seen: Observation, theta: np.ndarray) -> None:
        # The paths lie almost within the first symbol, so Householder's reflections hardly mix it with the others.
        # They do where two paths differ more over the symbols than over the plane, which misplaces a row of the dense
        # part and counts against that pair.
        self._basis = np.linalg.qr(_whole_tones(seen, theta).T, "complete").Q
        self._rank, plane = min(len(theta), seen.z.shape[1]), seen.z.shape[1]
        self._ends = [self._rank, plane, seen.sent * plane]

    def cut(self, tensors: np.ndarray) -> list[np.ndarray]:
        """(n, symbol, plane, space) as four arrays (n, rows, length)."""
        count, length = len(tensors), tensors.shape[-1]
        turned = self._basis.conj().T @ tensors.reshape(count, len(self._basis), length)
        together, *rest = np.split(turned, self._ends, axis=1)
        return [together.reshape(count, 1, self._rank * length), *rest]

    def apply(self, matrices: list[np.ndarray], tensors: np.ndarray) -> np.ndarray:
        """The product of a matrix of such blocks with each tensor."""
        together, *rest = (rows @ matrix.T for rows, matrix in zip(self.cut(tensors), matrices, strict=True))
        turned = np.concatenate([together.reshape(len(tensors), self._rank, len(matrices[1])), *rest], axis=1)
        return (self._basis @ turned).reshape(*tensors.shape[:-1], len(matrices[1]))

    def shape(self, term: Term, other: Term) -> list[np.ndarray]:
        """The blocks of one term's covariance between two views of it."""
        in_space = np.kron(term.streams @ other.streams.conj().T, term.patterns @ other.patterns.conj().T)
        if term.tone is None:
            matrices = [np.kron(np.eye(self._rank), in_space), in_space, in_space, in_space]
        else:
            tone = (self._basis.conj().T @ term.tone)[: self._rank]
            matrices = [np.kron(np.outer(tone, tone.conj()), in_space), *[0 * in_space] * 3]
        return [matrix * is_in for matrix, is_in in zip(matrices, term.blocks, strict=True)]

    def energy(self, term: Term) -> float:
        """tr Q."""
        rows = np.diff([0, *self._ends, len(self._basis)]) @ term.blocks
        in_space = np.linalg.norm(term.streams) * np.linalg.norm(term.patterns)
        return float(in_space**2 * (rows if term.tone is None else np.linalg.norm(term.tone) ** 2))

    def covariance(self, variances: np.ndarray, terms: list[Term], others: list[Term]) -> list[np.ndarray]:
        """Σ v·Q."""
        used = np.flatnonzero(variances) if variances.any() else [DENSE]  # zeros need a shape too
        shapes = [[variances[n] * each for each in self.shape(terms[n], others[n])] for n in used]
        return [np.sum(block, axis=0) for block in zip(*shapes, strict=True)]


class Weighed(NamedTuple):
    """One choice of the variances."""

    variances: np.ndarray
    log_evidence: float
    promised: float  # the part of it that the paths have yet to gain, by one linear step in this covariance
    root: np.ndarray  # times its transpose, it is the posterior covariance (F + Λ⁻¹)⁻¹
    found: np.ndarray  # rᴴC⁻¹QC⁻¹r of each term
    expected: np.ndarray  # its mean under C, tr(P·Q). The evidence's slope by v is the difference
    precisions: list[np.ndarray]  # P: by block, a row's C⁻¹ without what the paths take in


class Evidence:
    """Of one set of paths, as a function of the variances."""

    def __init__(
        self, seen: Observation, theta: np.ndarray, gains: np.ndarray, residual: np.ndarray, slopes: np.ndarray
    ) -> None:
        blocks, space, terms = Blocks(seen, theta), seen.space, terms_of(seen, seen.view, theta)
        shapes = [blocks.shape(term, term) for term in terms]
        self._shapes = [np.array(block) for block in zip(*shapes, strict=True)]
        self._data = blocks.cut(np.concatenate([residual[None], slopes]))
        # A Gaussian of this width has the density of the uniform prior.
        widths = (space.high - space.low)[space.columns(len(theta))] / math.sqrt(math.tau)
        self._prior_stds = np.append(widths, np.tile(np.abs(gains) / math.sqrt(2), 2))
        at_bounds = (theta <= space.bounds[0]) | (theta >= space.bounds[1])
        self._is_inside = np.append(np.tensordot(space.owners(len(theta)), at_bounds) == 0, [True] * 2 * len(theta)) > 0
        self._paths, self._log_odds = len(theta), math.log(space.settings.false_alarm_rate)
        # No term holds more than all the energy, and the noise ends where the model's precision does.
        self._most = np.linalg.norm(seen.z) ** 2 / np.maximum(list(map(blocks.energy, terms)), 1e-100)
        self._least = (np.arange(len(terms)) == NOISE) * DYNAMIC_RANGE * self._most[NOISE]

    def at(self, variances: np.ndarray) -> Weighed:
        """The equation above, and its slopes."""
        whiteners = [np.linalg.inv(np.linalg.cholesky(np.tensordot(variances, each, 1))) for each in self._shapes]
        white = [rows @ whitener.T for rows, whitener in zip(self._data, whiteners, strict=True)]
        gram, stds = np.sum([_flat(rows).conj() @ _flat(rows).T for rows in white], axis=0).real, self._prior_stds
        information = np.eye(len(stds)) + 2 * gram[1:, 1:] * np.outer(stds, stds)  # in prior standard deviations
        lower, free, step = np.linalg.cholesky(information), self._is_inside, np.zeros(len(stds))
        step[free] = stds[free] * np.linalg.solve(information[free][:, free], 2 * (stds * gram[1:, 0])[free])
        promised = float(step @ gram[1:, 0])
        counts = [rows.shape[1] for rows in white]
        log_det = -2 * np.dot(counts, [np.log(whitener.diagonal().real).sum() for whitener in whiteners])
        log_prior = (self._paths + np.count_nonzero(variances[DENSE:])) * self._log_odds
        log_evidence = promised - gram[0, 0] - log_det - np.log(lower.diagonal()).sum() - self._paths + log_prior

        root = stds[:, None] * np.linalg.inv(lower).T
        found, expected, precisions = np.zeros(len(variances)), np.zeros(len(variances)), []
        for shapes, whitener, rows, count in zip(self._shapes, whiteners, white, counts, strict=True):
            taken_in = np.tensordot(root.T, rows[1:], 1).reshape(len(root) * count, len(whitener))
            left = np.eye(len(whitener)) - taken_in.T @ taken_in.conj() / max(count, 1)
            precisions.append(whitener.conj().T @ left @ whitener)
            solved = (rows[0] - np.tensordot(step, rows[1:], 1)) @ whitener.conj()
            found += (_flat(shapes) @ (solved.conj().T @ solved).ravel()).real
            expected += count * (_flat(shapes) @ precisions[-1].T.ravel()).real
        return Weighed(variances, float(log_evidence), promised, root, found, expected, precisions)

    def learnt(self, variances: np.ndarray) -> Weighed:
        """From these variances, switch terms on and off while the evidence rises."""
        best = self._climbed(variances)
        for _ in range(MAX_STEPS):
            if (better := next((x for x in self._switched(best) if x.log_evidence > best.log_evidence), None)) is None:
                break
            best = better
        return best

    def _climbed(self, variances: np.ndarray) -> Weighed:
        """MacKay's fixed point: each variance times the energy found, over that expected. A zero stays."""
        best = self.at(np.clip(variances, self._least, self._most))
        for _ in range(MAX_STEPS):
            variances = best.variances * best.found / np.maximum(best.expected, 1e-100)
            variances = np.clip(variances, self._least, self._most)
            last, best = best, max(best, self.at(variances), key=lambda each: each.log_evidence)
            if best.log_evidence - last.log_evidence < TOLERANCE:
                break
        return best

    def _switched(self, now: Weighed) -> Iterator[Weighed]:
        """With the most promising term switched on, and then with each one off."""
        # If a term is d values alike, which hold ρ times the energy expected, it gains d·(ρ − 1 − ln ρ).
        fisher = np.full(len(now.variances), 1e-200)
        for shapes, precision, rows in zip(self._shapes, now.precisions, self._data, strict=True):
            product = shapes @ precision
            fisher += rows.shape[1] * np.sum(product * product.mT, axis=(1, 2)).real
        ratios = np.maximum(now.found / np.maximum(now.expected, 1e-100), 1)
        promises = now.expected**2 / fisher * (ratios - 1 - np.log(ratios)) * (now.variances == 0)
        terms = np.arange(len(fisher))
        if promises.max() > -self._log_odds:
            yield self._climbed(now.variances + (terms == promises.argmax()) * (now.found - now.expected) / fisher)
        for term in np.flatnonzero(now.variances)[1:]:
            if (without := self.at(now.variances * (terms != term))).log_evidence > now.log_evidence:
                yield self._climbed(without.variances)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)
