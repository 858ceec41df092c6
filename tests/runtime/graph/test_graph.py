"""Loading and checking, which start no process."""

import re
import sys
from pathlib import Path

import pytest

from launching import TOY_GRAPH
from risflow import Block, Flowgraph, InputError, Port, RunError
from risflow.runtime.graph.spec import shipped_flowgraphs
from toy_blocks import Add, Count, Discard, Keep, Pass

PAPER = shipped_flowgraphs()["paper"].read_text()


def write(folder, text, encoding="utf-8"):
    (path := folder / "my graph.v2.toml").write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("name", shipped_flowgraphs())
def test_every_shipped_flowgraph_passes_its_check(name, request):
    settings = {"source.path": request.getfixturevalue("shared") / "captures" / "clean.npz"} if name == "replay" else {}
    assert Flowgraph.load(name, settings).check() is None


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("snr_db", "snr_bd", "channel.snr_bd: unknown key; did you mean 'snr_db'?"),
        ("snr_db = 20", 'snr_db = "loud"', "channel.snr_db: expected float, got 'loud'"),
        ("snr_db = 20", "snr_db = nan", "channel.snr_db: expected a number, got nan"),
        (
            '"ris_channel"',
            '"ris_chanel"',
            "channel.type: there is no block type 'ris_chanel'; did you mean 'ris_channel'?",
        ),
        ('type = "ris_channel"', 'typ = "ris_channel"', "channel.typ: unknown key; did you mean 'type'?"),
        ('"ris_channel"', "3", "channel.type: expected a block type"),
        ('"ris_channel"', '"no_such_module:Channel"', "channel.type: cannot import 'no_such_module'"),
        ('"ris_channel"', '"pathlib:Path"', "channel.type: Path is not a subclass of risflow.Block"),
        ("edges =", "edge =", "edge: unknown key; did you mean 'edges'?"),
        ("-> buffer", "-> bufer", "edges[0]: there is no block 'bufer'; did you mean 'buffer'?"),
        ("channel.truth", "channel.trouth", "edges[1]: channel has no output 'trouth'; did you mean 'truth'?"),
        ("-> sink.truth", "-> sink", "carries Truth, but the input takes Estimate; did you mean 'sink.truth'?"),
        ("channel.truth -> sink.truth", "estimator -> sink", "an input takes one edge"),
        ("channel.truth -> sink.truth", "sink", "edges[1]: 'sink' is not of the form"),
        ("channel.truth -> sink.truth", "sink -> source", "edges[1]: sink has no output"),
        (
            "buffer -> estimator",
            'buffer", "estimator',
            'not connected; did you mean to add "buffer.out -> estimator.in"',
        ),
        (
            '"channel.truth -> sink.truth"',
            '{path = "channel.truth -> sink.truth", dorp = true}',
            "did you mean 'drop'?",
        ),
        (
            '"channel.truth -> sink.truth"',
            '{path = "channel.truth -> sink.truth", queue = 0}',
            "edges[1].queue: expected",
        ),
        (
            "[blocks.source]",
            "[blocks.source]\nslots = 2\nsymbols = 2\npilots = 2\nhalf_slots = 2\nstreams = 2",
            "estimator.paths: ",
        ),
        ("paths = 4", "replicas = 1000", "estimator.replicas: expected int <= 256"),
        ("paths = 4", 'host = "far"', "estimator.host: there is no host 'far'"),
        ('method = "dlr4dtd"', "track = true\nreplicas = 2", "estimator.replicas: a track needs every subframe"),
        ("version = 1", "version = 2\nnovelty = 1", "version 2 is newer than this risflow reads"),
        ("[blocks.sink]", '[blocks."a.b"]', "'a.b' is not a valid name"),
        ("[blocks.sink]", "[blocks.sink", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_file_key_and_nearest_name(tmp_path, old, new, expected):
    assert old in PAPER
    path = write(tmp_path, PAPER.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{re.escape(expected)}"):
        Flowgraph.load(path).check()


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("chanel.snr_db", "paper.toml: --set chanel.snr_db: there is no block 'chanel'; did you mean 'channel'?"),
        ("snr_db", "write BLOCK.PARAM=VALUE"),
        ("channel", "write BLOCK.PARAM=VALUE"),
        ("channel.snr", "paper.toml with --set: channel.snr: unknown key; did you mean 'snr_db'?"),
        ("channel.snr_db.x", "snr_db is not a table"),
    ],
)
def test_a_bad_setting_is_refused(key, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        Flowgraph.load("paper", {key: 1}).check()


def test_an_unknown_flowgraph_gets_the_nearest_name():
    with pytest.raises(InputError, match="did you mean 'realtime'"):
        Flowgraph.load("real-time")


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")])
def test_a_file_from_windows_runs_alike(tmp_path, encoding, line_end):
    path = write(tmp_path, f"subframes = 3\nseed = 5{TOY_GRAPH}".replace("\n", line_end), encoding)
    summary = Flowgraph.load(path).run(in_process=True)
    assert (summary["subframes_out"], summary["seed"]) == (3, 5)


def test_a_users_block_is_found_beside_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "beside_the_graph.py").write_text("from toy_blocks import Pass as Mine\n")
    path = write(tmp_path, TOY_GRAPH.replace("toy_blocks:Pass", "beside_the_graph:Mine"))
    assert Flowgraph.load(path).run(2, in_process=True)["subframes_out"] == 2


def test_only_a_feedback_input_may_close_a_cycle():
    class Merge(Add):
        inputs = {"in": Add.inputs["in"], "back": Add.inputs["in"]}  # noqa: RUF012

    graph = Flowgraph().add("source", Count).add("merge", Merge).add("again", Pass)
    with pytest.raises(InputError, match="cycle among merge, again"):
        graph.connect("source -> merge -> again -> merge.back").check()


def test_an_open_output_is_refused():
    with pytest.raises(InputError, match=r"a\.out: this output \(Number\) is not connected"):
        Flowgraph().add("source", Count).add("a", Pass).connect("source -> a").check()


def test_a_block_that_breaks_the_contract_is_refused():
    class Lazy(Block):
        inputs = {"in": Port(Keep.inputs["in"].type)}  # noqa: RUF012

    with pytest.raises(InputError, match="Lazy needs a method work"):
        Flowgraph().add("source", Count).add("a", Lazy).connect("source -> a").check()


def test_a_bug_in_a_check_names_its_block():
    class Buggy(Discard):
        def check(self, streams):
            raise KeyError("x")

    with pytest.raises(RunError, match="block 'a' failed: KeyError"):
        Flowgraph().add("source", Count).add("a", Buggy).connect("source -> a").check()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"subframes": 0}, "subframes: expected int >= 1"),
        ({"seed": -1}, "seed: expected int >= 0"),
        ({"wait_subscribers": 1}, "add --publish"),
        ({"out": "no/such/x.jsonl"}, "--out: no/such/x.jsonl: there is no directory"),
        ({"publish": "5555"}, "--publish: '5555' is not an endpoint"),
        ({"publish": "tcp://*:5555"}, "--publish: tcp://*:5555 is open to other machines"),
        ({"host": "a"}, "has no [hosts]"),
    ],
)
def test_a_bad_option_is_refused(tmp_path, options, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        Flowgraph.load(write(tmp_path, TOY_GRAPH)).run(**{"subframes": 1} | options)


def test_out_needs_estimates(tmp_path):
    with pytest.raises(InputError, match="--out: no block has an output of type Estimate"):
        Flowgraph().add("source", Count).add("a", Discard).connect("source -> a").run(1, out=tmp_path / "x")


def test_the_file_in_the_manual_passes_its_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).resolve().parents[3] / "docs" / "flowgraphs.md").read_text()
    assert Flowgraph.load(write(tmp_path, re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])).check() is None
