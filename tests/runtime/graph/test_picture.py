"""The picture of a flowgraph, judged by the geometry and the text of its SVG."""

import os
import re
import socket
import subprocess
import sys
from itertools import combinations
from pathlib import Path
from typing import ClassVar
from xml.etree import ElementTree

import msgspec
import numpy as np
import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.image import imread
from matplotlib.textpath import TextPath
from matplotlib.transforms import Bbox
from scipy.interpolate import BPoly

from command_jig import runner
from risflow import Flowgraph, InputError, Port
from risflow.runtime.graph.spec import shipped_folder
from toy_blocks import Count, Discard, Pass

HOSTS = """
edges = [
    "source -> ris_channel -> frame_assembler -> tensor_buffer",
    { path = "tensor_buffer -> estimator", drop = true },
    "estimator -> publisher", "ris_channel.truth -> publisher", "source.sent -> publisher",
]
hosts.radio = { address = "tcp://127.0.0.1:5600", key = "absent.key" }
hosts."a <&> b" = { address = "tcp://127.0.0.1:5700" }
[blocks]
source = { link_file = "absent.npz" }
ris_channel = { table = "absent.csv" }
frame_assembler = {}
tensor_buffer = {}
estimator = { replicas = 3, host = "a <&> b", calibration = "absent.npz" }
publisher = { host = "a <&> b" }
"""


def groups(svg, kind):
    return ElementTree.fromstring(svg).findall(f".//{{*}}g[@class='{kind}']")


def words(element):
    return [text.text for text in element.iterfind(".//{*}text")]


def blocks(svg):
    return {words(node)[0]: words(node)[1:] for node in groups(svg, "node")}


def points(text):
    return np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", text), float)


def frame(group):
    corners = np.concatenate(
        [
            points(each.get("points") or each.get("d", ""))
            for each in group
            if each.tag[-4:] != "text" and (each.get("points") or each.get("d"))
        ]
    )
    return Bbox([corners.min(0), corners.max(0)])


def ink(text):
    font = FontProperties(
        family="DejaVu Sans", weight=text.get("font-weight", "normal"), size=float(text.get("font-size"))
    )
    corners = TextPath((0, 0), text.text, prop=font).vertices * (1, -1)
    assert text.get("text-anchor") == "start"
    return Bbox([corners.min(0), corners.max(0)]).translated(float(text.get("x")), float(text.get("y")))


def curve(edge):
    controls = points(edge.find("{*}path").get("d"))
    steps = np.linspace(0, 1, 200)
    return np.concatenate([BPoly(controls[n : n + 4, None], [0, 1])(steps) for n in range(0, len(controls) - 1, 3)])


def overlaps(svg):
    nodes, edges = groups(svg, "node"), groups(svg, "edge")
    boxes = [(words(node)[0], frame(node)) for node in nodes]
    free = [(text.text, ink(text)) for each in edges + groups(svg, "cluster") for text in each.iterfind("{*}text")]
    inner = [(text.text, ink(text), frame(node)) for node in nodes for text in node.iterfind("{*}text")]
    found = [(a[0], b[0]) for each in (boxes + free, inner) for a, b in combinations(each, 2) if a[1].overlaps(b[1])]
    found += [(name, "its box") for name, text, box in inner if box.count_contains(text.corners()) < 4]
    for edge in edges:
        line = np.concatenate([curve(edge), points(edge.find("{*}polygon").get("points"))])
        # An edge starts and ends on the inner side of a box's line.
        obstacles = [(name, box.padded(-1.5)) for name, box in boxes] + free
        found += [(edge.findtext("{*}title"), name) for name, box in obstacles if box.count_contains(line)]
    return found


@pytest.mark.parametrize("path", sorted(shipped_folder().rglob("*.toml")), ids=lambda path: path.stem)
def test_a_shipped_graph_is_drawn_whole_and_nothing_overlaps(path):
    graph = Flowgraph.load(path)
    svg, chains = graph.picture(), [getattr(chain, "path", chain) for chain in graph._spec.edges]
    assert blocks(svg).keys() == graph._spec.blocks.keys()
    assert len(groups(svg, "edge")) == sum(chain.count("->") for chain in chains)
    assert overlaps(svg) == []


def test_an_overlap_would_be_seen():
    svg = Flowgraph.load("paper").picture().decode()
    assert overlaps(svg.replace('font-size="10.00"', 'font-size="30"'))
    assert overlaps(re.sub(r'd="M[^C]*C', 'd="M20,-80C', svg))


def test_feedback_is_marked_and_points_back():
    edges = [edge for edge in groups(Flowgraph.load("link").picture(), "edge") if words(edge) == ["feedback"]]
    assert len(edges) == 2
    for edge in edges:
        assert points(edge.find("{*}polygon").get("points"))[:, 0].max() < curve(edge)[:, 0].mean()


def test_hosts_replicas_and_drops_show_with_no_file_process_or_socket(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hosts.toml").write_text(HOSTS)
    for name in ("os.fork", "subprocess.Popen", "zmq.Context"):
        monkeypatch.setattr(name, None)
    monkeypatch.setattr(socket.socket, "bind", None)
    runner(capsys)("graph", "hosts.toml", "--out", "g.svg", "--set", "estimator.replicas=4", "--drop", "publisher")
    svg = (tmp_path / "g.svg").read_text()
    assert blocks(svg)["estimator"][:5] == ["4 replicas", "in", "Tensor", "out", "Estimate"]
    assert {"message", "Truth", "message2", "Symbols"} < set(blocks(svg)["publisher"])
    assert [words(edge) for edge in groups(svg, "edge") if words(edge)] == [["drops"]] * 2
    hosts = {words(host)[0]: frame(host) for host in groups(svg, "cluster")}
    inside = {words(node)[0] for node in groups(svg, "node") if hosts["host a <&> b"].overlaps(frame(node))}
    assert (len(hosts), inside, overlaps(svg)) == (2, {"estimator", "publisher"}, [])


@pytest.mark.parametrize(
    "name", ["<b>&amp;</b>", "$x$ \"a\" 'b' & c", r"\N \n \\ {a|b}:e", "]]>-->", "größe_角度", "a\x00\x1bb"]
)
def test_names_stay_text(name):
    message = msgspec.defstruct("Message", [])
    message.__name__ = spelt = name.replace("\x00", "")
    block = type(spelt, (Pass,), {"outputs": {name: Port(message, optional=True)}})
    graph = Flowgraph().add("node", Count).add("é-1", block).connect("node -> é-1")
    shown = [each.replace("\x00", r"\x00").replace("\x1b", r"\x1b") for each in (spelt, name, spelt)]
    assert blocks(graph.picture())["é-1"] == [shown[0], "in", "Number", *shown[1:]]


def test_a_notebook_shows_what_there_is_of_an_unfinished_graph_and_the_first_fault():
    class Idle(Pass):
        outputs: ClassVar = [int]

    graph = Flowgraph()
    assert blocks(graph._repr_svg_()) == {}
    graph.add("source", Count).add("sink", Discard)
    assert "sink.in: this input" in " ".join(words(ElementTree.fromstring(graph._repr_svg_())))
    graph.add("a", Pass).add("b", Pass).add("typo").add("idle", Idle).add("estimator", replicas="many", host=[])
    graph.connect("source -> later", "a -> b -> a", "source -> sink", "source -> sink", "->").drop("nothing")
    svg = graph._repr_svg_()
    assert blocks(svg).keys() == {"source", "sink", "a", "b", "typo", "idle", "estimator"}
    assert (len(groups(svg, "edge")), blocks(svg)["typo"]) == (3, ["unknown type"])
    assert "there is no block type" in svg
    with pytest.raises(InputError, match="there is no block type 'typo'"):
        graph.picture()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("paper --out g.jpg", "--out: g.jpg: expected a name that ends in .svg"),
        ("paper --out no/g.svg", "there is no directory no"),
        ("paper --out g.svg --set estimator.replica=2", "estimator.replica: unknown key"),
        ("replay --out g.svg --set source.paced=3", "source.paced: "),
        ("paper --out g.svg --drop nothing", "there is no block 'nothing'"),
        ("own.svg --out own.svg", "is the input own.svg"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.svg").write_text(HOSTS)
    assert cause in runner(capsys)("graph", *arguments.split(), status=2)
    assert (os.listdir(), (tmp_path / "own.svg").read_text()) == (["own.svg"], HOSTS)


def test_a_machine_without_fonts_or_programs_draws_the_same_and_says_nothing(tmp_path):
    (tmp_path / "fonts.conf").write_text(f"<fontconfig><cachedir>{tmp_path}</cachedir></fontconfig>")
    bare = os.environ | {"FONTCONFIG_FILE": str(tmp_path / "fonts.conf"), "PATH": ""}
    command = [sys.executable, "-m", "risflow", "graph", "paper", "--out", tmp_path / "bare.png"]
    assert subprocess.run(command, env=bare, capture_output=True, check=True).stderr == b""
    (tmp_path / "usual.png").write_bytes(Flowgraph.load("paper").picture("png"))
    assert imread(tmp_path / "bare.png").shape == pytest.approx(imread(tmp_path / "usual.png").shape, rel=0.05)
    assert Flowgraph.load("paper").picture("pdf").startswith(b"%PDF")


def test_the_manual_shows_the_graphs_as_they_are():
    pictures = sorted(Path(__file__).parents[3].glob("docs/images/graph-*.svg"))
    assert pictures
    for path in pictures:
        old, new = path.read_bytes(), Flowgraph.load(path.stem.removeprefix("graph-")).picture()
        assert (blocks(old), len(groups(old, "edge"))) == (blocks(new), len(groups(new, "edge"))), "run tools/drawings"
