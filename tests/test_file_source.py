import numpy as np
import pytest

from capture_files import simulated
from risflow import Flowgraph, Harness, InputError, RecordingWriter
from risflow.file_source import FileSource
from risflow.frame_assembler import FrameAssembler
from risflow.tensor_buffer import TensorBuffer

VARIABLES, LINK, _ = simulated(4)


@pytest.mark.parametrize("steps", [[9], [1, 2, 1, 1]])
def test_it_plays_the_file_and_ends(tmp_path, steps):
    np.savez(tmp_path / "c.npz", **VARIABLES)
    with Harness(FileSource, {"path": tmp_path / "c.npz", "paced": True}) as harness:
        tensors = [tensor for step in steps for tensor in harness.produce(step)]
        assert harness.block.produce() is None
    assert [(each.subframe, each.time_s) for each in tensors] == [(n, n * LINK.subframe_period_s) for n in range(4)]
    np.testing.assert_array_equal([each.y for each in tensors], VARIABLES["Y"])
    assert harness.descriptions["out"].link.same_as(LINK)
    assert harness.block.period_s == LINK.subframe_period_s


def test_its_samples_assemble_to_its_tensors_with_their_holes(tmp_path):
    masks = np.zeros((4, *LINK.tensor_shape), bool)
    masks[0, ..., 0] = masks[1, 2:5, 3] = masks[3] = True
    with RecordingWriter(tmp_path / "r", LINK) as writer:
        for y, mask in zip(VARIABLES["Y"], masks, strict=True):
            writer.write(np.where(mask, 0, y), missing=mask)
    with Harness(FileSource, {"path": tmp_path / "r"}) as harness:
        tensors = harness.produce(9)
    assembled = Harness(TensorBuffer).run(Harness(FrameAssembler).run(harness.emitted["samples"]))
    np.testing.assert_equal(
        [(t.subframe, t.y, t.missing) for t in assembled], [(t.subframe, t.y, t.missing) for t in tensors]
    )


def test_a_broken_file_is_refused_before_the_run(tmp_path):
    np.savez(tmp_path / "c.npz", Y=VARIABLES["Y"])
    with pytest.raises(InputError, match=r"path: .*c\.npz: F: this key is missing"):
        Harness(FileSource, {"path": tmp_path / "c.npz"})


def test_a_run_records_itself_and_the_shipped_replay_gives_its_estimates(tmp_path):
    graph = Flowgraph.load("realtime", {"sink.type": "metrics"})
    graph.add("recorder", path=tmp_path / "r")
    graph.add("arrays", path=tmp_path / "live.npz")
    graph.connect("buffer -> recorder", "estimator -> arrays")
    graph.run(12, quiet=True)
    settings = {"source.path": str(tmp_path / "r.sigmf-meta"), "estimator.track": True}
    replay = Flowgraph.load("replay", settings | {"sink.type": "arrays", "sink.path": str(tmp_path / "again.npz")})
    assert replay.run(quiet=True)["subframes_out"] == 12
    live, again = (dict(np.load(tmp_path / name)) | {"compute_s": 0} for name in ("live.npz", "again.npz"))
    assert live["status"].tolist() == ["ok"] * 12
    np.testing.assert_equal(again, live)
