"""What every fit of the whole channel does around its own dense part: holes, the background, and the units."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from risflow.estimation import priors, subspaces
from risflow.estimation.findings import Findings
from risflow.estimation.holes import whole_rows
from risflow.estimation.measurement import compressed_findings
from risflow.estimation.subspaces import energy
from risflow.estimation.view import View
from risflow.model.channel import Channel, Part, along
from risflow.model.gains_file import read_gains
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.signal import doppler_response, pilot_tensor

AXES = 0, 4, 1, 3
"""All but the patterns; first those on which a signal tends to have one direction."""


def whole_channel(findings: Findings, fitted: Callable[[Findings], Channel], folds: bool) -> Channel:
    """What `fitted` makes of these findings, with their holes filled and, if it `folds` them, in fewer patterns."""
    few = compressed_findings(findings) if folds else findings
    return as_measured(fitted(few if few.missing is None else _filled(few, few.missing, fitted)), findings)


def as_measured(channel: Channel, findings: Findings) -> Channel:
    """With what it takes over from the measurement: the link, its corrections, and the power."""
    settings, heard = findings.settings, findings.model + findings.residual
    heard = heard if findings.missing is None else heard[~findings.missing]
    gains = None if settings.calibration is None else read_gains(settings.calibration)
    known = {"measured_power": energy(heard) / heard.size, "hermitian_combiner": settings.hermitian_combiner}
    return msgspec.structs.replace(channel, link=findings.link, gains=gains, **known)


def _filled(findings: Findings, missing: np.ndarray, fitted: Callable[[Findings], Channel]) -> Findings:
    """Expectation-maximisation, from the mean over the patterns. Whole rows are no holes: they are left out."""
    link, residual = findings.link, findings.residual
    if not (holes := missing & ~whole_rows(missing, link).mask(link).reshape(missing.shape)).any():
        return findings
    heard = np.maximum(np.sum(~missing, axis=2, keepdims=True), 1)
    filling, model = residual.sum(axis=2, keepdims=True) / heard, pilot_tensor(link, findings.paths)
    for _ in range(priors.SPECTRUM_ROUNDS - 1):
        channel = fitted(findings._replace(residual=np.where(holes, filling, residual)))
        filling = (channel.predict().y - model).reshape(residual.shape)
    return findings._replace(residual=np.where(holes, filling, residual))


def assembled(findings: Findings, view: View, dense: Part | None, made: float, error: np.ndarray) -> Channel:
    """The findings' paths, this dense part, and the background that both leave.

    `made` is their energy, and `error` that of each cell's error, as `beams_gain` counts it.
    """
    link, scale = findings.link, beams_gain(findings.link)
    if findings.missing is not None and dense is not None:  # pilots and slots that were never heard have no dense part
        error = error + dense.power * scale * np.mean(findings.missing.all(axis=(0, 1, 2)))
    return Channel(
        link=link,
        paths=findings.paths,
        dense=dense,
        background=_background(link, view, findings.residual, dense, error / scale),
        cell_variance=error / scale,
        bs_seen=np.linalg.qr(view.bs.conj()).Q,
        ms_seen=np.linalg.qr(view.ms.conj()).Q,
        expected_error_db=to_db(error.mean() / (made + error.mean())) if made > 0 else 0.0,
        path_covariance=findings.path_covariance,
    )


def _background(
    link: LinkSetup, view: View, residual: np.ndarray, dense: Part | None, variance: np.ndarray
) -> Part | None:
    """The mean over the patterns of what the dense part leaves, as far as it stands above the noise and that error."""
    if view.background is None:
        return None
    count, mean = len(view.patterns), np.zeros((1, link.half_slots), complex)
    mean[0, view.patterns] = view.background.conj() / count
    left = residual if dense is None else residual - dense.received(link, link.ris_patterns)
    symbols = view.symbols * doppler_response(np.asarray(-view.background_hz), link.symbol_times().symbols_s)
    left = along(view.streams, along(symbols, along(mean * math.sqrt(count), left, 2), 0), 1)
    if (found := subspaces.of(left, AXES)) is None:
        return None
    core, bases = found.core * (found.power / (found.power + 1) / math.sqrt(count)), found.bases
    matrices = {"bs": view.bs @ bases[0], "ms": view.ms @ bases[1], "pilots": bases[3], "slots": bases[4]}
    power = energy(along(link.combiner.T @ matrices["ms"], core, 1)) / beams_gain(link)
    if power <= (leak := variance @ np.abs(link.ris_patterns @ mean[0]) ** 2):
        return None
    doppler_hz = np.full(core.shape[4], view.background_hz)
    return Part(core=core * (1 - leak / power), cells=np.ones((1, 1)), **matrices, doppler_hz=doppler_hz, power=power)


def beams_gain(link: LinkSetup) -> float:
    """From the power between one pair of antennas to an energy."""
    return energy(link.precoder @ link.pilot_symbols) * energy(link.combiner) * link.pilots * link.slots


def energy_of(link: LinkSetup, dense: Part) -> float:
    """That of one cell through the beams that were used, summed over the pilots and slots."""
    weighted = dense.core
    within = doppler_response(dense.doppler_hz, link.symbol_times().half_slots_s).T
    for axis, matrix in ((1, link.combiner.T @ dense.ms), (2, dense.cells), (4, dense.slots)):
        gram = matrix.conj().T @ matrix
        weighted = along(gram * (within.conj().T @ within) / len(within) if axis == 4 else gram, weighted, axis)
    return float(np.vdot(dense.core, weighted).real) / link.ris_cells
