"""Noise that is not white: its covariance across the streams, and pilots that are jammed. The reference shows both."""

import math

import numpy as np

from risflow.estimation.ml.observation import Projected, Subframe
from risflow.estimation.priors import DYNAMIC_RANGE, ROUGH_SHARE, SIGMAS


def jammed_pilots(subframe: Subframe, projected: Projected) -> tuple[int, ...]:
    """Those with over twice the noise of the others: an unweighted fit is better off without them."""
    tables, energies = subframe.tables, projected.projection.reference_by_pilot
    # An interferer may put all of a pilot's noise into one stream.
    ratio = 2 * (1 + SIGMAS / math.sqrt(tables.size / tables.streams / tables.live_pilots))
    listed = sorted(energies.tolist())
    usual = listed[-tables.live_pilots + (tables.live_pilots - 1) // 2]  # the lower median of the live ones
    if tables.live_symbols < 2 or listed[-1] <= ratio * usual:
        return ()
    # A trace of each pilot's signal reaches the reference.
    level = max(ratio * usual, ROUGH_SHARE**2 * projected.energies[0] / tables.live_pilots * tables.live_symbols)
    return tuple(np.flatnonzero(energies > level).tolist())


def _is_coloured(gram: np.ndarray, samples: float) -> bool:
    """Whether a covariance of its own gains more log evidence than its S² − 1 further unknowns cost (Schwarz)."""
    size = len(gram)
    gain = samples * (size * math.log(gram.trace().real / size) - np.linalg.slogdet(gram)[1])
    return bool(samples > size * size and gain > (size * size - 1) / 2 * math.log(samples))


def noise_shape(subframe: Subframe, projected: Projected) -> np.ndarray | None:
    """The noise's covariance across the whitened streams, at any scale; None if it is white."""
    tables = subframe.tables
    samples, gram = tables.size / tables.streams, projected.projection.reference_gram
    floor = DYNAMIC_RANGE * projected.energies[0] + 1e-300
    # To second order, the gain is half of the squared distance from white.
    mean = projected.projection.reference_energy / tables.streams + floor
    distance = float(np.vdot(gram, gram).real) - projected.projection.reference_energy**2 / tables.streams
    if samples * distance <= mean**2 * (tables.streams**2 - 1) * math.log(samples) / 2 or tables.streams == 1:
        return None
    gram, samples = _between_paths(subframe, projected)  # few or miswired symbols leave signal in the reference
    gram = gram + floor * np.eye(len(gram))
    return gram if _is_coloured(gram, samples) else None


def _between_paths(subframe: Subframe, projected: Projected) -> tuple[np.ndarray, float]:
    """The reference's Gram matrix in the half of the delay-Doppler plane that holds least signal, and its samples."""
    tables, vectors = subframe.tables, np.array([projected.basis.vectors[0], projected.reference], np.complex64)
    window = np.hanning(tables.link.pilots + 2)[1:-1, None].astype(np.float32)
    first, reference = (
        tables.frame.whitener @ np.fft.fft2(each * window, norm="ortho").reshape(tables.link.streams, -1)
        for each in np.tensordot(vectors, subframe.tensor, 1)
    )
    power = (np.abs(first) ** 2).reshape(tables.channels, -1).sum(axis=0)
    quiet = reference.reshape(tables.channels, -1)[:, power <= np.median(power)].reshape(tables.streams, -1)
    # The window makes neighbouring bins alike.
    return (quiet @ quiet.conj().T).astype(complex), quiet.shape[1] * float(
        np.mean(window**2) ** 2 / np.mean(window**4)
    )
