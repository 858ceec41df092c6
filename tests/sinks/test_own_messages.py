"""A user's own messages, published and saved."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import msgspec
import numpy as np
import pytest
import zmq

import risflow as rf
from command_jig import runner
from risflow.sinks.jsonl import JsonlSink
from risflow.sinks.publisher import Publisher
from same import assert_same
from toy_blocks import Count, Discard, Guess, Pass

PATIENCE_S = 60
ODD = np.array([np.nan, np.inf, -np.inf, -0.0, 1 / 3])
ARRAYS = [
    *(ODD.astype(kind) for kind in ("f2", "f4", "f8", "c8")),
    np.array([[complex(np.nan, 1), complex(2, -np.inf)]]).T,
    np.array([2**64 - 1], np.uint64),
    np.eye(2, dtype=bool),
    np.ones((3, 2)),
    np.array(2j),
    np.empty((0, 3), np.complex64),
]


class Peak(msgspec.Struct):
    gain: complex
    level_db: float | None


class Spectrum(msgspec.Struct, rename="camel"):
    topic: ClassVar[str] = "spectra"
    subframe: int
    all_bins: list[np.ndarray]
    peaks: dict[int, Peak]
    note: str = "nan\n\x1b[2J\x9b"
    raw: bytes = b"\xff"
    extra: Any = None


class Level(msgspec.Struct):
    topic: ClassVar[str] = "level"
    subframe: int
    version: int = 7


def spectrum(subframe):
    peaks = {3: Peak(1 - 2j, -np.inf), 4: Peak(complex(np.nan, 0), np.nan), 5: Peak(0j, None)}
    return Spectrum(subframe, ARRAYS, peaks, extra={"array": ARRAYS[3]})


class Analyse(Pass):
    outputs: ClassVar = {"out": rf.Port(Spectrum), "level": rf.Port(Level, optional=True)}

    def answer(self, number):
        self.emit(spectrum(number.value))
        self.emit(Level(number.value), "level")


def analysis():
    return rf.Flowgraph().add("source", Count).add("analyse", Analyse).connect("source -> analyse")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("by_option", [True, False])
def test_each_type_goes_out_under_its_topic_and_into_its_file(by_option):
    graph = analysis().add("jsonl", path="spectra.jsonl").connect("analyse -> jsonl")
    options = {"publish": "ipc://p"} if by_option else {}
    if not by_option:
        graph.add("publisher", endpoint="ipc://p").add("estimator", Guess)
        graph.connect("analyse -> publisher", "analyse.level -> publisher.message", "source -> estimator -> publisher")
    with (
        rf.Subscriber("ipc://p", timeout_s=PATIENCE_S) as one,
        rf.Subscriber("ipc://p", timeout_s=PATIENCE_S) as other,
        ThreadPoolExecutor() as pool,
    ):
        spectra, levels = pool.submit(list, one.messages(Spectrum)), pool.submit(list, other.messages(Level))
        graph.run(3, wait_subscribers=2, quiet=True, **options)
        assert_same(spectra.result(), [spectrum(n) for n in range(3)])
        assert (levels.result(), one.missed, other.missed) == ([Level(n) for n in range(3)], 0, 0)
    assert_same(list(rf.read_messages("spectra.jsonl", Spectrum)), spectra.result())
    with open("spectra.jsonl") as file:
        first = json.loads(file.readline(), parse_constant=pytest.fail)
    assert (first["version"], first["peaks"]["3"]) == (1, {"gain": [1, -2], "level_db": "-inf"})
    assert first["allBins"][4] == {"dtype": "complex128", "shape": [2, 1], "data": [[["nan", 1]], [[2, "-inf"]]]}


def test_a_plain_socket_that_asks_only_for_an_own_topic_is_waited_for():
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.subscribe("level")
        socket.connect("ipc://p")
        analysis().run(1, publish="ipc://p", wait_subscribers=1, quiet=True, in_process=True)
        assert socket.recv_multipart() == [b"level", b'{"version":7,"subframe":0}']


def publish_when_heard(harness, *messages):
    while not harness.block.ready():
        assert harness.block._socket.poll(PATIENCE_S * 1000)
    harness.feed(*messages, port="message")
    harness.finish()


def test_the_command_prints_one_topic_as_harmless_json(capsys):
    with rf.Harness(Publisher, {"endpoint": "ipc://p", "wait_subscribers": 1}) as harness:
        (thread := threading.Thread(target=publish_when_heard, args=(harness, Level(1), spectrum(2)))).start()
        (line,) = runner(capsys)("subscribe", "ipc://p", "--topic", "spectra", "--timeout", PATIENCE_S)
        thread.join()
    assert (line["subframe"], line["note"]) == (2, spectrum(2).note)


def test_a_subscriber_says_what_does_not_fit_its_class_and_counts_what_it_missed():
    class Other(Level, kw_only=True):
        power: float

    with rf.Harness(Publisher, {"endpoint": "ipc://p", "wait_subscribers": 1}) as harness:
        harness.feed(Level(0), port="message")
        with rf.Subscriber("ipc://p", timeout_s=PATIENCE_S) as subscriber:
            publish_when_heard(harness, Level(1), Other(2, power=1.0))
            with pytest.warns(
                rf.InputWarning, match="level: what is not a Other is dropped: power: this key is missing"
            ):
                assert list(subscriber.messages(Other)) == [Other(2, power=1.0)]
    assert (subscriber.malformed, subscriber.missed) == (1, 1)


def test_a_pattern_keeps_its_published_form_and_is_read_typed():
    weights = np.array([1j, -1])
    sent = rf.Pattern(pattern=weights, states=np.arange(2), precoder=weights, combiner=weights, expected_gain_db=1.0)
    with (
        rf.Harness(Publisher, {"endpoint": "ipc://p", "wait_subscribers": 1}) as harness,
        rf.Subscriber("ipc://p", timeout_s=PATIENCE_S) as subscriber,
    ):
        publish_when_heard(harness, sent, sent)
        assert json.loads(next(subscriber.texts("pattern")))["states"] == [0, 1]
        assert_same(list(subscriber.messages(rf.Pattern)), [sent])


def test_a_message_that_no_subscriber_could_take_fails_its_publisher():
    with (
        rf.Harness(Publisher, {"endpoint": "ipc://p"}) as harness,
        pytest.raises(rf.InputError, match=r"spectra: .* limit"),
    ):
        harness.feed(Spectrum(0, [], {}, note="x" * 2**22), port="message")


@pytest.mark.parametrize("topic", ["end", "endurance", "estimate2", "stats", ""])
def test_a_topic_that_other_subscribers_would_take_for_theirs_is_refused(topic):
    class Emit(Pass):
        outputs: ClassVar = {"out": rf.Port(msgspec.defstruct("Mine", [], namespace={"topic": topic}))}

    graph = (
        rf.Flowgraph().add("source", Count).add("mine", Emit).add("publisher").connect("source -> mine -> publisher")
    )
    with pytest.raises(rf.InputError, match=f"publisher.message: Mine cannot have the topic '{topic}'"):
        graph.check()


def test_a_file_takes_one_stream_and_the_options_need_one():
    graph = analysis().add("jsonl", path="x").connect("analyse -> jsonl", "analyse.level -> jsonl")
    with pytest.raises(rf.InputError, match=r"jsonl\.message: a file holds one stream"):
        graph.check()
    with pytest.raises(rf.InputError, match="--out: no block has an output of type Estimate"):
        analysis().run(1, out="x")
    with pytest.raises(rf.InputError, match="--publish: no block has an output of type Estimate"):
        rf.Flowgraph().add("source", Count).add("sink", Discard).connect("source -> sink").run(1, publish="ipc://p")


def test_the_saved_truth_has_its_link_once_and_paths_that_any_program_reads():
    rng = np.random.default_rng(0)
    links = [rf.LinkSettings().draw(rng) for _ in range(2)]
    paths = rf.Scenario(paths=2).draw(links[0], rng)
    truths = [rf.Truth(link=links[n // 2], subframe=n, paths=paths, noise_variance=1.0) for n in range(4)]
    with rf.Harness(JsonlSink, {"path": "truth.jsonl"}) as sink:
        sink.feed(*truths, port="message")
        sink.finish()
    with open("truth.jsonl") as file:
        lines = [json.loads(line) for line in file]
    assert ["link" in line for line in lines] == [True, False, True, False]
    assert sorted(path["delay_s"] for path in lines[3]["paths"]) == sorted(paths.delay_s)
    assert_same(list(rf.read_messages("truth.jsonl", rf.Truth)), truths)


def array(dtype, shape, data):
    return json.dumps({"subframe": 0, "peaks": {}, "allBins": [{"dtype": dtype, "shape": shape, "data": data}]})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"subframe": 0, "all', "line 2: not a Spectrum: Unterminated"),
        ("[]", "line 2: .* expected a JSON object"),
        ('{"subframe": 0.5}', "line 2: .* subframe: Expected `int`"),
        ('{"subframe": 0}', "line 2: .* allBins: this key is missing"),
        ('{"version": 2}', "version 2 is newer"),
        (array("object", [1], [1]), "line 2: .* cannot be of the type object"),
        (array("nothing", [1], [1]), "line 2: .* not understood"),
        (array("uint8", [1], [300]), "line 2: .* out of bounds"),
        (array("complex64", [10**9], [[1, 2]]), "line 2: .* cannot reshape"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    (tmp_path / "bad.jsonl").write_text(f"\n{line}\n")
    with pytest.raises(rf.InputError, match=rf"bad\.jsonl: {cause}"):
        list(rf.read_messages("bad.jsonl", Spectrum))
