"""What a study tells its benchmarks, and no estimator of a real link could know."""

import functools
from dataclasses import replace

import numpy as np

from risflow.estimation.subspaces import ROUNDING
from risflow.model.link import Effects, LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.paths import Paths
from risflow.model.signal import cascades, delay_response, doppler_response, path_tensors, whitener
from risflow.simulation.scenario import Scenario

# A covariance of n samples is off by 1/√n. The draws count, since the rays of one may all lie together.
_DRAWS, _RAYS_A_LEG = 1024, 4


def genie_paths(link: LinkSetup, truth: Paths, y: np.ndarray, noise_variance: float, effects: Effects) -> Paths:
    """The true paths, with the gains of the leg to the vehicle fitted by least squares.

    The noise over the rays' mean power is added to the normal equations, for rays that cannot be parted.
    """
    white, rows = whitener(link), (link.symbols, link.streams, -1)
    unit = path_tensors(link, replace(truth, gain=np.ones(len(truth))), effects)
    unit = (white @ unit.reshape(link.pilots, len(truth), *rows)).reshape(link.pilots, len(truth), -1)
    samples = (white @ y.reshape(rows)).reshape(-1, link.pilots, link.slots).swapaxes(0, 1)
    turns = doppler_response(truth.doppler_hz, link.symbol_times().slots_s)
    gram = sum(each.conj() @ each.T for each in unit) * (turns.conj() @ turns.T)
    ridge = max(noise_variance / np.mean(np.abs(truth.gain) ** 2), ROUNDING**2 * gram.diagonal().real.mean())
    heard = np.sum(unit.conj() @ samples * turns.conj(), axis=(0, 2))
    return replace(truth, gain=np.linalg.solve(gram + ridge * np.eye(len(truth)), heard))


@functools.lru_cache(maxsize=8)
def scenario_covariances(settings: LinkSettings, scenario: Scenario) -> tuple[np.ndarray, ...]:
    """Over the BS's antennas, the vehicle's, the cells, the pilots and the slots, from draws that no trial has."""
    link = settings.draw(rng := np.random.default_rng(0))
    ratio, sums = link.frequency_ratios(link.pilot_subcarriers).mean(), [np.zeros(())] * 5
    for _ in range(_DRAWS):
        rays = cascades(link, _some_rays(scenario.draw(link, rng), rng))
        responses = (
            *rays.responses(link, ratio),
            delay_response(link, rays.delay_s, link.pilot_subcarriers).T,
            doppler_response(rays.doppler_hz, link.symbol_times().slots_s),
        )
        sums = [total + each.T @ each.conj() for total, each in zip(sums, responses, strict=True)]
    return tuple(total / total.trace().real for total in sums)


def _some_rays(paths: Paths, rng: np.random.Generator) -> Paths:
    """Of each leg, picked by their power."""

    def picked(gains: np.ndarray) -> np.ndarray:
        return rng.choice(len(gains), _RAYS_A_LEG, p=np.abs(gains) ** 2 / np.sum(np.abs(gains) ** 2))

    bs, index = paths.bs_paths, picked(paths.bs_paths.gain)
    return paths.take(picked(paths.gain)).with_bs_paths(
        replace(bs, **{key: value[index] for key, value in vars(bs).items()})
    )
