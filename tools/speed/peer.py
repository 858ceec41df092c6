"""The fair peer: TensorLy's `parafac` on the tensor after its projection over the symbols."""

import time
from dataclasses import replace

import numpy as np
from tensorly.decomposition import parafac

import risflow as rf
from risflow.estimation.paper.factorising import FactorEstimator
from risflow.model.signal import Factors, whitener

_STEPS = {"ms_aoa_rad": 1e-6, "ris_aod_rad": 1e-6, "ris_curvature_per_m": 1e-5, "delay_s": 1e-13, "doppler_hz": 1e-2}
_BS_STEP_RAD = 1e-6
_POLISH_ROUNDS = 10


def projected(tensor: np.ndarray, link: rf.LinkSetup) -> tuple[np.ndarray, np.ndarray]:
    """The strongest vector over the symbols, and the tensor along it."""
    by_symbol = tensor.reshape(link.symbols, -1).astype(complex)
    sent = np.linalg.eigh(by_symbol @ by_symbol.conj().T)[1][:, -1]
    return sent, (sent.conj() @ by_symbol).reshape(-1, *tensor.shape[1:]).swapaxes(2, 3).copy()


class Peer(FactorEstimator):
    """50 sweeps from a random start. risflow's extraction makes paths of the factors, so that they can be scored."""

    vandermonde = False
    sweeps, tolerance = 50, 0.0
    parafac_s = 0.0

    def decompose(self, tensor: np.ndarray, link: rf.LinkSetup) -> tuple[Factors, np.ndarray]:
        (sent, reduced), started = projected(tensor, link), time.perf_counter()
        a, b, c, d = parafac(reduced, self.settings.paths, self.sweeps, "random", tol=self.tolerance, random_state=0)[1]
        self.parafac_s = time.perf_counter() - started
        return (np.kron(sent[:, None], a), b, c, d), tensor


class PolishedPeer(Peer):
    """Sweeps until they gain nothing, and then Gauss-Newton on the whole tensor in NumPy."""

    sweeps, tolerance = 1000, 1e-8

    def fit(self, y: np.ndarray, link: rf.LinkSetup) -> rf.Paths:
        white = whitener(link)

        def response(paths: rf.Paths) -> np.ndarray:
            return (white @ rf.pilot_tensor(link, paths).reshape(link.symbols, link.streams, -1)).ravel()

        def moved(paths: rf.Paths, name: str, change: object) -> rf.Paths:
            return replace(paths, **{name: getattr(paths, name) + change})

        paths, data = super().fit(y, link), (white @ y.reshape(link.symbols, link.streams, -1)).ravel()
        for _ in range(_POLISH_ROUNDS):
            alone = [paths.take([n]) for n in range(len(paths))]
            model = sum(parts := [response(path) for path in alone])
            slopes = [
                response(moved(path, name, step)) - part
                for name, step in _STEPS.items()
                for path, part in zip(alone, parts, strict=True)
            ]
            slopes += [
                *parts,
                *(1j * part for part in parts),
                response(moved(paths, "bs_aod_rad", _BS_STEP_RAD)) - model,
            ]
            jacobian, residual = np.array(slopes).view(float), (data - model).view(float)
            size = np.linalg.norm(jacobian, axis=1)
            descent = jacobian @ residual
            move = np.linalg.lstsq(jacobian @ jacobian.T / np.outer(size, size), descent / size)[0] / size
            *by_name, real, imag = move[:-1].reshape(-1, len(paths))
            trial = moved(moved(paths, "gain", paths.gain * (real + 1j * imag)), "bs_aod_rad", move[-1] * _BS_STEP_RAD)
            for (name, step), change in zip(_STEPS.items(), by_name, strict=True):
                trial = moved(trial, name, step * change)
            if np.linalg.norm(data - response(trial)) > np.linalg.norm(residual):
                break
            paths = trial
            if move @ descent < np.mean(residual**2):  # less than one value's noise
                break
        return paths
