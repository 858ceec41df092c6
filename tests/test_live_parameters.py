"""What the built-in blocks make of a change in mid-stream."""

from itertools import pairwise

import numpy as np
import pytest

import risflow as rf
from risflow.estimator import EstimatorBlock
from risflow.locate.road_channel import RoadChannel
from risflow.ris_channel import RisChannel
from risflow.source import NomaSource

ROAD = {"bs_position_m": [-18, -24, 5], "ris_position_m": [0, 0, 5], "reflectors": [{"position_m": [30, 5, 3]}]}
CHANNELS = {
    "drawn": (RisChannel, {"carrier_offset_hz": 300}),
    "table": (RisChannel, {"table": "drives/canyon.csv", "retime": True}),
    "road": (RoadChannel, ROAD | {"clock_drift_ppm": 2}),
}


def channel_of(block, params):
    source = rf.Harness(NomaSource, {"physical": 1, "slot_period_s": 125e-6, "pilots": 4})
    return source, rf.Harness(block, params, streams={"in": source.descriptions["out"]}, unconnected=["steering"])


def truths(block, params, changes, count):
    source, channel = channel_of(block, params)
    for subframe, grid in enumerate(source.produce(count)):
        channel.set(**changes.get(subframe, {}))
        channel.feed(grid)
    return channel.emitted


@pytest.mark.parametrize("name", CHANNELS)
def test_at_half_the_speed_the_vehicle_passes_the_same_places_in_twice_the_time(name):
    block, params = CHANNELS[name]
    steady = [each.paths for each in truths(block, params | {"speed_kmh": 60}, {}, 8)["truth"]]
    slowed = [each.paths for each in truths(block, params | {"speed_kmh": 60}, {3: {"speed_kmh": 30}}, 10)["truth"]]
    offset_hz, gain_s = params.get("carrier_offset_hz", 0), params.get("clock_drift_ppm", 0) * 1e-9
    for own, other in ((3, 3), (5, 4), (9, 6)):
        assert slowed[own].ris_aod_rad == pytest.approx(steady[other].ris_aod_rad, abs=1e-9)
        assert slowed[own].delay_s == pytest.approx(steady[other].delay_s + gain_s * (own - other), abs=1e-15)
        assert slowed[own].doppler_hz - offset_hz == pytest.approx((steady[other].doppler_hz - offset_hz) / 2)
    for before, after in pairwise(slowed[1:]):  # the phase goes on as the Doppler says
        missed_rad = np.angle(after.gain / before.gain * np.exp(-2j * np.pi * before.doppler_hz * 1e-3))
        assert missed_rad == pytest.approx(0, abs=0.02)


def test_a_parked_vehicle_sets_off_from_its_place_and_stops_again():
    route = truths(RoadChannel, ROAD | {"speed_kmh": 0}, {2: {"speed_kmh": 36}, 5: {"speed_kmh": 0}}, 8)["route"]
    assert [each.position_m[0] - 15 for each in route] == pytest.approx([0, 0, 0, 0.01, 0.02, 0.03, 0.03, 0.03])
    assert [each.velocity_mps[0] for each in route] == pytest.approx([0, 0, 10, 10, 10, 0, 0, 0])


def test_the_noise_follows_the_snr():
    steady, changed = (truths(RisChannel, {}, changes, 2)["truth"] for changes in ({}, {1: {"snr_db": 0}}))
    assert [b.noise_variance / a.noise_variance for a, b in zip(steady, changed, strict=True)] == pytest.approx(
        [1, 100]
    )


START = {"ms_aoa_rad": 1, "ris_aod_rad": -1, "delay_s": 1e-7, "doppler_hz": 100, "gain": [1, 0]}


@pytest.mark.parametrize(
    ("params", "change"),
    [
        ({"noise_variance": 1}, {"snr_db": 3}),
        ({"table": "drives/canyon.csv"}, {"speed_kmh": 3}),
        ({"start_paths": [START]}, {"speed_kmh": 3}),
    ],
)
def test_a_change_that_would_do_nothing_is_refused(params, change):
    with pytest.raises(rf.InputError, match=f"{next(iter(change))}: this has no effect"):
        channel_of(RisChannel, params)[1].set(**change)


def test_a_source_is_paced_and_freed():
    source = rf.Harness(NomaSource, {"slot_period_s": 125e-6})
    source.set(paced=True)
    assert source.block.period_s == pytest.approx(1e-3)
    source.set(paced=False)
    assert source.block.period_s is None


def test_a_tracker_keeps_its_paths_and_takes_its_new_tolerance_and_agility():
    rng = np.random.default_rng(0)
    paths = rf.Scenario(paths=2, speed_kmh=0).draw(link := rf.LinkSettings().draw(rng), rng)
    tensors = [
        rf.Tensor(link=link, subframe=n, time_s=n * 1e-3, y=rf.simulate(link, paths, 20, rng)) for n in range(30)
    ]
    steady, agile, changed = (
        rf.Harness(EstimatorBlock, {"track": True, "track_agility": each}, unconnected=["channel"])
        for each in (1, 1000, 1)
    )
    before = changed.feed(*tensors[:20])
    changed.set(max_error_db=-120, track_agility=1000)
    with pytest.warns(rf.InputWarning, match="max_error_db = -120"):
        after = changed.feed(*tensors[20:])
    assert ({each.status for each in before}, {each.status for each in after}) == ({"ok"}, {"poor_fit"})
    assert {path.id for each in after for path in each.paths} == {path.id for path in before[-1].paths}
    slow_s, quick_s = (each.run(tensors)[-1].paths[0].std.delay_s for each in (steady, agile))
    assert after[-1].paths[0].std.delay_s == pytest.approx(quick_s, rel=0.05, abs=0) != slow_s
