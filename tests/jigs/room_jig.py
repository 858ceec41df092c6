"""Rooms from distances alone: each cell's channel is the product of two sums over rays, as an analyser would see it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

import risflow as rf
from risflow.estimation.findings import Findings
from risflow.estimation.holes import five_axes
from risflow.estimator import EstimatorBlock

LIGHT_MPS, CARRIER_HZ, BAND_HZ = 299_792_458.0, 5.5e9, 40e6


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def error_db(found, true, against=None):
    return 10 * np.log10(np.sum(np.abs(found - true) ** 2) / np.sum(np.abs(true if against is None else against) ** 2))


class Room(NamedTuple):
    link: rf.LinkSetup
    y: np.ndarray
    cells: np.ndarray  # (cell, pilot); random patterns make a power of 1 of it
    background: np.ndarray
    survey: dict

    def received(self, patterns):
        return (patterns.T @ self.cells + self.background)[None, :, :, None]

    def score_db(self, channel):
        """The true and the expected error for new patterns."""
        patterns = np.random.default_rng(1).choice([-1.0, 1.0], (len(self.cells), 300))
        y, expected_db = channel.predict(patterns)
        return error_db(y, self.received(patterns), patterns.T @ self.cells), expected_db

    def save(self, path, patterns=slice(None), **changes):
        link = self.link
        grid = {key: getattr(link, key) for key in ("physical", "carrier_hz", "scs_hz", "subcarriers")}
        keys = {"Y": self.y[:, patterns], "Xi": link.ris_patterns[:, patterns], "F": [[1]], "W": [[1]], "X": [[1]]}
        np.savez(path, **keys | grid | {"ris_positions_wavelengths": link.ris_array.positions} | changes)
        return str(path)


def room(seed, patterns, positions=None, *, rays=(6, 12), rician_db=(6, 3), snr_db=20, pilots=32, cell_error_deg=10):
    """One antenna at each end, 3 to 8 m from a one-bit RIS, and a background as strong as the signal."""
    rng = np.random.default_rng(seed)
    positions = rf.panel_positions(16, 16) if positions is None else positions
    cells_m, is_level = positions * LIGHT_MPS / CARRIER_HZ, not positions[:, 2].any()
    frequencies_hz = CARRIER_HZ + (np.arange(1, pilots + 1) - pilots / 2) * BAND_HZ / max(pilots, 4)

    def leg(count, k_db):
        azimuth, elevation = rng.uniform(-2.7, -0.45, count + 1), rng.uniform(-0.6, 0.6, count + 1) * (not is_level)
        distance_m = np.append(rng.uniform(3, 8), rng.uniform(3, 15, count))
        towards = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
        lengths_m = np.linalg.norm((distance_m * towards).T[:, None] - cells_m, axis=2)
        lengths_m[1:] += rng.exponential(12, (count, 1))
        gains = np.append(10 ** (k_db / 20), gaussian(rng, count) / np.sqrt(max(count, 1)))
        waves = np.exp(-2j * np.pi * lengths_m[..., None] * frequencies_hz / LIGHT_MPS)
        survey = {"ris_aoa_rad": azimuth[0], "ris_aoa_elevation_rad": elevation[0], "bs_distance_m": distance_m[0]}
        return np.tensordot(gains, waves, 1), {key: float(value) for key, value in survey.items()}

    (into, survey), (out, _) = leg(rays[0], rician_db[0]), leg(rays[1], rician_db[1])
    cells = into * out * np.exp(1j * np.radians(cell_error_deg) * rng.standard_normal((len(positions), 1)))
    cells /= np.linalg.norm(cells) / np.sqrt(pilots)
    background = np.exp(-2j * np.pi * np.outer(frequencies_hz, rng.uniform(10e-9, 150e-9, 4))) @ gaussian(rng, 4) / 2
    one, bits = np.ones((1, 1)), rng.choice([-1.0, 1.0], (len(positions), patterns))
    grid = {"pilots": pilots, "subcarriers": pilots, "scs_hz": BAND_HZ / max(pilots, 4), "carrier_hz": CARRIER_HZ}
    matrices = {"precoder": one, "combiner": one, "pilot_symbols": one, "ris_patterns": bits}
    link = rf.LinkSetup(**matrices, **grid, slots=1, physical=1, ris_positions_wavelengths=positions)
    made = Room(link, one, cells, background, survey)
    return made._replace(y=made.received(bits) + 10 ** (-snr_db / 20) * gaussian(rng, 1, patterns, pilots, 1))


def rician(seed, rician_db=10, speed_kmh=80, **dimensions):
    """A line of sight and 59 weak paths, by default between 4 by 4 antennas over a panel of 4 by 4."""
    rng = np.random.default_rng(seed)
    small = {"bs_antennas": 4, "ms_antennas": 4, "ris_positions_wavelengths": rf.panel_positions(4, 4)}
    link = rf.LinkSettings(**small | {"half_slots": 32, "pilots": 16, "slots": 4} | dimensions).draw(rng)
    paths = rf.Scenario(paths=60, speed_kmh=speed_kmh).draw(link, rng)
    gain = np.append(10 ** (rician_db / 20), paths.gain[1:] / np.linalg.norm(paths.gain[1:]))
    return link, replace(paths, gain=gain), rng


def findings(link, y, paths=None, noise_covariance=None, missing=None, **settings):
    """As an estimator would hand them over that had found these paths, by default none."""
    paths = rf.Estimate(status="no_signal").to_paths() if paths is None else paths
    shape, model = five_axes(link), rf.pilot_tensor(link, paths)
    residual = (y - model if missing is None else np.where(missing, 0, y - model)).reshape(shape)
    left = np.mean(np.abs(residual) ** 2) * np.eye(link.streams)
    noise = (left, False) if noise_covariance is None else (noise_covariance, True)
    tensors = model.reshape(shape), residual, None if missing is None else missing.reshape(shape)
    return Findings(link, rf.EstimatorSettings(**settings), paths, *tensors, *noise, 0.0, None)


def noise_covariance(link, paths, snr_db):
    return rf.noise_variance_at(link, paths, snr_db) * link.combiner.T @ link.combiner.conj()


class DyingEstimator(EstimatorBlock):
    """Dies once, between the record and the channel of subframe 3."""

    def emit(self, message, port=None):
        if port == "channel" and message.subframe == 3 and not (mark := Path(self.params.options["mark"])).exists():
            mark.touch()
            os._exit(1)
        super().emit(message, port)


class ChannelKeeper(rf.Block):
    inputs: ClassVar = {"in": rf.Port(rf.Channel)}

    def start(self):
        self.kept = {"subframes": [], "errors_db": []}

    def work(self, channel):
        self.kept["subframes"].append(channel.subframe)
        self.kept["errors_db"].append(channel.predict().expected_error_db)

    def metrics(self):
        return self.kept
