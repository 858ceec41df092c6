"""From what the paths leave to the whole channel:

    residual = dense part + background + noise.

The dense part is Gaussian. Its covariance is that of `spectrum.py` over the patterns, times one over each of the
symbols, the streams, the pilots and the slots. Tensors have these five axes, in the order of `Findings`. Energies are
those of one cell through the beams that were used, summed over the pilots and slots.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors, subspaces
from risflow.estimation.findings import Findings
from risflow.estimation.holes import whole_rows
from risflow.estimation.measurement import holds_still
from risflow.estimation.ml import spectrum, support
from risflow.estimation.parts import AXES, assembled, beams_gain, energy_of, whole_channel
from risflow.estimation.subspaces import ROUNDING, Subspaces, above_noise, energy, unfolded
from risflow.estimation.view import View, noise_is_a_guess, view_of, with_noise_checked
from risflow.estimation.waves import Grid, dopplers_hz, wave_grids
from risflow.model.channel import Channel, Part, along
from risflow.model.signal import doppler_response, pilot_tensor


class _Dense(NamedTuple):
    part: Part
    prior_energy: float
    error: np.ndarray  # the posterior's energy in each cell
    noise_share: float  # of what was taken for noise


def channel_of(findings: Findings) -> Channel:
    """The paths, the posterior means of the dense part and the background, and the error to expect of their sum."""
    moves = _moves(findings := with_noise_checked(findings))
    return whole_channel(findings, partial(_fitted, moves=moves), folds=not moves)


def _moves(findings: Findings) -> bool:
    """Whether the residual may change from pattern to pattern. One that is the same in all slots does not."""
    link, residual = findings.link, findings.residual
    if holds_still(link, findings.settings) or link.half_slots > priors.MOST_MOVING_ROWS:
        return False
    noise = np.trace(findings.noise_covariance).real / link.streams
    if link.slots == 1 or not noise:
        return True
    changes = energy(residual) - energy(residual.reshape(-1, link.slots) @ np.ones(link.slots)) / link.slots
    return above_noise(changes / noise, residual.size * (1 - 1 / link.slots)) > 0 or not findings.noise_is_measured


def _fitted(findings: Findings, moves: bool, noise_share: float = 1.0) -> Channel:
    link, paths, view = findings.link, findings.paths, view_of(findings, moves, noise_share)
    atoms = support.atoms_of(link, paths)
    residual, z, found, weights, told = _with_false_paths_returned(findings, view, atoms)
    own = atoms.by_path(atoms.gram(atoms.sent, atoms.combined, atoms.waves, atoms.pilots, atoms.slots)) / link.ris_cells
    made, dense = np.vdot(weights, own @ weights).real, None
    # A dimension of the noise, as an error of the cells. Each real unknown of a path takes up half of one.
    unit = energy(link.combiner.T @ view.ms) / len(view.streams) / (energy(link.ris_patterns[:, view.patterns]) or 1.0)
    error = np.full(link.ris_cells, unit * support.unknowns(link) / 2 * np.count_nonzero(weights))
    hidden = findings.hidden_error * made
    if found is None:
        left = view.without_background(z)
        error = np.maximum(error, hidden) + unit * above_noise(energy(left), left.size)
    else:
        guess = noise_is_a_guess(findings) or noise_share < 1
        dense, prior_energy, unlearnt, share = _dense(findings, view, atoms, weights, z, found, moves, guess)
        if share < 1 == noise_share and not findings.noise_is_measured:
            return _fitted(findings, moves, share)
        # The paths also take up the dense part, and stay wrong by the share of it that the patterns cannot tell.
        taken = support.unknowns(link) / 2 * np.sum(own.diagonal().real / np.maximum(told, 1), where=weights != 0)
        error += unlearnt + unit * found.lost + max(hidden, taken) * min(unlearnt.mean() / prior_energy, 1.0)
        made += energy_of(link, dense)
    kept = findings._replace(paths=replace(paths, gain=paths.gain * weights), residual=residual)
    return assembled(kept, view, dense, made, error)


def _with_false_paths_returned(
    findings: Findings, view: View, atoms: support.Atoms
) -> tuple[np.ndarray, np.ndarray, Subspaces | None, np.ndarray, np.ndarray]:
    """The residual, also in the view; its subspaces; the factors on the paths' gains; and how far each stands out."""
    link, paths, residual = findings.link, findings.paths, findings.residual
    weights, told = np.ones(len(paths), complex), np.zeros((len(paths),) * 2)
    from_bs = np.linalg.qr(view.symbols @ atoms.sent[:: len(paths)].T).Q if len(paths) else None
    while True:
        left = view.without_background(z := view.of(residual))
        found = subspaces.of(left, AXES, from_bs) if left.size else None
        if found is not None and len(paths):
            told = support.information(link, view, atoms, found)
        if found is None or (kept := support.supported(link, told, weights)) is weights:
            return residual, z, found, weights, told.diagonal().real
        returned = pilot_tensor(link, replace(paths, gain=paths.gain * (weights - kept)))
        if findings.missing is not None:
            returned[whole_rows(findings.missing, link).mask(link)] = 0
        residual, weights = residual + returned.reshape(residual.shape), kept


def _dense(
    findings: Findings,
    view: View,
    atoms: support.Atoms,
    weights: np.ndarray,
    z: np.ndarray,
    found: Subspaces,
    moves: bool,
    learns_noise: bool,
) -> _Dense:
    """The posterior mean, Σ·Ξ*·p_j·C_j⁻¹·z_j, in the subspaces that were found."""
    link, times, patterns = findings.link, findings.link.symbol_times(), findings.link.ris_patterns.T[view.patterns]
    count, bases, power = len(patterns), dict(found.bases), found.power[:, :, 0]
    # A wave can be told from the others in about 2·ln(waves) patterns. With fewer, the spectrum stays flat.
    learns = count >= min(2 * math.log(4 * link.ris_cells), link.ris_cells)
    # Slots share rows where the patterns can mend at least the share that is held out. Else each is a column.
    shared = moves and count * priors.HELD_OUT_EVERY >= link.ris_cells and count * link.slots <= priors.MOST_MOVING_ROWS
    rows_s = np.add.outer(times.half_slots_s[view.patterns], times.slots_s if shared else np.zeros(1))
    doppler_hz = dopplers_hz(link, findings.settings, rows_s.shape[1]) if shared or (moves and learns) else np.zeros(1)
    tones, inside = np.exp(2j * np.pi * rows_s[..., None] * doppler_hz), z
    if shared:
        bases[4], power = np.eye(link.slots), power.sum(axis=3) / link.slots
    for axis, basis in bases.items():
        inside = along(basis.conj().T, inside, axis)
    rows = inside.transpose((2, 4, 0, 1, 3) if shared else (2, 0, 1, 3, 4)).reshape(-1, power.size)
    changing = view.without_background(patterns[None, None, :, :, None])
    power = power / (max(energy(changing), ROUNDING * energy(patterns), ROUNDING**4) / changing.shape[2])

    design, grids = spectrum.Design.of(patterns, tones, view.background), list[Grid]()
    if learns:
        strengths = np.abs(np.tile(weights, len(atoms.into))) * np.linalg.norm(atoms.sent, axis=1)
        own = atoms.waves[np.argsort(-strengths)]
        grids = wave_grids(link, findings.settings, atoms.into, own, design.rough_cells(rows, power.max()))
    design = design.with_waves(grids)
    prior = spectrum.first_prior(design, grids, power)
    if learns or shared:
        prior, fit = spectrum.learnt(design, prior, rows, noise=learns_noise)
    else:
        fit = spectrum.posterior(design, prior, rows, count)

    core = (fit.vectors @ fit.solved * prior.power.ravel()).reshape(count, tones.shape[1], -1)
    core = core.mT @ (tones.conj() * prior.doppler)
    slots = doppler_response(doppler_hz, times.slots_s).T if shared else bases[4].repeat(len(doppler_hz), axis=1)
    core = np.moveaxis(core.reshape(count, *power.shape[:3], -1), 0, 2)
    cells, ms = spectrum.cell_covariance(design, prior, grids), view.ms @ bases[1]
    gains = np.sum(np.abs(link.combiner.T @ ms) ** 2, axis=0).reshape(-1, *[1] * (power.ndim - 2))
    energies = (prior.power * gains).ravel() * tones.shape[1]
    whole = energies.sum() * (prior.floor + prior.spectrum.sum())
    error = np.maximum(whole - spectrum.explained(design, fit, cells, energies * prior.power.ravel()), ROUNDING * whole)
    matrices = {"bs": view.bs @ bases[0], "ms": ms, "cells": cells, "pilots": bases[3], "slots": slots}
    part = Part(
        core=core, **matrices, doppler_hz=np.resize(doppler_hz, slots.shape[1]), power=float(whole / beams_gain(link))
    )
    if findings.noise_is_measured or shared or not (spare := (z.size - inside.size) // count):
        return _Dense(part, whole, error, 1.0)
    for axis, basis in bases.items():
        inside = along(basis, inside, axis)
    return _Dense(part, whole, error, subspaces.noise_in(fit.vectors, fit.values, unfolded(z - inside, 2), spare))
