import msgspec
import numpy as np
import pytest

from radio_jig import SMALL_LINK, Chain
from risflow import Estimator, Flowgraph
from risflow.errors import InputError
from risflow.estimation.methods import make_estimator
from risflow.estimator import EstimatorBlock
from risflow.messages import Stream
from risflow.model.metrics import cascade_nmse, to_db
from risflow.model.signal import pilot_tensor
from risflow.runtime import Harness
from risflow.runtime.graph.spec import find_flowgraph
from room_jig import ChannelKeeper, DyingEstimator, error_db


def untimed(records):
    return [msgspec.structs.replace(record, compute_s=None) for record in records]


@pytest.mark.parametrize("params", [{"method": "ml", "track": True}, {"method": "4dstdce", "paths": 4}])
def test_the_block_gives_what_the_estimator_gives_whole_or_in_pieces(params):
    tensors, plain = Chain({}).tensors(3), make_estimator(**params)
    expected = untimed(plain.estimate(tensor.y, tensor.link, subframe=tensor.subframe) for tensor in tensors)
    assert [(record.subframe, record.status) for record in expected] == [(0, "ok"), (1, "ok"), (2, "ok")]
    assert untimed(Harness(EstimatorBlock, params).run(tensors)) == expected
    block, in_pieces = Harness(EstimatorBlock, params), Chain({}, {"burst_samples": 4095}).tensors(3)
    assert untimed(block.feed(tensor)[0] for tensor in in_pieces) == expected


def test_one_bad_subframe_does_not_end_the_stream():
    tensors = Chain({}).tensors(5)
    tensors[1].y[0, 0, 0, 0] = np.nan
    tensors[2].y[:] = 0
    tensors[3].missing = np.ones(tensors[3].y.shape, bool)
    records = Harness(EstimatorBlock, {"track": True}).run(tensors)
    assert [record.status for record in records] == ["ok", "invalid", "no_signal", "invalid", "ok"]


@pytest.mark.parametrize("track", [False, True])
def test_two_percent_of_bursts_lost_cost_less_than_one_db(track):
    def nmse_db(loss):
        chain = Chain({}, {"burst_samples": 1024, "burst_loss": loss})
        records = Harness(EstimatorBlock, {"track": track}).run(chain.tensors(40))
        assert {record.status for record in records} == {"ok"}
        assert chain.assembler.block.counters["lost_bursts"] == chain.channel.block.counters["withheld_bursts"]
        pairs = zip(chain.truths, records, strict=True)
        return to_db(np.median([cascade_nmse(chain.link, truth.paths, record.to_paths()) for truth, record in pairs]))

    assert nmse_db(0.02) < nmse_db(0) + 1


def test_the_channel_is_offered_for_each_valid_record_and_not_made_unless_it_is_wanted(monkeypatch):
    chain = Chain({})
    tensors, harness = chain.tensors(3), Harness(EstimatorBlock)
    tensors[1].y[0, 0, 0, 0] = np.nan
    tensors[2].y[:] = 0
    harness.run(tensors)
    first, silent = harness.emitted["channel"]
    assert error_db(first.predict().y, pilot_tensor(chain.link, chain.truths[0].paths)) < -45
    assert (silent.subframe, silent.expected_error_db, silent.predict().y.any()) == (2, 0.0, False)
    monkeypatch.setattr(Estimator, "last_channel", pytest.fail)
    assert len(Harness(EstimatorBlock, unconnected=["channel"]).run(tensors)) == 3


def test_channels_come_once_and_in_order_from_replicas_of_which_one_dies(tmp_path):
    graph = Flowgraph()
    for name, kind in (("source", "source"), ("channel", "ris_channel"), ("assembler", "frame_assembler")):
        graph.add(name, kind)
    graph.add("buffer", "tensor_buffer").add("sink", "metrics").add("keeper", ChannelKeeper)
    graph.add("estimator", DyingEstimator, replicas=2, options={"mark": str(tmp_path / "died")})
    graph.connect("source -> channel -> assembler -> buffer -> estimator -> sink").connect(
        "estimator.channel -> keeper"
    )
    summary = graph.run(6, quiet=True)
    assert (summary["blocks"]["estimator"]["restarts"], summary["subframes_out"]) == (1, 6)
    kept = summary["blocks"]["keeper"]["metrics"]
    assert kept["subframes"] == list(range(6))
    assert max(kept["errors_db"]) < -30


def test_the_stand_in_is_invalid_and_keeps_the_number():
    harness = Harness(EstimatorBlock)
    harness.block.stand_in(Chain().tensors(3)[2])
    (record,) = harness.emitted["out"]
    assert (record.subframe, record.time_s, record.status, record.paths) == (2, 1e-3, "invalid", [])
    assert record.reason == "crash"


def test_a_calibration_is_found_beside_its_flowgraph(tmp_path):
    np.savez(tmp_path / "gains.npz", version=1, ris_gains=np.ones(7), bs_gains=np.ones(7), ms_gains=np.ones(7))
    text = find_flowgraph("realtime").read_text().replace("track = true", 'calibration = "gains.npz"')
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"estimator.calibration: {tmp_path}/gains.npz: ris_gains"):
        Flowgraph.load(tmp_path / "mine.toml").check()


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"track": True, "replicas": 2}, "replicas: .*track = false"),
        ({"method": "dlr4tdt"}, "did you mean 'dlr4dtd'"),
        ({"method": "4dstdce", "paths": 60}, "paths: "),
    ],
)
def test_what_cannot_be_right_is_refused(params, cause):
    with pytest.raises(InputError, match=cause):
        Harness(EstimatorBlock, params, streams={"in": Stream(link=SMALL_LINK)})
