"""Received strengths in rooms and in a chamber, and what a channel that is learnt from them is worth for steering."""

from typing import NamedTuple

import numpy as np

import risflow as rf
from room_jig import BAND_HZ, CARRIER_HZ, LIGHT_MPS, gaussian, room

LEVEL_DBM = -60
DRAWN = {"plain": {"rays": (0, 0)}, "rician": {}, "rayleigh": {"rays": (20, 20), "rician_db": (-100, -100)}}
_WAVELENGTH_M = LIGHT_MPS / CARRIER_HZ


def db(power):
    return 10 * np.log10(power)


def band_power(patterns, cells, background):
    return np.mean(np.abs(patterns.T @ cells + background) ** 2, axis=1)


def best_bits(cells, background):
    """A sweep over the common phase of the strongest mode, and then rounds of sign(Re(·)) over the band."""
    mode = np.linalg.svd(cells, full_matrices=False).U[:, :1]
    patterns = np.where((mode * np.exp(2j * np.pi * np.arange(32) / 32)).real < 0, -1.0, 1.0)
    for _ in range(8):
        patterns = np.where((cells @ (patterns.T @ cells + background).conj().T).real < 0, -1.0, 1.0)
    return patterns[:, [np.argmax(band_power(patterns, cells, background))]]


def learnt(channel):
    """Its cells (N_R, K), their variances and its background."""
    mean, variance, background = channel.cells()
    return mean[0, 0, :, :, 0], variance[0, 0], background[0, 0, :, 0]


def expected_mw(channel, patterns):
    cells, variance, background = learnt(channel)
    return band_power(patterns, cells, background) + variance @ np.abs(patterns) ** 2


def link_of(patterns, positions, carrier_hz=CARRIER_HZ, pilots=1):
    one = np.ones((1, 1))
    grid = {"pilots": pilots, "subcarriers": pilots, "scs_hz": BAND_HZ / max(pilots, 4), "carrier_hz": carrier_hz}
    matrices = {"precoder": one, "combiner": one, "pilot_symbols": one, "ris_patterns": patterns}
    return rf.LinkSetup(**matrices, **grid, slots=1, physical=1, ris_positions_wavelengths=positions)


class Strengths(NamedTuple):
    link: rf.LinkSetup
    power_dbm: np.ndarray
    cells: np.ndarray  # (cell, frequency), in √mW
    background: np.ndarray
    survey: dict

    def estimated(self, **settings):
        estimator = rf.make_estimator(**settings)
        return estimator.estimate_powers(self.power_dbm, self.link), estimator.last_channel()

    def loss_db(self, pattern):
        best = best_bits(self.cells, self.background)
        return db(np.divide(*band_power(np.hstack([best, pattern]), self.cells, self.background)))

    def score_db(self, channel):
        """The power lost against the best one-bit pattern, and the expected gain less the true one."""
        cells, _, background = learnt(channel)
        pattern = best_bits(cells, background)
        excess = expected_mw(channel, pattern) / band_power(pattern, self.cells, self.background)
        return self.loss_db(pattern), db(excess[0])

    def error_db(self, channel):
        """Of the cells at each pilot, but for its common phase and, if that is nearer, their conjugate."""
        found, powers = learnt(channel)[0], np.sum(np.abs(self.cells) ** 2)
        if found.shape != self.cells.shape:  # one channel for the band, with a gain of its own at each frequency
            found = found * np.linalg.norm(self.cells, axis=0) / np.sqrt(powers / self.cells.shape[1])
        overlap = max(np.abs(np.sum(each * self.cells, axis=0)).sum() for each in (found, found.conj()))
        return db(1 + (np.sum(np.abs(found) ** 2) - 2 * overlap) / powers)


def read(made, seed, reading="band", *, step_db=1.0, snr_db=20, drift_db=0.2):
    """A `Room` as one strength over the "band", at one frequency ("tone"), or at "each" pilot."""
    rng, link, kept = np.random.default_rng([seed, 1]), made.link, slice(1 if reading == "tone" else None)
    cells, background = made.cells[:, kept], made.background[kept]
    y = link.ris_patterns.T @ cells + background
    power = np.abs(y + 10 ** (-snr_db / 20) * gaussian(rng, *y.shape)) ** 2
    power = power if reading == "each" else power.mean(axis=1, keepdims=True)
    drift = drift_db * np.cumsum(rng.standard_normal((len(y), 1)), axis=0) / np.sqrt(len(y))
    power_dbm, scale = db(power) + drift + LEVEL_DBM, 10 ** (LEVEL_DBM / 20)
    power_dbm = np.round(power_dbm / step_db) * step_db if step_db else power_dbm
    link = link_of(link.ris_patterns, link.ris_array.positions, pilots=power.shape[1])
    return Strengths(link, power_dbm, cells * scale, background * scale, made.survey)


def stored(file):
    """A capture of strengths with its truth, whose power of 1 was read as `LEVEL_DBM`."""
    data, scale = dict(np.load(file)), 10 ** (LEVEL_DBM / 20)
    survey = {key: float(data[f"true_{key}"]) for key in ("ris_aoa_rad", "ris_aoa_elevation_rad", "bs_distance_m")}
    link = link_of(data["Xi"], data["ris_positions_wavelengths"], float(data["carrier_hz"]))
    return Strengths(link, data["power_dbm"], data["true_cells"] * scale, data["true_background"] * scale, survey)


def room_of(kind, seed, patterns=128, positions=None, public=None, **options):
    """The kinds in `DRAWN` are drawn; `factory`, `cdl-a` and `cdl-d` take both legs from the tables in `public`."""
    made = room(seed, patterns, positions, **DRAWN.get(kind, {}) | options)
    if kind in DRAWN:
        return made
    rng, cells_m = np.random.default_rng([seed, 2]), made.link.ris_array.positions * _WAVELENGTH_M
    frequencies_hz = CARRIER_HZ * made.link.frequency_ratios(made.link.pilot_subcarriers)

    def leg(file, side):
        table = np.genfromtxt(public / file, delimiter=",", names=True)
        rays = table[table["time_s"] == rng.choice(np.unique(table["time_s"]))]
        gains = rays["gain_re"] + 1j * rays["gain_im"]
        azimuth, elevation = rays[f"{side}_az_rad"], np.pi / 2 - rays[f"{side}_zenith_rad"]
        distance_m, first = rays["delay_s"] * LIGHT_MPS, np.argmax(np.abs(gains))
        extra_m = np.zeros_like(distance_m)
        if kind != "factory":
            azimuth = azimuth - azimuth[first] + rng.uniform(-2.7, -0.45)
            distance_m, extra_m = np.full(len(rays), rng.uniform(3, 8)), distance_m
        towards = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
        lengths_m = np.linalg.norm((distance_m * towards).T[:, None] - cells_m, axis=2) + extra_m[:, None]
        waves = np.exp(-2j * np.pi * lengths_m[..., None] * frequencies_hz / LIGHT_MPS)
        survey = {"ris_aoa_rad": azimuth, "ris_aoa_elevation_rad": elevation, "bs_distance_m": distance_m}
        return np.tensordot(gains, waves, 1), {key: float(value[first]) for key, value in survey.items()}

    files = ("factory/bs_ris.csv", "factory/ris_user.csv") if kind == "factory" else (f"cdl/{kind.upper()}.csv",) * 2
    (into, survey), (out, _) = leg(files[0], "aoa"), leg(files[1], "aod")
    cells = into * out * np.exp(1j * np.radians(10) * rng.standard_normal((len(cells_m), 1)))
    return made._replace(cells=cells / np.linalg.norm(cells) * np.sqrt(cells.shape[1]), survey=survey)


class Chamber(NamedTuple):
    link: rf.LinkSetup
    power_dbm: np.ndarray
    codebook: np.ndarray  # as the beams' labels give it
    all_dbm: np.ndarray  # what each of them gives, without the error of a reading

    def loss_db(self, expected):
        return self.all_dbm.max() - self.all_dbm[np.argmax(expected)]


def chamber(seed, bits, count=128, side=10):
    """Beams in steps of 3° between two horns, 1 to 3 m away. The estimator is given ideal plane waves for them.

    The cells have few states, which are 15° and 1 dB off, a pattern, a coupling of −15 dB to their neighbours and
    errors of their own. An echo and a leak past the RIS lie 15 to 30 dB down, and the floor 20 to 30 dB.
    """
    rng = np.random.default_rng([seed, 3])
    positions, carrier_hz = rf.panel_positions(side, side), rng.choice([5.3e9, 28e9])

    def towards(azimuth, elevation):
        return np.array([np.cos(elevation) * np.sin(azimuth), -np.cos(elevation) * np.cos(azimuth), np.sin(elevation)])

    def horn(azimuth_deg, elevation_deg):
        direction = towards(*np.radians(rng.uniform(-1, 1, 2) * (azimuth_deg, elevation_deg)))
        rays = direction * rng.uniform(1, 3) * carrier_hz / LIGHT_MPS - positions
        lengths = np.linalg.norm(rays, axis=1)
        return np.exp(-2j * np.pi * lengths) * np.sqrt(-rays[:, 1] / lengths) / lengths

    labels = np.meshgrid(np.radians(np.arange(-90, 91, 3)), np.radians(np.arange(-45, 46, 3)))
    codebook = np.exp(-2j * np.pi * positions @ towards(*(each.ravel() for each in labels)))
    levels = 2**bits
    states = np.exp(
        2j * np.pi * np.arange(levels) / levels + [0.115, 1j * np.radians(15)] @ rng.normal(size=(2, levels))
    )
    loaded = states[np.round(np.angle(codebook / codebook[0]) / (2 * np.pi) * levels).astype(int) % levels]
    neighbours = np.isclose(np.linalg.norm(positions[:, None] - positions, axis=2), 0.5)
    loaded = loaded + 10 ** (-15 / 20) / 2 * np.exp(2j * np.pi * rng.random()) * loaded * (neighbours @ loaded)
    out = horn(40, 20)
    out = out + 10 ** (rng.uniform(-30, -15) / 20) * np.abs(out).mean() / np.abs(echo := horn(80, 40)).mean() * echo
    y = (horn(15, 15) * out * (1 + 0.25 * gaussian(rng, len(positions)))) @ loaded
    leak, floor = 10 ** (rng.uniform((-30, -30), (-15, -20)) / 10)
    all_dbm = db(np.abs(y / np.abs(y).max() + np.sqrt(leak)) ** 2 + floor) + LEVEL_DBM
    chosen = rng.choice(len(y), count, replace=False)
    power_dbm = all_dbm[chosen] + 0.5 * rng.standard_normal(count)
    return Chamber(link_of(codebook[:, chosen], positions, carrier_hz), power_dbm, codebook, all_dbm)
