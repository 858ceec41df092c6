"""`dlr4dtd` and `4dstdce` with `track = true`, beside the same methods from cold."""

from dataclasses import replace

import numpy as np
import pytest

from paper_jig import SMALL_LINK, noise
from risflow import LinkSettings, cascade_nmse, make_estimator, simulate
from risflow.errors import hushed
from risflow.estimation.paper import peaks, ring_search
from risflow.estimation.priors import CHECK_EVERY, SEARCH_EVERY
from risflow.model.metrics import to_db
from risflow.simulation.motion import MovingPaths, MovingScenario

each_method = pytest.mark.parametrize("method", ["4dstdce", "dlr4dtd"])
SURVEY = {"ris_aoa_rad": -2.2}


def stream(count, snr_db=20.0, seed=4, link=SMALL_LINK, **scenario):
    """Subframes as (y, link, paths). Under this seed the Dopplers lie apart, as both methods need."""
    rng = np.random.default_rng(seed)
    link = LinkSettings(**link).draw(rng)
    motion = MovingPaths(link, MovingScenario(**{"paths": 3, "ris_aoa_range_rad": (-2.2, -2.2)} | scenario), seed)
    return [(simulate(link, paths, snr_db, rng), link, paths) for paths in map(motion.paths, range(count))]


def run(estimator, subframes):
    with hushed():
        return [estimator.estimate(y, link, subframe=number) for number, (y, link, _) in enumerate(subframes)]


def errors(records, subframes):
    pairs = zip(records, subframes, strict=True)
    return np.array([cascade_nmse(link, paths, each.to_paths(), pilot_band=True) for each, (_, link, paths) in pairs])


def ids(record):
    return {path.id for path in record.paths}


def unnamed(record):
    return sorted((path.delay_s, path.doppler_hz, path.ris_aod_rad, path.gain) for path in record.paths)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **named: calls.append(1) or function(*arguments, **named))
    return calls


@each_method
@pytest.mark.parametrize(
    ("snr_db", "world", "settings"),
    [
        (5, {}, {"paths": 3}),
        (20, {"link": {}, "paths": 4, "seed": 2}, {"paths": 4}),
        (30, {}, SURVEY),
        (40, {"turn_rad_per_s": 3.0}, {"paths": 3}),
        (20, {"link": SMALL_LINK | {"physical": 1}}, {"paths": 3, **SURVEY}),
        (20, {"link": SMALL_LINK | {"physical": 1}}, {}),
    ],
    ids=str,
)
def test_tracked_is_within_half_a_db_of_untracked_and_keeps_its_ids(method, snr_db, world, settings, monkeypatch):
    subframes, tracker = stream(CHECK_EVERY + 2, snr_db, **world), make_estimator(method, track=True, **settings)
    cold_starts = counted(monkeypatch, tracker, "decompose")
    tracked, untracked = run(tracker, subframes), run(make_estimator(method, **settings), subframes)
    assert to_db(errors(tracked, subframes).mean() / errors(untracked, subframes).mean()) < 0.5
    assert len(cold_starts) <= 2
    assert all(each.status == "ok" and ids(each) == ids(tracked[0]) for each in tracked)
    # Four standard deviations, for the small link measures its noise on few samples.
    assert [each.snr_db for each in tracked] == pytest.approx([each.snr_db for each in untracked], abs=0.7)
    assert min(each.expected_error_db for each in tracked) > min(each.expected_error_db for each in untracked) - 1
    assert [each.noise_variance for each in tracked] == pytest.approx([each.noise_variance for each in untracked], 0.16)


@each_method
def test_a_steady_stream_takes_one_iteration_no_grid_and_few_verdicts(method, monkeypatch):
    subframes, tracker = stream(SEARCH_EVERY + 1, 30.0), make_estimator(method, paths=3, track=True)
    run(tracker, subframes[:1])
    cold_starts, verdicts = (counted(monkeypatch, tracker, name) for name in ("decompose", "_weighed"))
    grids, planes = counted(monkeypatch, peaks, "climb"), counted(monkeypatch, ring_search, "climb")
    for number, (y, link, _) in enumerate(subframes[1:-1], 1):
        tracker.estimate(y, link, subframe=number)
        assert method == "4dstdce" or len(tracker.objective_history) == 1
    assert not cold_starts + planes
    assert len(verdicts) == (SEARCH_EVERY - 1) // CHECK_EVERY
    assert len(grids) <= SEARCH_EVERY  # three streams are too few to be sure of the angle at the vehicle
    tracker.estimate(*subframes[-1][:2], subframe=SEARCH_EVERY)
    assert len(cold_starts) == 1


@each_method
@pytest.mark.parametrize(("event", "kept", "count"), [("appear_at", 3, 4), ("vanish_at", 2, 2), ("replace_at", 0, 3)])
def test_a_birth_a_death_or_a_jump_is_followed_at_once(method, event, kept, count):
    subframes = stream(7, 30.0, **{event: (4,)})
    tracked, untracked = (run(make_estimator(method, track=track), subframes) for track in (True, False))
    assert unnamed(tracked[4]) == unnamed(untracked[4])
    assert (len(ids(tracked[3]) & ids(tracked[4])), len(ids(tracked[4]))) == (kept, count)
    assert ids(tracked[6]) == ids(tracked[4])
    assert errors(tracked, subframes).max() < 1e-4


@each_method
@pytest.mark.parametrize("change", ["birth", "noise", "limit"])
def test_a_held_verdict_does_not_outlive_its_fit(method, change):
    subframes = stream(5, appear_at=(4,) * (change == "birth"))
    tracker, (y, link, paths) = make_estimator(method, paths=3, track=True), subframes[4]
    assert run(tracker, subframes[:4])[-1].status == "ok"
    if change == "limit":
        tracker._retune(max_error_db=-80.0)
    y = simulate(link, paths, -20.0, np.random.default_rng(0)) if change == "noise" else y
    with hushed():
        assert tracker.estimate(y, link, subframe=4).status != "ok"


@each_method
@pytest.mark.parametrize(
    "mishap", ["silence", "nan", "loud", "missing", "patterns", "dimensions", "time back", "time on"]
)
def test_a_mishap_is_answered_as_from_cold_and_the_track_resumes(method, mishap, monkeypatch):
    subframes, tracker = stream(6), make_estimator(method, paths=3, track=True)
    before, (y, link, paths) = run(tracker, subframes[:3])[-1], subframes[3]
    other = replace(link, ris_patterns=link.ris_patterns[::-1])
    y, link = {
        "silence": (0 * y, link),
        "nan": (np.where(np.arange(link.slots) == 2, np.nan, y), link),
        "loud": (y.astype(complex) * 1e60, link),
        "patterns": (simulate(other, paths, 20.0, np.random.default_rng(0)), other),
        "dimensions": stream(1, link=SMALL_LINK | {"pilots": 9})[0][:2],
    }.get(mishap, (y, link))
    given = {"subframe": {"time back": 1, "time on": 5000}.get(mishap, 3)}
    given["missing"] = np.arange(link.slots) == 0 if mishap == "missing" else None
    found, expected = (each.estimate(y, link, **given) for each in (tracker, make_estimator(method, paths=3)))
    assert (found.status, unnamed(found)) == (expected.status, unnamed(expected))

    after = [tracker.estimate(*subframes[4][:2], subframe=4)]
    cold_starts = counted(monkeypatch, tracker, "decompose")
    after.append(tracker.estimate(*subframes[5][:2], subframe=5))
    assert not cold_starts
    assert errors(after, subframes[4:]).max() < 1e-3
    assert ids(after[1]) == ids(before) or mishap in ("dimensions", "time back", "time on")


def test_the_sparse_term_still_takes_impulses():
    subframes = stream(8)
    for seed, (y, _, _) in enumerate(subframes):
        y += (np.random.default_rng(seed).random(y.shape) < 0.002) * noise(seed, *y.shape) * 10 * y.std()
    plain, cold, warm = (
        np.median(errors(run(make_estimator(method, paths=3, track=track), subframes), subframes))
        for method, track in (("4dstdce", False), ("dlr4dtd", False), ("dlr4dtd", True))
    )
    assert to_db(warm) < min(to_db(cold) + 0.5, to_db(plain) - 5)


@each_method
def test_the_channel_behind_a_held_verdict_is_that_of_its_own_tensor(method):
    subframes, tracker = stream(3), make_estimator(method, paths=3, track=True)
    record, (y, link, paths) = run(tracker, subframes)[-1], subframes[-1]
    channel = tracker.last_channel()
    assert set(channel.paths.ids.tolist()) == ids(record)
    assert to_db(cascade_nmse(link, paths, channel.paths, pilot_band=True)) < -35
    assert np.linalg.norm(channel.predict().y - y) < 0.11 * np.linalg.norm(y)
