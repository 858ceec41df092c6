import json
import math

import msgspec
import numpy as np
import pytest

from risflow import Estimate, Flowgraph, Harness, InputError, LinkSettings, PathEstimate
from risflow.locate.locator import LocatorBlock
from risflow.messages import Stream
from risflow.model.link import SPEED_OF_LIGHT_MPS as C
from risflow.model.record import PathStd

LINK = LinkSettings().draw(np.random.default_rng(0))
RIS = np.array([10.0, 20.0, 6.0])
SURVEY = {"bs_position_m": [-8, -4, 6], "ris_position_m": RIS, "antenna_height_m": 1.0}
VEHICLE = np.array([40.0, 5.0, 1.0])
STD = PathStd(ms_aoa_rad=1e-4, ris_aod_rad=1e-4, ris_elevation_rad=1e-3, delay_s=5e-11, doppler_hz=0.2)


def ray(end=VEHICLE, velocity=(0, 0, 0), *, id=0, gain=1.0, late_s=0.0, rng=None, std=STD, **changes):
    """The straight path from the RIS to `end`, for an array along x."""
    offset = np.asarray(end) - RIS
    length = np.linalg.norm(offset)
    values = {
        "ms_aoa_rad": math.acos(-offset[0] / length),
        "ris_aod_rad": math.atan2(offset[1], offset[0]),
        "ris_elevation_rad": math.asin(abs(offset[2]) / length),
        "delay_s": ((30 + length) / C + late_s) % LINK.delay_limit_s,
        "doppler_hz": -offset @ velocity / length * 30e9 / C,
    } | changes
    values = {name: float(value + (rng.normal(0, getattr(std, name)) if rng else 0)) for name, value in values.items()}
    return PathEstimate(id=id, gain=(gain, 0.0), std=std, **values)


def estimate(*paths, subframe=0, status="ok"):
    return Estimate(subframe=subframe, time_s=subframe * 1e-3, status=status, paths=list(paths))


def locator(**params):
    return Harness(LocatorBlock, SURVEY | params, streams={"in": Stream(link=LINK)})


def locate(*paths, **params):
    return locator(**params).run([estimate(*paths)])[0]


@pytest.mark.parametrize("height_m", [1.0, "unknown"])
@pytest.mark.parametrize("offset_s", [0.0, -3e-7, 1.234e-3])
def test_an_exact_path_gives_the_exact_position_and_both_legs(height_m, offset_s):
    found = locate(ray(late_s=offset_s, id=7), antenna_height_m=height_m, clock_offset_s=offset_s)
    assert (found.status, found.path_id, found.velocity_mps) == ("ok", 7, None)
    assert found.position_m == pytest.approx(VEHICLE, abs=1e-6)
    assert (found.bs_delay_s * C, found.vehicle_delay_s * C) == pytest.approx((30, math.dist(VEHICLE, RIS)))


@pytest.mark.parametrize("height_m", [1.0, "unknown"])
def test_the_covariance_is_that_of_the_errors(height_m):
    rng, block = np.random.default_rng(0), locator(antenna_height_m=height_m)
    found = block.run(estimate(ray(rng=rng)) for _ in range(1000))
    axes = slice(3 if height_m == "unknown" else 2)
    root = np.linalg.cholesky(np.array(found[0].position_covariance_m2)[axes, axes])
    white = np.linalg.solve(root, np.array([each.position_m - VEHICLE for each in found]).T[axes])
    np.testing.assert_allclose(white @ white.T / 1000, np.eye(len(white)), atol=0.15)


def test_an_uncertain_clock_stretches_the_ellipse_along_the_ray():
    covariance = locate(ray(), antenna_height_m="unknown", clock_std_s=1e-8).position_covariance_m2
    assert np.trace(covariance) == pytest.approx((1e-8 * C) ** 2, rel=1e-3)


BOUNCE = ray([40, 5, -1], id=1, gain=2.0)
WALL = ray([40, -15, 1], id=2, gain=3.0)
SCATTERED = ray([50, 20, 1], id=3, ms_aoa_rad=1.0)
KNOWN = {"heading_rad": 0, "area_m": [[0, 0], [100, 0], [100, 30], [0, 30]]}


def test_the_line_of_sight_is_found_among_stronger_paths_and_a_faint_early_one():
    assert locate(WALL, BOUNCE, SCATTERED, ray(), ray([20, 10, 1], id=4, gain=0.01)).path_id == 0


@pytest.mark.parametrize(
    "paths", [[], [BOUNCE], [WALL], [SCATTERED], [ray([12, 20, 5])], [ray([20, 10, 1], ms_aoa_rad=0.5), ray()]]
)
def test_it_says_when_there_is_no_line_of_sight(paths):
    assert locate(ray(), **KNOWN).status == "ok"
    found = locate(*paths, **KNOWN)
    assert (found.status, found.position_m) == ("no_line_of_sight", None)


def test_an_estimate_that_is_not_ok_gives_no_position():
    (found,) = locator().run([estimate(ray(), status="poor_fit")])
    assert (found.status, found.position_m) == ("no_estimate", None)


def test_a_method_without_error_bars_gives_a_position_alone():
    found = locate(ray(std=PathStd()))
    assert (found.position_m, found.position_covariance_m2) == (pytest.approx(VEHICLE), None)


def test_the_velocity_follows_a_braking_vehicle_over_gaps_and_a_jump():
    rng, velocity, braking = np.random.default_rng(0), np.array([15.0, 12.0, 0]), np.array([-2.0, -2.0, 0])
    numbers, estimates, truths = [*range(200), *range(220, 400)], [], []
    for number in numbers:
        t = number % 300 * 1e-3
        truths.append(velocity + braking * t)
        estimates.append(
            estimate(ray(VEHICLE + velocity * t + braking * t * t / 2, truths[-1], rng=rng), subframe=number)
        )
    found, block = locator().run(estimates), locator()
    assert found == [each for one in estimates for each in block.feed(one)]
    assert [each.subframe for each in found if each.velocity_mps is None] == [0, 300]
    pairs = [
        (each.velocity_mps - truth[:2], each) for each, truth in zip(found, truths, strict=True) if each.velocity_mps
    ]
    assert np.median([np.linalg.norm(error) for error, _ in pairs]) < 0.15
    assert np.mean([error @ np.linalg.solve(each.velocity_covariance_m2ps2, error) < 6 for error, each in pairs]) > 0.9


def test_a_survey_that_disagrees_with_the_estimates_is_pointed_out(capsys):
    locator().run([msgspec.structs.replace(estimate(ray()), ris_aoa_rad=-2.0)])
    assert "ris_aoa_rad = -2.2142974" in capsys.readouterr().err
    with pytest.raises(InputError, match="area_m"):
        locator(area_m=[[0, 0], [1, 1]])


def test_the_flowgraph_as_shipped():
    metrics = Flowgraph.load("locate").run(400, quiet=True, in_process=True)["metrics"]
    assert metrics["position_status"] == {"ok": 400}
    assert metrics["position_error_m"] < 0.05
    assert 0.90 <= metrics["position_coverage"] <= 0.98
    assert metrics["velocity_error_mps"] < 0.2


def test_the_whole_canyon_drive():
    settings = {"channel.table": "drives/canyon.csv", "buffer.hop": 80}
    metrics = Flowgraph.load("locate", settings).run(1000, quiet=True, in_process=True)["metrics"]
    assert metrics["position_status"] == {"ok": 100}
    assert metrics["position_error_m"] < 0.05


def test_a_shadow_in_a_graph_of_processes(tmp_path):
    settings = {"channel.shadows_m": [[0.1, 0.3]], "sink.path": str(tmp_path / "p.jsonl")}
    Flowgraph.load("locate", settings).run(20, quiet=True)
    statuses = [json.loads(line)["status"] for line in (tmp_path / "p.jsonl").read_text().splitlines()]
    assert statuses == ["ok"] * 5 + ["no_line_of_sight"] * 9 + ["ok"] * 6


def test_relative_delays_give_no_position(capsys):
    (position,) = locator().feed(msgspec.structs.replace(estimate(ray()), relative=True))
    assert (position.status, position.position_m) == ("relative_delays", None)
    assert "own clock" in capsys.readouterr().err
