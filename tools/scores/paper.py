"""`ml` in the paper's model."""

import argparse

import numpy as np
from common import Rows

import risflow as rf
from risflow.model.signal import noise_tensor, pilot_tensor, whitener
from risflow.simulation.motion import MovingPaths, MovingScenario
from scores.trials import GROSS_DB, Case, Trial, cold, count_of, median_db, share, streamed

DETECTABLE = 50  # a path's whitened energy, in noise variances


def bound(options: argparse.Namespace) -> Rows:
    yield "SNR (dB)", "km/h", "Bound (dB)", "`ml` (dB)", "Gross failures", "±1.96 σ covers"
    for snr_db, speed_kmh in ((-15, 80), (-10, 80), (0, 80), (20, 80), (40, 80), (20, 0)):
        trials = list(cold(options.trials, snr_db, Case(scenario={"speed_kmh": speed_kmh})))
        found, bounds = np.array([(t.nmse_db(), t.bound_db()) for t in trials]).T
        covered = share(inside for t in trials for inside in t.covered())
        yield (
            str(snr_db).replace("-", "−"),
            speed_kmh,
            median_db(bounds),
            median_db(found),
            count_of(found > bounds + GROSS_DB),
            covered,
        )


def weakest_energy(trial: Trial) -> float:
    link = trial.link
    alone = (pilot_tensor(link, trial.paths.take([n])) for n in range(len(trial.paths)))
    white = (whitener(link) @ tensor.reshape(link.symbols, link.streams, -1) for tensor in alone)
    return float(min(map(np.linalg.norm, white)) ** 2 / trial.noise_variance)


def count(options: argparse.Namespace) -> Rows:
    yield "Paths", "Right count at 10 dB"
    estimator, rng, right = rf.make_estimator(), np.random.default_rng(0), 0
    for _ in range(options.trials):
        link = rf.LinkSettings().draw(rng)
        right += not estimator.estimate(noise_tensor(link, 1.0, rng), link).paths
    yield "0 (noise alone)", f"{right} of {options.trials}"
    for paths in range(1, 7):
        trials = cold(options.trials, 10, Case(scenario={"paths": paths}))
        counts = [len(t.record.paths) for t in trials if weakest_energy(t) > DETECTABLE]
        yield paths, f"{counts.count(paths)} of {len(counts)}"


def tracking(options: argparse.Namespace) -> Rows:
    yield "Case", "SNR (dB)", "Bound of one subframe (dB)", "Tracked (dB)", "±1.96 σ covers", "`ok` but grossly wrong"
    turning, replaced = MovingScenario(turn_rad_per_s=0.2), MovingScenario(replace_at=(10,))
    for case, scenario, length, scored in (
        ("Angles turning at 0.2 rad/s, subframes 50 to 100", turning, 101, slice(50, None, 25)),
        ("The subframe in which every path is replaced", replaced, 11, slice(10, None)),
    ):
        for snr_db in (-10, 20):
            trials: list[Trial] = []
            for seed in range(options.trials // 5):
                stream = streamed(
                    seed, lambda link, s=seed, m=scenario: MovingPaths(link, m, s), snr_db, range(length), Case()
                )
                trials += stream[scored]
            found, bounds = np.array([(t.nmse_db(), t.bound_db()) for t in trials]).T
            wrong = count_of((found > bounds + GROSS_DB) & [t.record.status == "ok" for t in trials])
            covered = share(inside for t in trials for inside in t.covered())
            yield case, str(snr_db).replace("-", "−"), median_db(bounds), median_db(found), covered, wrong
