"""Against scenes that are made from distances alone, with errors drawn as their error bars say."""

import math

import msgspec
import numpy as np
import pytest

import risflow as rf
from risflow.model.record import PathStd, path_records
from scene_jig import C_MPS, indoor, street

STD = {"ms_aoa_rad": 2e-4, "ris_aod_rad": 3e-5, "ris_elevation_rad": 2e-4, "ris_curvature_per_m": 2e-4}
STD |= {"delay_s": 2e-11, "doppler_hz": 0.1}
CHI2_95 = 5.99


def measured(records, rng, **fields):
    for path in records:
        path.std = PathStd(**STD)
        for name, std in STD.items():
            setattr(path, name, getattr(path, name) + rng.normal(0, std))
        path.ris_elevation_rad = abs(path.ris_elevation_rad)
    return rf.Estimate(status="ok", paths=records, **fields)


def located(seed, settings=(), **kinds):
    scene = street(rng := np.random.default_rng(seed), **kinds)
    settings = rf.LocatorSettings(**scene.settings | {"clock_offset_s": "unknown"} | dict(settings))
    return scene, rf.Locator(settings, scene.link).locate(measured(path_records(scene.paths), rng))


def squared_miss(record, place_m):
    miss_m = np.subtract(record.position_m, place_m)[:2]
    return miss_m @ np.linalg.solve(np.array(record.position_covariance_m2)[:2, :2], miss_m)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height_m", [1.5, "unknown"])
def test_a_line_of_sight_points_and_walls_give_everything(seed, height_m):
    scene, record = located(seed, {"antenna_height_m": height_m}, points=2, walls=2)
    assert (record.status, record.path_id) == ("ok", 0)
    assert record.position_m == pytest.approx(scene.position_m, abs=0.06)
    assert math.remainder(record.heading_rad - scene.heading_rad, math.tau) == pytest.approx(0, abs=2e-3)
    assert record.clock_offset_s == pytest.approx(scene.clock_offset_s, abs=2e-10)
    found = sorted(record.scatterers, key=lambda each: each.path_id)
    assert [each.kind for each in found] == ["point", "point", "wall", "wall"]
    assert np.array([each.position_m for each in found]) == pytest.approx(scene.scatterers_m, abs=0.3)
    for each, point_m in zip(found, scene.scatterers_m, strict=True):
        legs_m = math.dist(point_m, record.ris_position_m), math.dist(point_m, scene.position_m)
        assert (each.ris_delay_s * C_MPS, each.vehicle_delay_s * C_MPS) == pytest.approx(legs_m, abs=0.3)


def test_four_points_fix_the_place_without_a_line_of_sight():
    pairs = [located(seed, points=4, los=False) for seed in range(12)]
    assert {(record.status, record.path_id, record.vehicle_delay_s) for _, record in pairs} == {("ok", None, None)}
    assert np.median([math.dist(record.position_m, scene.position_m) for scene, record in pairs]) < 0.2


def test_the_ellipse_is_that_of_the_errors():
    misses = [squared_miss(record, scene.position_m) for scene, record in map(located, range(100, 130))]
    assert 0.8 < np.median(misses) < 2.4  # 1.39 for χ² of two degrees of freedom


@pytest.mark.parametrize("points", [1, 2])
def test_too_few_bounces_do_not_fix_the_place(points):
    scene = street(rng := np.random.default_rng(points), points=points, los=False)
    estimate = measured(path_records(scene.paths), rng)
    for path in estimate.paths:
        path.std.ris_curvature_per_m = None
    record = rf.Locator(rf.LocatorSettings(**scene.settings, clock_offset_s="unknown")).locate(estimate)
    assert (record.status, record.position_m, record.scatterers) == ("no_line_of_sight", None, [])


def test_a_path_that_fits_no_bounce_is_set_aside_and_a_poor_fit_still_gives_a_place():
    scene = street(rng := np.random.default_rng(7), points=4)
    estimate = measured(sorted(path_records(scene.paths), key=lambda path: path.id), rng)
    estimate.status, estimate.paths[2].delay_s = "poor_fit", estimate.paths[2].delay_s + 30e-9
    record = rf.Locator(rf.LocatorSettings(**scene.settings, clock_offset_s="unknown"), scene.link).locate(estimate)
    assert record.position_m == pytest.approx(scene.position_m, abs=0.03)
    assert [each.path_id for each in record.scatterers] == [1, 3, 4]


def test_a_sounders_lists_are_near_their_own_error_bars():
    scenes = [scene for seed in range(20) if (scene := indoor(np.random.default_rng(seed))).has_los]
    records = [
        rf.Locator(rf.LocatorSettings(**s.settings, clock_offset_s="unknown")).locate(s.estimate) for s in scenes
    ]
    misses = [squared_miss(r, s.position_m) for r, s in zip(records, scenes, strict=True) if r.status == "ok"]
    assert len(misses) > 0.75 * len(scenes)
    assert np.mean(np.less(misses, CHI2_95)) > 0.75


def test_a_stated_clock_that_the_paths_contradict_gets_a_warning(recwarn):
    true_s = street(np.random.default_rng(1)).clock_offset_s
    scene, record = located(1, {"clock_offset_s": true_s})
    assert (record.status, len(record.scatterers), len(recwarn)) == ("ok", 3, 0)
    assert record.heading_rad == pytest.approx(scene.heading_rad, abs=2e-3)
    with pytest.warns(rf.InputWarning, match="contradict it by about 20 ns"):
        assert located(1, {"clock_offset_s": true_s - 20e-9, "antenna_height_m": "unknown"})[1].status == "ok"


RIS_M, POINTS_M = np.array([0.0, 0, 5]), np.array([[30.0, -20, 3], [-10, -25, 2], [45, 5, 3.5]])
VELOCITY_MPS, WAVELENGTH_M = np.array([15.0, 3, 0]), 0.01 * C_MPS / 3e8


def drive(count, clock_s, visible=lambda number: range(4), **fields):
    """Every 10 ms. The array lies along x, and all Dopplers are 700 Hz too high."""
    rng, link = np.random.default_rng(0), rf.LinkSettings(physical=1).draw(np.random.default_rng(0))
    settings = {"bs_position_m": (0, 30, 5), "ris_position_m": (0, 0, 5), "antenna_height_m": 1.5}
    locator = rf.Locator(rf.LocatorSettings(**settings, clock_offset_s="unknown"), link)
    for number in range(count):
        place_m, paths = np.array([10, -12, 1.5]) + VELOCITY_MPS * number / 100, []
        for n in visible(number):
            first_m, last_m = ((place_m, RIS_M) if n == 0 else (POINTS_M[n - 1],) * 2) - np.array([RIS_M, place_m])
            first, last = np.linalg.norm([first_m, last_m], axis=1).tolist()
            path = rf.PathEstimate(
                id=n,
                ms_aoa_rad=math.acos(last_m[0] / last),
                ris_aod_rad=math.atan2(first_m[1], first_m[0]),
                ris_elevation_rad=math.asin(first_m[2] / first),
                ris_curvature_per_m=1 / first,
                delay_s=((30 + first + last * (n > 0)) / C_MPS + clock_s(number)) % link.delay_limit_s,
                doppler_hz=float(last_m @ VELOCITY_MPS / last / WAVELENGTH_M + 700),
                gain=(1 / (1 + n), 0.0),
            )
            paths.append(path)
        estimate = measured(paths, rng, subframe=number, time_s=number / 100, **fields)
        yield place_m, locator.locate(estimate if paths else msgspec.structs.replace(estimate, status="invalid"))


def test_the_track_bridges_records_that_do_not_fix_the_place_with_a_clock_that_drifts_through_its_wrap():
    found = list(drive(70, lambda number: 7e-7 + 1.5e-6 * number / 100, lambda n: [1] if 30 <= n < 55 else range(4)))
    assert [record.path_id for _, record in found] == [0] * 30 + [None] * 25 + [0] * 15
    assert max(math.dist(record.position_m, place_m) for place_m, record in found) < 0.15
    assert np.mean([squared_miss(record, place_m) < CHI2_95 for place_m, record in found]) > 0.85
    assert [record.subframe for _, record in found if record.velocity_mps is None] == [0]
    assert found[-1][1].velocity_mps == pytest.approx(VELOCITY_MPS[:2], abs=0.02)
    assert found[-1][1].doppler_offset_hz == pytest.approx(700, abs=2)


@pytest.mark.parametrize("says_so", [False, True])
def test_a_new_lock_starts_a_new_clock_and_keeps_the_place_and_the_velocity(says_so):
    def visible(number):
        return range(4) if number < 20 else [] if number == 20 and says_so else [0]

    found = list(drive(26, lambda number: 1e-7 if number < 20 else -3e-7, visible, relative=True))
    assert [record.clock_offset_s for _, record in (found[19], found[-1])] == pytest.approx([1e-7, -3e-7], abs=1e-9)
    assert found[-1][1].position_m == pytest.approx(found[-1][0], abs=0.1)
    assert found[21][1].velocity_mps == pytest.approx(VELOCITY_MPS[:2], abs=0.5)


def test_a_pair_that_cancels_does_not_make_the_line_of_sight_seem_faint():
    scene = street(rng := np.random.default_rng(7))
    estimate = measured(sorted(path_records(scene.paths), key=lambda path: path.id), rng)
    strong = msgspec.structs.replace(estimate.paths[3], gain=(100.0, 0.0), std=PathStd(**STD, gain=200.0))
    estimate.paths[3:] = [strong, msgspec.structs.replace(strong, id=4, gain=(-100.0, 0.0))]
    record = rf.Locator(rf.LocatorSettings(**scene.settings, clock_offset_s="unknown"), scene.link).locate(estimate)
    assert (record.path_id, record.position_m) == (0, pytest.approx(scene.position_m, abs=0.05))


def test_an_echo_by_a_wall_and_the_ground_gives_the_range_but_is_no_scatterer():
    place_m, paths = np.array([40.0, -10, 1.5]), []
    for number, image_m in enumerate([place_m, [40, -50, 1.5], [40, -50, -1.5], [100, -10, -1.5]]):
        (x, y, z), length_m = np.subtract(image_m, RIS_M).tolist(), math.dist(image_m, RIS_M)
        angles = {"ris_aod_rad": math.atan2(y, x), "ris_elevation_rad": math.asin(z / length_m)}
        angles["ms_aoa_rad"] = math.acos(x / length_m * (1 if number == 3 else -1))
        lengths = {"delay_s": length_m / C_MPS + 3e-7, "ris_curvature_per_m": 1 / length_m}
        paths.append(rf.PathEstimate(id=number, **angles, **lengths, doppler_hz=0.0, gain=(1.0, 0.0)))
    settings = {"bs_position_m": (0, 30, 5), "ris_position_m": (0, 0, 5), "antenna_height_m": 1.5}
    locator = rf.Locator(rf.LocatorSettings(**settings, clock_offset_s="unknown"))
    record = locator.locate(measured(paths, np.random.default_rng(0)))
    assert record.position_m == pytest.approx(place_m, abs=0.03)
    (wall,) = record.scatterers
    assert (wall.path_id, wall.kind, wall.position_m) == (1, "wall", pytest.approx([24, -30, 2.9], abs=0.05))


def test_copies_of_a_path_at_false_delays_test_nothing():
    """An echo that outlasts the prefix leaves such copies."""
    scene = street(rng := np.random.default_rng(7))
    estimate = measured(sorted(path_records(scene.paths), key=lambda path: path.id), rng)
    wide = PathStd(**{name: 10 * std for name, std in STD.items()} | {"delay_s": 1e-8})
    estimate.paths += [
        msgspec.structs.replace(path := estimate.paths[2], id=4 + n, delay_s=path.delay_s + n * 3e-9, std=wide)
        for n in range(3)
    ]
    record = rf.Locator(rf.LocatorSettings(**scene.settings, clock_offset_s="unknown"), scene.link).locate(estimate)
    assert [each.path_id for each in record.scatterers] == [1, 2, 3]
