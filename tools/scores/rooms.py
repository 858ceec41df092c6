"""Channels that are more than a few paths: a laboratory's rooms, and Rician links."""

import argparse
import runpy
from dataclasses import replace
from functools import reduce

import numpy as np
from common import Rows

import risflow as rf
from risflow.model.channel import along
from risflow.model.metrics import to_db
from risflow.model.paths import PATH_FIELDS
from risflow.model.signal import cascades, delay_response, doppler_response, phasors, whitener
from scores.trials import median_db

KINDS = "plain", "rician", "factory", "cdl-a", "cdl-d", "rayleigh"
SNRS_DB = -10, 0, 10, 20, 30
_NEW_PATTERNS = 400
_SMALL = {"bs_antennas": 4, "ms_antennas": 4, "half_slots": 32, "pilots": 16, "slots": 4}
_PRIOR_DRAWS = 8


def _error_db(found: np.ndarray, true: np.ndarray, against: np.ndarray) -> float:
    return to_db(float(np.sum(np.abs(found - true) ** 2) / np.sum(np.abs(against) ** 2)))


def rooms(options: argparse.Namespace) -> Rows:
    sketch = runpy.run_path(str(options.data / "sketches/spectrum.py"))
    yield (
        "Room",
        "Patterns",
        "LMMSE",
        "Sketch",
        "risflow, surveyed",
        "It expects",
        "risflow, told nothing",
        "It expects",
    )
    for kind in KINDS:
        whole, data = rf.read_link(file := options.data / f"rooms/{kind}.npz"), dict(np.load(file))
        survey = {key: float(data[f"true_{key}"]) for key in ("ris_aoa_rad", "ris_aoa_elevation_rad", "bs_distance_m")}
        azimuth_rad, elevation_rad, distance_m = survey.values()
        into = np.exp(2j * np.pi * whole.ris_array.leads(azimuth_rad, elevation_rad, 1 / distance_m).value)
        waves = sketch["plane_waves"](whole.ris_array.positions, 32) * into[:, None]
        new = np.random.default_rng(0).choice([-1.0, 1.0], (whole.ris_cells, _NEW_PATTERNS))
        true = (made := new.T @ data["true_cells"]) + data["true_background"]
        for count in (64, 128, 256, 512):
            y, patterns, scores = data["Y"][:, :count], data["Xi"][:, :count], []
            for rounds in (0, 4):
                cells, background, _ = sketch["learn"](
                    y[0, ..., 0], patterns, data["true_noise_variance"], waves, rounds
                )
                scores.append(_error_db(new.T @ cells + background, true, made))
            for settings in (survey, {}):
                found = rf.estimate_channel((y, replace(whole, ris_patterns=patterns)), **settings).predict(new)
                scores += [_error_db(found.y[0, ..., 0], true, made), found.expected_error_db]
            yield f"`{kind}`", count, *(median_db([each]) for each in scores)


def _lmmse(
    y: np.ndarray, link: rf.LinkSetup, new: rf.LinkSetup, prior: rf.Paths, snr_db: float, flat: bool
) -> np.ndarray:
    """What `new` receives. The covariance along each axis is that of the many paths of `prior`; the SNR is known.

    With `flat`, the paths' waves at the RIS give way to independent cells.
    """
    rays, times, white = cascades(link, prior), link.symbol_times(), whitener(link)
    ratio = link.frequency_ratios(link.pilot_subcarriers).mean()
    sent = phasors(link.bs_array, rays.at_bs.value, ratio) @ link.precoder @ link.pilot_symbols
    tones = doppler_response(rays.doppler_hz, np.add.outer(times.half_slots_s, times.slots_s))
    waves = phasors(link.ris_array, rays.ris_leads, ratio)
    if flat:
        waves, tones = np.tile(np.eye(link.ris_cells), (len(tones), 1)), tones.repeat(link.ris_cells, axis=0)
    used, wanted = (((waves @ each.ris_patterns)[..., None] * tones).reshape(len(waves), -1) for each in (link, new))
    factors = [
        sent * doppler_response(rays.doppler_hz, times.symbols_s),
        phasors(link.ms_array, rays.at_vehicle.value, ratio) @ link.combiner @ white.T,
        used,
        delay_response(link, rays.delay_s, link.pilot_subcarriers).T,
    ]
    shape = link.symbols, link.streams, link.half_slots, link.pilots, link.slots
    z = along(white, y.reshape(shape), 1).swapaxes(3, 4).reshape(*shape[:2], -1, link.pilots)
    values, vectors = zip(*(np.linalg.eigh(each.T @ each.conj()) for each in factors), strict=True)
    power = reduce(np.multiply.outer, [np.maximum(each, 0) for each in values])
    noise = np.mean(np.abs(y) ** 2) / (1 + 10 ** (snr_db / 10)) * link.streams / np.sum(np.abs(link.combiner) ** 2)
    scale = max(np.mean(np.abs(z) ** 2) / noise - 1, 1e-9) / power.mean()
    for axis, each in enumerate(vectors):
        z = along(each.conj().T, z, axis)
    z = z * scale / (scale * power + 1)
    for axis, (factor, each) in enumerate(zip(factors, vectors, strict=True)):
        z = along((wanted if factor is used else factor).T @ factor.conj() @ each, z, axis)
    z = z.reshape(*shape[:3], link.slots, link.pilots).swapaxes(3, 4)
    return along(np.linalg.pinv(white), z, 1).reshape(y.shape)


def rician_trial(seed: int, k_db: float, speed_kmh: float, snr_db: float, **dimensions: object) -> list[float]:
    """The errors for new patterns of the paths, of LMMSE and of the channel; and the one that the channel expects."""
    settings = rf.LinkSettings(**_SMALL | {"ris_positions_wavelengths": rf.panel_positions(4, 4)} | dimensions)
    link, scenario = settings.draw(rng := np.random.default_rng(seed)), rf.Scenario(paths=60, speed_kmh=speed_kmh)
    paths = scenario.draw(link, rng)
    paths = replace(paths, gain=np.append(10 ** (k_db / 20), paths.gain[1:] / np.linalg.norm(paths.gain[1:])))
    new = replace(link, ris_patterns=settings.draw(rng).ris_patterns)
    others = [scenario.draw(link, rng) for _ in range(_PRIOR_DRAWS)]
    names = *PATH_FIELDS, "ids"
    prior = replace(paths, **{name: np.concatenate([getattr(each, name) for each in others]) for name in names})
    y, true = rf.simulate(link, paths, snr_db, rng), rf.pilot_tensor(new, paths)
    estimator = rf.make_estimator(**({"doppler_range_hz": (-2500, 2500)} if link.physical else {}))
    record = estimator.estimate(y, link)
    found = estimator.last_channel().predict(new.ris_patterns)
    linear = [_lmmse(y, link, new, prior, snr_db, flat) for flat in (True, False)]
    guesses = rf.pilot_tensor(new, record.to_paths()), *linear, found.y
    return [*(_error_db(each, true, true) for each in guesses), found.expected_error_db]


def rician(options: argparse.Namespace) -> Rows:
    yield "Model", "K (dB)", "Speed (km/h)", "Estimate", *(f"{snr_db} dB".replace("-", "−") for snr_db in SNRS_DB)
    for physical, k_db, speed_kmh in ((0, 10, 0), (0, 10, 80), (0, 0, 80), (1, 10, 0), (1, 10, 80)):
        seeds = range(max(options.trials // 25, 1))
        scores = np.array(
            [[rician_trial(s, k_db, speed_kmh, snr, physical=physical) for snr in SNRS_DB] for s in seeds]
        )
        for index, name in enumerate(
            ("Paths alone", "LMMSE", "LMMSE, told the angles' ranges", "Channel", "It expects")
        ):
            case = (("paper's", "physical")[physical], k_db, speed_kmh) if index == 0 else ("", "", "")
            yield *case, name, *map(median_db, scores[..., index].T)
