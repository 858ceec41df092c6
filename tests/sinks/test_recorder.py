from dataclasses import replace

import msgspec
import pytest

from capture_files import DIMENSIONS, simulated
from risflow import Harness, InputError, RunError
from risflow.estimator import EstimatorBlock
from risflow.file_source import FileSource
from risflow.frame_assembler import FrameAssembler
from risflow.messages import Tensor
from risflow.ris_channel import RisChannel
from risflow.sinks.recorder import Recorder
from risflow.source import NomaSource
from risflow.tensor_buffer import TensorBuffer


def estimates(tensors):
    return [
        msgspec.structs.replace(each, compute_s=0) for each in Harness(EstimatorBlock, {"track": True}).run(tensors)
    ]


@pytest.mark.parametrize("pieces", [False, True])
@pytest.mark.parametrize(
    ("channel", "buffer"), [({}, {}), ({"burst_samples": 500, "burst_loss": 0.05}, {}), ({}, {"window": 6, "hop": 3})]
)
def test_a_recording_replays_to_the_same_estimates(tmp_path, channel, buffer, pieces):
    messages = Harness(NomaSource, DIMENSIONS | {"pilots": 9, "ris_radius_wavelengths": 4}).produce(5)
    for block, params in ((RisChannel, channel | {"paths": 2}), (FrameAssembler, {}), (TensorBuffer, buffer)):
        messages = Harness(block, params, unconnected=["steering"]).run(messages)
    assert any(tensor.missing is not None for tensor in messages) == bool(channel)
    recorder = Harness(Recorder, {"path": tmp_path / "r"})
    for tensor in messages:
        recorder.feed(tensor)
        if pieces:
            recorder.block.idle()
    recorder.finish()
    direct = estimates(messages)
    assert all(each.paths for each in direct)
    assert estimates(Harness(FileSource, {"path": tmp_path / "r"}).produce(99)) == direct


def test_a_change_of_link_is_an_error_and_keeps_what_came_before(tmp_path):
    variables, link, _ = simulated()
    with Harness(Recorder, {"path": tmp_path / "r"}) as recorder:
        recorder.feed(Tensor(link=link, subframe=0, time_s=0, y=variables["Y"]))
        with pytest.raises(RunError, match="the link set-up changed at subframe 1"):
            recorder.feed(Tensor(link=replace(link, carrier_hz=1e9), subframe=1, time_s=1, y=variables["Y"]))
    assert len(Harness(FileSource, {"path": tmp_path / "r"}).produce(9)) == 1


def test_a_missing_directory_is_refused_before_the_run(tmp_path):
    with pytest.raises(InputError, match=r"path: .*there is no directory"):
        Harness(Recorder, {"path": tmp_path / "no" / "r"})
