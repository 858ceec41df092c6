import json
import math
from pathlib import Path

import numpy as np
import pytest

from radio_jig import SMALL
from risflow import Harness, InputError
from risflow.locate.road_channel import RoadChannel, RoadRadioChannel
from risflow.model.link import SPEED_OF_LIGHT_MPS
from risflow.ofdm.modulator import Modulator
from risflow.source import NomaSource

CANYON = Path(__file__).parents[2] / "flowgraphs/drives/canyon.csv"
SURVEY = {"bs_position_m": [-63, -15.428, 5], "ris_position_m": [-45, 8.572, 5]}


def drive(subframes, pieces=1, **params):
    source = Harness(NomaSource, SMALL | {"slots": 8})
    streams = {"in": source.descriptions["out"]}
    channel = Harness(RoadChannel, SURVEY | params, streams=streams, unconnected=["steering"])
    for _ in range(pieces):
        channel.feed(*source.produce(subframes // pieces))
    return [truth.paths for truth in channel.emitted["truth"]], channel.emitted["route"]


def test_the_geometry_gives_what_the_ray_tracer_gave():
    traced, traced_route = drive(21, table=str(CANYON))
    drawn, route = drive(21, start_m=[-12, -1.5, 1.5], speed_kmh=16.6667 * 3.6)
    assert route[20].position_m == pytest.approx(traced_route[20].position_m)
    for name in ("ms_aoa_rad", "ris_aod_rad", "ris_elevation_rad", "delay_s", "doppler_hz"):
        assert getattr(drawn[20], name)[0] == pytest.approx(getattr(traced[20], name)[0], rel=1e-5)
    assert abs(drawn[20].gain[0]) == pytest.approx(abs(traced[20].gain[0]), rel=1e-3)


def test_a_reflector_and_the_doppler_as_the_rate_of_the_delay():
    params = {"start_m": [-15, -31.428, 5], "heading_rad": 1.0, "reflectors": [{"position_m": [-15, 8.572, 5]}]}
    paths, _ = drive(4, **params)
    assert paths[0].delay_s * SPEED_OF_LIGHT_MPS == pytest.approx([30 + 50, 30 + 30 + 40])
    assert (paths[0].ris_aod_rad[1], paths[0].ms_aoa_rad[1]) == pytest.approx((0, np.pi / 2 - 1))
    doppler_hz = (paths[0].doppler_hz + paths[1].doppler_hz) / 2
    assert (paths[0].delay_s - paths[1].delay_s) * 30e9 / 1e-3 == pytest.approx(doppler_hz, rel=1e-6)
    turn = paths[1].gain / paths[0].gain * np.exp(-2j * np.pi * doppler_hz * 1e-3)
    assert np.angle(turn) == pytest.approx(0, abs=1e-5)
    assert drive(4, pieces=4, **params)[0][3].gain == pytest.approx(paths[3].gain)


def test_shadows_and_the_end_of_the_road():
    params = {"speed_kmh": 36, "road_length_m": 0.055, "reflectors": [{"position_m": [0, 0, 0]}]}
    paths, route = drive(10, shadows_m=[[0.015, 0.035]], **params)
    assert [list(each.ids) for each in paths] == ([[0, 1]] * 2 + [[1]] * 2 + [[0, 1]] * 2) + [[0, 1]] * 2 + [[1]] * 2
    assert route[6].position_m == route[0].position_m != route[5].position_m


def test_a_parked_vehicle_and_an_empty_channel():
    paths, route = drive(2, speed_kmh=0, shadows_m=[[0, 1]])
    assert (len(paths[1]), route[1].position_m, route[1].velocity_mps) == (0, (15, -10, 1.5), (0, 0, 0))


def test_a_table_without_its_route_and_one_with_another_survey(tmp_path, capsys):
    table = tmp_path / "mine.csv"
    table.write_bytes(CANYON.read_bytes())
    assert drive(1, table=str(table))[1][0].position_m is None
    assert "errors are not measured" in capsys.readouterr().err
    route = json.loads(CANYON.with_suffix(".json").read_text())
    for text, cause in (
        (json.dumps(route | {"ris_position_m": [1, 2, 3]}), "has the RIS at"),
        ("{}", "required"),
        ("[1", "JSON"),
    ):
        table.with_suffix(".json").write_text(text)
        with pytest.raises(InputError, match=cause):
            drive(1, table=str(table))


@pytest.mark.parametrize("params", [{"paths": 3}, {"bs_position_m": [-45, 8.572, 5]}, {"shadows_m": [[2, 1]]}])
def test_what_cannot_be_meant_is_refused(params):
    with pytest.raises(InputError, match=next(iter(params))):
        drive(1, **params)


@pytest.mark.parametrize("params", [{}, {"table": str(CANYON)}])
def test_a_clock_that_drifts_and_a_carrier_offset(params):
    exact, _ = drive(3, **params)
    off, _ = drive(3, clock_offset_s=20e-9, clock_drift_ppm=1.5, carrier_offset_hz=125, **params)
    assert (off[2].delay_s - exact[2].delay_s) * 1e9 == pytest.approx(20 + 3)
    assert off[2].doppler_hz - exact[2].doppler_hz == pytest.approx(125)
    assert off[2].gain / exact[2].gain == pytest.approx(1j)


def test_on_samples_the_route_is_that_of_the_receivers_subframes():
    frame = {"physical": 1, "cyclic_prefix_samples": 64, "half_slots": 4, "symbols": 2, "slot_period_s": 8 / 384e3}
    source = Harness(NomaSource, frame | {"streams": 2})
    modulator = Harness(Modulator, streams={"in": source.descriptions["out"]})
    radio = {"start_sample": 10.5 * 8 * 320}  # so the receiver begins with slot 11
    channel = Harness(RoadRadioChannel, SURVEY | {"radio": radio}, streams={"in": modulator.descriptions["out"]})
    channel.run(modulator.run(source.produce(3)))
    truth, route = channel.emitted["truth"][0], channel.emitted["route"][0]
    driven_m = route.velocity_mps[0] * 11 * frame["slot_period_s"]
    assert (route.subframe, *route.position_m) == pytest.approx((0, 15 + driven_m, -10, 1.5), abs=1e-9)
    length_m = 30 + math.dist(route.position_m, SURVEY["ris_position_m"])
    assert truth.paths.delay_s * SPEED_OF_LIGHT_MPS == pytest.approx([length_m], abs=1e-5)
