"""Every built-in message can be made from public names alone, and comes back from JSON as it went."""

import dataclasses
import typing

import msgspec
import numpy as np
import pytest

import risflow as rf
from risflow.catalogue import BLOCKS
from risflow.inputs.parameters import load_class
from same import assert_same

RNG = np.random.default_rng(0)
LINK = rf.LinkSettings(physical=1, pilots=4).draw(RNG)
ECHO = rf.BsPaths(bs_aod_rad=[0.4], ris_aoa_rad=[-2.0], delay_s=[1e-8], gain=[0.5j])
PATHS = dataclasses.replace(rf.Scenario(paths=2).draw(LINK, RNG), bs_echoes=ECHO)
VALUES = RNG.normal(size=(2, 6)).astype(np.float32).view(np.complex64)
RADIO = {"link": LINK, "layout": rf.Layout(data=True, training_share=0.5)}
ANGLES = {"ris_elevation_rad": 0.1, "ris_curvature_per_m": 0.02, "delay_s": 1e-7, "gain": (1.0, 0.5)}
BEAMS = {"pattern": VALUES[0], "precoder": VALUES[1]}
MESSAGES = [
    rf.Grid(**RADIO, subframe=1, symbols=VALUES),
    rf.Burst(**RADIO, offset=3, samples=VALUES[0], tags=(rf.Tag(3, 1),)),
    rf.Samples(**RADIO, offset=3, values=VALUES),
    rf.OfdmSymbols(**RADIO, subframe=1, windows=VALUES, late=np.zeros(2)),
    rf.Payload(**RADIO, subframe=1, samples=VALUES),
    rf.Slots(link=LINK, first_slot=8, pilots=VALUES, missing=VALUES.real > 0),
    rf.Tensor(link=LINK, subframe=1, time_s=1e-3, y=VALUES),
    rf.Truth(link=LINK, subframe=1, paths=PATHS, noise_variance=0.1),
    rf.Steering(subframe=1, **BEAMS, combiners=VALUES, predicted=(PATHS,)),
    rf.Symbols(subframe=1, numbers=np.arange(4, dtype=np.uint8)),
    rf.Pattern(**BEAMS, states=np.arange(3), combiner=VALUES[0], expected_gain_db=3.0),
    rf.RoomTruth(subframe=1, cells=VALUES, background=VALUES[0], states=VALUES[1], measured_power=1.0),
    rf.TruePosition(subframe=1, position_m=(1.0, 2.0, 3.0)),
    rf.LockState(locked=True),
    rf.Position(
        status="ok",
        ris_position_m=(0.0, 0.0, 5.0),
        bs_position_m=(9.0, 0.0, 5.0),
        scatterers=[rf.Scatterer(path_id=1, position_m=(1.0, 2.0, 3.0))],
    ),
    rf.Estimate(
        status="ok",
        std=rf.SharedStd(bs_aod_rad=0.1),
        paths=[
            rf.PathEstimate(id=0, ms_aoa_rad=1.0, ris_aod_rad=0.5, doppler_hz=9.0, std=rf.PathStd(gain=0.1), **ANGLES)
        ],
        bs_paths=[rf.BsPathEstimate(bs_aod_rad=1.0, ris_aoa_rad=2.0, std=rf.BsPathStd(gain=0.1), **ANGLES)],
    ),
    rf.Channel(
        link=LINK,
        paths=PATHS,
        dense=rf.Part.of(np.ones((1,) * 5, complex), [VALUES[:, :1]] * 5),
        path_covariance=rf.PathCovariance((("paths", 0, "delay_s"),), np.eye(1)),
        gains=rf.ElementGains(VALUES[0], VALUES[0], VALUES[1]),
        cell_variance=np.ones(3),
        bs_seen=VALUES,
        ms_seen=VALUES,
        expected_error_db=-np.inf,
    ),
]


def classes_in(kind):
    for each in typing.get_args(kind):
        yield from classes_in(each)
    if isinstance(kind, type) and kind.__module__.startswith("risflow."):
        yield kind
        for each in typing.get_type_hints(kind).values():
            yield from classes_in(each)


def test_every_type_of_a_port_is_made_above_and_all_its_parts_are_public():
    blocks = [load_class(place) for place in BLOCKS.values()]
    kinds = {port.type for block in blocks for port in (*block.inputs.values(), *block.outputs.values())}
    assert kinds - {msgspec.Struct} == set(map(type, MESSAGES))
    assert [part for kind in kinds for part in classes_in(kind) if getattr(rf, part.__name__, None) is not part] == []


def test_the_truth_and_the_steering_hold_the_paths_that_they_were_given():
    truth, steering = (next(each for each in MESSAGES if type(each) is kind) for kind in (rf.Truth, rf.Steering))
    np.testing.assert_allclose(rf.pilot_tensor(LINK, truth.paths), rf.pilot_tensor(LINK, PATHS), rtol=1e-9)
    assert_same(steering.predicted, (truth.rows,))


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_it_is_saved_and_read_again(message, tmp_path):
    with rf.Harness(load_class(BLOCKS["jsonl"]), {"path": tmp_path / "saved"}) as sink:
        sink.feed(message, message, port="message")
        sink.finish()
    assert_same(list(rf.read_messages(tmp_path / "saved", type(message))), [message, message])
