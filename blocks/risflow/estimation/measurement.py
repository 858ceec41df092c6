"""Many patterns as few, without loss.

Where the channel holds still over a slot, the samples of one symbol, stream, pilot and slot are

    y = [1, Ξᵀ]·[background; cells] + noise,    [1, Ξᵀ] = Q·R,

so Qᴴ·y says all, in N_R + 1 rows, and what Q leaves is noise alone. The unitary DFT then spreads Q's first column, the
background's, evenly over the rows again. They are patterns like any others, with the same noise and the same energy.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from risflow.errors import hushed
from risflow.estimation import priors
from risflow.estimation.findings import Findings
from risflow.estimation.holes import five_axes
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import ROUNDING
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.record import Estimate
from risflow.model.signal import pilot_tensor, whitener


class Measurement(NamedTuple):
    """A tensor and its link, as an estimator takes them, and what is known of the patterns that they stand for."""

    y: np.ndarray
    link: LinkSetup
    missing: np.ndarray | None
    patterns: int  # that were measured
    noise_covariance: np.ndarray | None = None  # across the streams, from the rows that were dropped

    @property
    def gain(self) -> float:
        """In power, of one of these rows against one measured pattern."""
        return self.patterns / self.link.half_slots

    def restored(self, record: Estimate) -> Estimate:
        """A record of these rows, with the SNR and the noise of the patterns that were measured."""
        if self.gain == 1 or not (noise := record.noise_variance):
            return record
        if self.noise_covariance is not None and (self.noise_covariance.diagonal().real > 0).all():
            white = whitener(self.link)
            noise = float(np.trace(white @ self.noise_covariance @ white.conj().T).real) / len(white)
        snr_db = None if record.snr_db is None else record.snr_db + to_db(record.noise_variance / noise / self.gain)
        return msgspec.structs.replace(record, noise_variance=noise, snr_db=snr_db)

    def informed(self, findings: Findings) -> Findings:
        """Findings on these rows, with the noise that the dropped ones measure.

        The rows' background is that of `gain` patterns together, so all is scaled back to the level of one.
        """
        if self.gain == 1:
            return findings
        if self.noise_covariance is not None:
            findings = findings._replace(noise_covariance=self.noise_covariance, noise_is_measured=True)
        scale = 1 / math.sqrt(self.gain)
        with hushed():
            link = replace(findings.link, ris_patterns=findings.link.ris_patterns * scale)
        model, residual, noise = (
            findings.model * scale,
            findings.residual * scale,
            findings.noise_covariance / self.gain,
        )
        if (answer := findings.answer) is not None and (part := answer.background) is not None:
            part = msgspec.structs.replace(part, core=part.core * scale, power=part.power / self.gain)
            findings = findings._replace(answer=msgspec.structs.replace(answer, background=part))
        return findings._replace(link=link, model=model, residual=residual, noise_covariance=noise)


def holds_still(link: LinkSetup, settings: EstimatorSettings) -> bool:
    """Whether all patterns of a slot see one channel, on a `corrected` link."""
    return not link.physical or not any(settings.doppler_bounds_hz(link))


def compressed(y: np.ndarray, link: LinkSetup, missing: np.ndarray | None = None) -> Measurement:
    """One tensor of a channel that `holds_still`, in at most N_R + 1 patterns. With no more, it stays as it is."""
    if link.half_slots <= link.ris_cells + 1 or not np.isfinite(y if missing is None else y[~missing]).all():
        return Measurement(y, link, missing, link.half_slots)
    rows = Folder(link)
    rows.add(y, link.ris_patterns, missing)
    return rows.measurement()


def compressed_findings(findings: Findings) -> Findings:
    """Those of a fit that has seen all the patterns, as if it had seen them folded. Repeats are folded too."""
    link, lost = findings.link, findings.missing
    if (
        link.half_slots <= link.ris_cells + 1
        and len({each.tobytes() for each in link.ris_patterns.T}) == link.half_slots
    ):
        return findings
    shape, rows = link.tensor_shape, Folder(link)
    rows.add(findings.residual.reshape(shape), link.ris_patterns, None if lost is None else lost.reshape(shape))
    few = rows.measurement()
    axes = five_axes(few.link)
    model, residual = pilot_tensor(few.link, findings.paths).reshape(axes), few.y.reshape(axes)
    missing = None if few.missing is None else few.missing.reshape(axes)
    return few.informed(findings._replace(link=few.link, model=model, residual=residual, missing=missing))


class Folder:
    """Gathers patterns with their samples, and folds them whenever asked, so that any number fit in memory."""

    def __init__(self, link: LinkSetup) -> None:
        self._link, self.patterns, self.values = link, 0, 0
        self._designs: list[np.ndarray] = []  # [1, Ξᵀ], or its R
        self._samples: list[np.ndarray] = []  # (rows, N_b·N_s·K·M)
        self._missing: list[np.ndarray] = []
        self._dropped = np.zeros((link.streams, link.streams), complex)  # the Gram matrix of what Q leaves
        self._freedom = np.zeros(link.streams)  # of each stream in it

    def add(self, y: np.ndarray, ris_patterns: np.ndarray, missing: np.ndarray | None) -> None:
        """A tensor with this link's beams and any patterns. Those that are wholly missing are left out."""
        count = ris_patterns.shape[1]
        lost = np.zeros(y.shape, bool) if missing is None else missing
        samples, lost = (np.moveaxis(each, 1, 0).reshape(count, -1) for each in (y, lost))
        heard = ~lost.all(axis=1)
        self._designs.append(np.column_stack([np.ones(count), ris_patterns.T])[heard])
        self._samples.append(np.where(lost, 0, samples)[heard])
        self._missing.append(lost[heard])
        self.patterns += int(heard.sum())
        self.values += self._samples[-1].size

    def fold(self) -> None:
        """Into N_R + 1 rows or fewer, if that drops any."""
        link = self._link
        design, y, lost = (np.concatenate(each) for each in (self._designs, self._samples, self._missing))
        self._designs, self._samples, self._missing = [design], [y], [lost]
        basis, triangle = np.linalg.qr(design if design.imag.any() else design.real)
        # Patterns that repeat, or are sums of others, leave fewer rows still.
        left, values, _ = np.linalg.svd(triangle[1:], full_matrices=False)
        left = left[:, values > ROUNDING * np.linalg.norm(triangle)]
        if left.shape[1] + 1 == len(design):
            return
        basis = np.column_stack([basis[:, 0], basis[:, 1:] @ left])
        triangle = np.vstack([triangle[0], left.conj().T @ triangle[1:]])
        y, never = y.astype(complex), lost.all(axis=0)
        for column in np.flatnonzero(lost.any(axis=0) & ~never):
            y[lost[:, column], column] = _least_squares_fill(basis, y[:, column], lost[:, column])
        kept = basis.conj().T @ y
        y -= basis @ kept
        noise = np.moveaxis(y.reshape(len(y), link.symbols, link.streams, -1), 2, 0).reshape(link.streams, -1)
        freedom = np.maximum(len(y) - len(kept) - lost.sum(axis=0), 0)
        self._dropped += noise @ noise.conj().T
        self._freedom += freedom.reshape(link.symbols, link.streams, -1).sum(axis=(0, 2))
        sign = np.sign(triangle[0, 0])  # so that the background keeps its own
        self._designs, self._samples = [triangle / sign], [kept / sign]
        self._missing, self.values = [np.broadcast_to(never, kept.shape)], kept.size

    def measurement(self) -> Measurement:
        """Of all that was added, which must hold a pattern."""
        self.fold()
        (design,), (y,), (lost,), link, noise = self._designs, self._samples, self._missing, self._link, None
        if self.patterns > len(design):
            design, y = (np.fft.fft(each, axis=0, norm="ortho") for each in (design, y))
        # Far fewer rows than are kept would measure the noise worse than the fit does.
        if (self.patterns - len(design)) * priors.HELD_OUT_EVERY >= len(design):
            freedom = np.sqrt(np.maximum(self._freedom, 1))
            noise = self._dropped / np.outer(freedom, freedom)
        with hushed():  # these are no user's patterns, and the slot's period is that of the measured ones
            link = replace(link, ris_patterns=design[:, 1:].T, redraw_seed=None)
        symbols, streams, _, pilots, slots = five_axes(link)
        y, lost = (np.moveaxis(each.reshape(-1, symbols * streams, pilots, slots), 0, 1).copy() for each in (y, lost))
        return Measurement(y, link, lost if lost.any() else None, self.patterns, noise)


def _least_squares_fill(basis: np.ndarray, y: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The values at `lost`, where y is 0, that the other rows predict: (I − Q_l·Q_lᴴ)⁻¹·Q_l·Qᴴ·y."""
    holes, fitted = basis[lost], y @ basis.conj()
    if len(holes) <= basis.shape[1]:
        return np.linalg.lstsq(np.eye(len(holes)) - holes @ holes.conj().T, holes @ fitted, rcond=ROUNDING)[0]
    return holes @ np.linalg.lstsq(np.eye(len(fitted)) - holes.conj().T @ holes, fitted, rcond=ROUNDING)[0]
