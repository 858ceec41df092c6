"""The paper's algorithms written straight from its equations: slow twins of the fast ones."""

import numpy as np

from risflow.model.link_settings import LinkSettings
from risflow.model.signal import simulate
from risflow.simulation.scenario import Scenario

PAPER_METHODS = ("4dstdce", "dlr4dtd", "cp-als-qr")
# Every dimension differs, so that swapped axes show.
SMALL_LINK = {
    **{"bs_antennas": 9, "ms_antennas": 10, "ris_cells": 48, "ris_radius_wavelengths": 3.0, "streams": 3},
    **{"symbols": 5, "half_slots": 6, "slots": 7, "subcarriers": 32, "pilots": 11, "slot_period_s": 125e-6},
}


def noise(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def draw(seed, snr_db=20.0, link=None, **scenario):
    """A link set-up, its paths and one tensor."""
    rng = np.random.default_rng(seed)
    link = LinkSettings(**link or {}).draw(rng)
    paths = Scenario(**scenario).draw(link, rng)
    return link, paths, simulate(link, paths, snr_db, rng)


def cp_tensor(a, b, c, d):
    """With the axes that the decompositions use: slots before pilots."""
    return np.einsum("il,jl,kl,ml->ijmk", a, b, c, d)


def vandermonde_tensor(seed, noise_level):
    d = np.exp(1j * np.outer(np.arange(1, 8), [-1.0, 0.3, 1.7]))
    clean = cp_tensor(noise(seed, 10, 3), noise(seed + 1, 6, 3), noise(seed + 2, 9, 3), d)
    return (clean + noise_level * noise(seed + 3, *clean.shape)).astype(np.complex64)


def slow_smoothed(tensor, window):
    slots, pilots = tensor.shape[2:]
    unfolding = tensor.reshape(-1, slots * pilots).T.astype(complex)
    return np.hstack(
        [np.kron(np.eye(window, slots, start), np.eye(pilots)) @ unfolding for start in range(slots - window + 1)]
    )


def slow_stdce(tensor, rank, window):
    """Algorithm 1; returns the tensor of its factors."""
    slots, pilots = tensor.shape[2:]
    u, s, vh = np.linalg.svd(slow_smoothed(tensor, window), full_matrices=False)
    u, right = u[:, :rank], vh[:rank].T * s[:rank]
    roots, p = np.linalg.eig(np.linalg.pinv(u[:-pilots]) @ u[pilots:])
    fit = 0
    for root, left, e in zip(roots / np.abs(roots), (u @ p).T, (right @ np.linalg.inv(p).T).T, strict=True):
        d = root ** np.arange(1, slots + 1)
        c = d[:window].conj() @ left.reshape(window, pilots) / window
        shifts = root ** np.arange(slots - window + 1)
        a, size, b = np.linalg.svd((shifts.conj() @ e.reshape(len(shifts), -1) / len(shifts)).reshape(tensor.shape[:2]))
        fit = fit + size[0] * np.einsum("i,j,k,m->ijmk", a[:, 0], b[0], c, d)
    return fit


def slow_hooi(tensor, rank, sweeps=10):
    def leading(part, axis):
        return np.linalg.svd(np.moveaxis(part, axis, 0).reshape(part.shape[axis], -1), full_matrices=False)[0][:, :rank]

    def project(axes):
        part = tensor.astype(complex)
        for axis in axes:
            part = np.moveaxis(np.tensordot(bases[axis] @ bases[axis].conj().T, part, (1, axis)), 0, axis)
        return part

    bases = [leading(tensor, axis) for axis in range(4)]
    for _ in range(sweeps):
        for axis in range(4):
            bases[axis] = leading(project(set(range(4)) - {axis}), axis)
    return project(range(4))


def relative_gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
