import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from risflow import LinkSettings, make_estimator, simulate
from risflow.estimation.ml.track.following import Follower
from risflow.model.metrics import match_paths
from risflow.simulation.motion import MovingPaths, MovingScenario
from trials import Trial


def tracked(seed, snr_db, subframes, settings=None, new_patterns=False, **scenario):
    """Each subframe's trial and record."""
    rng = np.random.default_rng(seed)
    link = LinkSettings(slot_period_s=125e-6).draw(rng)
    motion, estimator = (
        MovingPaths(link, MovingScenario(**scenario), seed),
        make_estimator(track=True, **settings or {}),
    )
    for subframe in subframes:
        if new_patterns:
            link = replace(link, ris_patterns=np.exp(2j * np.pi * rng.random((256, 8))))
        paths = motion.paths(subframe)
        trial = Trial(link, paths, simulate(link, paths, snr_db, rng), snr_db)
        yield trial, estimator.estimate(trial.y, link, subframe=subframe)


def ids_of(trial, record):
    """From each true path's id to the estimated one."""
    pairs = zip(*match_paths(trial.link, trial.paths, record.to_paths()), strict=True)
    return {int(trial.paths.ids[true]): record.paths[own].id for true, own in pairs}


def test_it_beats_the_bound_of_one_subframe_and_its_error_bars_say_so():
    gains_db, scores, narrowing = [], [], []
    for seed in range(3):
        for trial, record in list(tracked(seed, -10, range(120), turn_rad_per_s=0.2))[50::7]:
            gains_db.append(trial.bound_db() - trial.nmse_db(record))
            for true, own in zip(*match_paths(trial.link, trial.paths, record.to_paths()), strict=True):
                path = record.paths[own]
                narrowing.append(path.std.delay_s / np.sqrt(trial.bound().variances["delay_s"][true]))
                for name in ("ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz"):
                    scores.append((getattr(path, name) - getattr(trial.paths, name)[true]) / getattr(path.std, name))
    assert np.median(gains_db) > 6
    assert np.median(narrowing) < 0.5
    assert np.mean(np.abs(scores) < 1.96) > 0.9


@pytest.mark.parametrize("snr_db", [-10, 20])
@pytest.mark.parametrize("paths", ["auto", 4])
def test_every_path_replaced_at_once(snr_db, paths):
    for seed in range(3):
        run = list(tracked(seed, snr_db, range(16), {"paths": paths}, replace_at=(10,)))
        assert not {path.id for path in run[9][1].paths} & {path.id for path in run[10][1].paths}
        for trial, record in run[10:]:
            assert record.status == "ok"
            assert trial.nmse_db(record) < trial.bound_db() + 10


def test_paths_are_born_and_die_and_the_others_keep_their_ids():
    run = list(tracked(1, 20, range(30), appear_at=(10,), vanish_at=(20,)))
    assert [len(record.paths) for _, record in run] == [4] * 10 + [5] * 10 + [4] * 10
    pairs = {pair for trial, record in run for pair in ids_of(trial, record).items()}
    assert len(pairs) == len({own for _, own in pairs}) == 5


def test_a_gap_is_bridged():
    run = list(tracked(2, 10, [*range(30), 80, 81, 400], turn_rad_per_s=0.2))
    for trial, record in run[30:]:
        assert ids_of(trial, record) == ids_of(*run[0])
        assert trial.nmse_db(record) < trial.bound_db() + 10


def test_numbering_that_starts_again_starts_the_tracks_again():
    run = list(tracked(3, 20, [500, 501, 0, 1]))
    assert all(trial.nmse_db(record) < trial.bound_db() + 10 for trial, record in run)
    assert not set(ids_of(*run[1]).values()) & set(ids_of(*run[2]).values())


def test_tracks_outlive_a_change_of_patterns():
    run = list(tracked(4, 10, range(40), new_patterns=True))
    assert ids_of(*run[-1]) == ids_of(*run[0])
    assert np.median([trial.bound_db() - trial.nmse_db(record) for trial, record in run[25:]]) > 6


def test_the_one_call_between_looks_agrees_with_the_steps_of_a_look(monkeypatch):
    followed, step = [], Follower.step
    monkeypatch.setattr(Follower, "step", lambda *arguments: followed.append(step(*arguments)) or followed[-1])
    quick = [record for _, record in tracked(5, 20, range(40))]
    assert len(followed) > 25
    assert None not in followed
    monkeypatch.setattr(Follower, "step", lambda *arguments: None)
    for record, (_, slow) in zip(quick, tracked(5, 20, range(40)), strict=True):
        assert record.noise_variance == pytest.approx(slow.noise_variance, rel=1e-3)
        assert record.snr_db == pytest.approx(slow.snr_db, abs=0.02)
        for path, twin in zip(record.paths, slow.paths, strict=True):
            assert path.id == twin.id
            for name in ("ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz"):
                assert getattr(path, name) == pytest.approx(getattr(twin, name), abs=0.1 * getattr(twin.std, name))
                assert getattr(path.std, name) == pytest.approx(getattr(twin.std, name), rel=0.01, abs=0)


@pytest.mark.parametrize("factor", [0.8, 1.2, 1e-9, 1e15, 1e-30])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_jump_of_the_level_between_checks_scales_the_gains_and_the_noise(factor):
    trials, steady = zip(*tracked(6, 20, range(4)), strict=True)
    estimator = make_estimator(track=True)
    for n, trial in enumerate(trials):
        record = estimator.estimate(trial.y * np.float32(factor if n >= 2 else 1), trial.link, subframe=n)
    assert record.status == "ok"
    assert record.noise_variance / factor**2 == pytest.approx(steady[-1].noise_variance, rel=1e-3, abs=0)
    np.testing.assert_allclose(record.to_paths().gain / factor, steady[-1].to_paths().gain, rtol=0.02)


WARM_UP_COVERS_ALL = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from risflow import *

def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("risflow.kernels")]
    return {(k, len(v.signatures)) for m in modules for k, v in vars(m).items() if isinstance(v, Dispatcher)}

panel = {"ris_positions_wavelengths": panel_positions(5, 4)}
shapes = {"ris_radius_wavelengths": 3}, panel, {"ris_positions_wavelengths": ring_positions(30, 2) + 1}
for settings in ({}, {"track": True, "max_bs_paths": 2}, {"track": True, "ris_aoa_rad": -2, "max_elevation_rad": 1}):
    estimator = make_estimator(**settings)
    estimator.warm_up()
    before, rng = compiled(), np.random.default_rng(0)
    for n in range(24):
        frame = {"half_slots": 3 + n % 6, "slots": 1 + n % 8, "symbols": 7 - n % 7}
        link = LinkSettings(physical=n % 2, **frame, **shapes[n % 3]).draw(rng)
        paths = Scenario(paths=1 + n % 5, speed_kmh=0, bs_echoes=int(n % 4 == 3)).draw(link, rng)
        for subframe in range(3):
            y = simulate(link, paths, 2 * n - 20, rng)
            y.flags.writeable = bool(n % 2)
            estimator.estimate(y, link, subframe=subframe, missing=rng.random(y.shape) < 0.01 * (n == 9))
    assert compiled() == before, compiled() - before
"""


def test_warm_up_leaves_nothing_to_compile():
    subprocess.run([sys.executable, "-c", WARM_UP_COVERS_ALL], check=True)
