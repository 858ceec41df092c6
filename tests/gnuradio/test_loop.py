import json
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from gr_jig import SAMPLES, SIZE, STREAMS, assemble, bursts, when_ready
from risflow import Flowgraph, Harness, InputError, RunError
from risflow.gnuradio.loop import GrLoop

DOUBLED = dict(enumerate(2 * SAMPLES))


@pytest.fixture
def loop(gnuradio, ipc):
    """The block, around a real GNU Radio flowgraph that doubles the samples."""

    def make(both=None, theirs=None, **ours):
        back = gnuradio("loop", endpoint=ipc("in"), **(both or {}), **(theirs or {}))
        params = {"send_endpoint": ipc("in"), "return_endpoint": back, **(both or {}), **ours}
        return when_ready(Harness(GrLoop, params, streams=STREAMS))

    return make


@pytest.mark.parametrize("pass_tags", [True, False])
@pytest.mark.parametrize(
    ("both", "ours", "length"),
    [
        ({}, {}, SIZE),
        ({"vlen": 9}, {"message_items": 37, "in_flight": 3}, 1001),
        ({"socket": "pub"}, {}, 6 * SIZE),
        ({"socket": "pub", "key": "iq"}, {"message_items": 4095}, SIZE),
    ],
)
def test_what_gnu_radio_made_of_the_samples_comes_back(loop, both, ours, length, pass_tags):
    np.testing.assert_equal(assemble(loop(both | {"pass_tags": pass_tags}, **ours).run(bursts(length))), DOUBLED)


@pytest.mark.parametrize("lost", [[1], [0, 4, 5, 6], [*range(4, 14), 26]])
def test_lost_samples_are_still_known_as_lost(loop, lost):
    stream = [burst for index, burst in enumerate(bursts(1000)) if index not in lost]
    np.testing.assert_equal(assemble(loop().run(stream)), {n: 2 * y for n, y in assemble(stream).items()})


def test_a_block_that_holds_samples_back_needs_more_in_flight(loop):
    harness = loop(theirs={"hold": True}, in_flight=2)
    stream = harness.feed(*bursts())
    harness.block.params = type(harness.block.params)(send_endpoint="", return_endpoint="", timeout_s=0.05)
    found = assemble(stream + harness.finish())
    np.testing.assert_allclose([found[n] for n in range(5)], 2 * SAMPLES[:5], atol=1e-6)
    assert harness.block.counters["unreturned_subframes"] == 1


def test_what_an_earlier_run_left_in_gnu_radio_is_ignored(loop):
    with loop(theirs={"hold": True}, in_flight=2) as earlier:
        earlier.feed(*bursts()[3:])
    with when_ready(Harness(GrLoop, earlier.block.params, streams=STREAMS)) as later:
        found = assemble(later.feed(*bursts()))
    np.testing.assert_allclose([found[n] for n in range(5)], 2 * SAMPLES[:5], atol=1e-6)
    assert later.block.counters["samples_before_first_tag"] > 0


def test_a_sink_in_gnu_radio_that_passes_no_tags_is_named(loop):
    (first, *rest), deadline_s = bursts(), time.monotonic() + 60
    with loop(theirs={"return_tags": False}, in_flight=2, timeout_s=0.2) as harness:

        def feed():
            harness.feed(first)
            while not harness.block.counters["malformed_messages"] and time.monotonic() < deadline_s:
                harness.block.idle()
                time.sleep(0.01)
            harness.feed(*rest)

        with pytest.raises(InputError, match="pass_tags is true, but a message has no tag header"):
            feed()


def test_so_is_a_source_that_expects_none(loop):
    with (
        loop(theirs={"pass_tags": False}, timeout_s=0.2) as harness,
        pytest.raises(RunError, match=r"subframe 0 did not come back.*pass_tags \(true\) and vlen \(1\)"),
    ):
        harness.feed(*bursts())


def records(path):
    return [json.loads(line) | {"compute_s": 0} for line in path.read_text().splitlines()]


def test_the_shipped_flowgraphs_give_the_same_estimates_as_without_gnu_radio(gnuradio_python, ipc, tmp_path):
    companion = Path(__file__).parents[2] / "flowgraphs/gnuradio.grc"
    subprocess.run([gnuradio_python, shutil.which("grcc"), "-o", tmp_path, companion], check=True, capture_output=True)
    script = [gnuradio_python, "-u", tmp_path / "risflow_loop.py"]  # or the last messages stay in its buffer for ever
    command = [*script, "--samples-in", ipc("in"), "--samples-out", ipc("out")]
    endpoints = {
        "gnuradio.send_endpoint": ipc("in"),
        "gnuradio.return_endpoint": ipc("out"),
        "messages.endpoint": ipc("e"),
    }
    with subprocess.Popen([*command, "--estimates-in", ipc("e")], stdout=subprocess.PIPE, text=True) as process:
        try:
            graph = Flowgraph.load("gnuradio", endpoints | {"sink.type": "metrics"})
            summary = graph.run(200, seed=5, out=tmp_path / "with.jsonl", quiet=True)
            printed = (line for line in process.stdout if "(subframe . " in line)
            for number in range(200):
                assert f"(subframe . {number})" in next(printed)
        finally:
            process.kill()
    plain = Flowgraph.load("realtime", {"sink.type": "metrics"})
    plain.run(200, seed=5, out=tmp_path / "without.jsonl", quiet=True, in_process=True)
    assert summary["metrics"]["status"] == {"ok": 200}
    assert records(tmp_path / "with.jsonl") == records(tmp_path / "without.jsonl")
