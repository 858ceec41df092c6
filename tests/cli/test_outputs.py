"""No output replaces an input of its run, or another output, under any name."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import risflow as rf
from command_jig import runner
from risflow.formats.link_file import write_link
from risflow.formats.recording import RecordingWriter
from risflow.runtime.graph.spec import shipped_folder

GRAPH = """
edges = ["source -> channel -> frame_assembler -> tensor_buffer -> estimator -> sink", "tensor_buffer -> recorder"]
[blocks]
source = { link_file = "link.npz" }
channel = { type = "ris_channel", table = "t.csv", bs_table = "bs.csv" }
frame_assembler = {}
tensor_buffer = {}
estimator = { calibration = "gains.npz" }
sink = { type = "jsonl", path = "e.jsonl" }
recorder = { path = "new" }
"""
OWN_BLOCK = """
from risflow.sinks.metrics import MetricsSink
from risflow.runtime import Parameters

class Late(MetricsSink):
    class Params(Parameters, frozen=True, kw_only=True):
        notes: str
"""
STUDY = 'methods = ["ml"]\ntrials = 1\nchannel.table = "t.csv"\nestimator.calibration = "gains.npz"\n'
GAINS, RUN = "--set calibration=gains.npz", "run g.toml --subframes 1"
OWN = "run paper --subframes 1 --set sink.type=late_reader:Late --set sink.notes=p.csv"
PAIR = "r.sigmf-meta r.sigmf-data"
# A command, the file that it would write, and those that it reads.
COMMANDS = [
    (f"estimate r {GAINS} --out o.npz", "o.npz", f"{PAIR} gains.npz"),
    (f"estimate c.npz --link link.npz --join {GAINS} --out o.mat", "o.mat", "c.npz link.npz gains.npz"),
    (f"{RUN} --out o", "o", "g.toml link.npz t.csv bs.csv gains.npz"),
    (f"{RUN} --summary o", "o", "g.toml link.npz t.csv gains.npz"),
    (RUN, "e.jsonl", "g.toml t.csv"),
    (RUN, "new.sigmf-data", "gains.npz"),
    (f"{RUN} --set sink.type=csv", "e.jsonl", "t.csv"),
    (f"{RUN} --set sink.type=arrays --set sink.path=o.npz", "o.npz", "gains.npz"),
    ("run replay --set source.path=r --out o", "o", PAIR),
    ("run locate --subframes 1 --set channel.table=t.csv --set sink.path=o", "o", "t.csv t.json"),
    (f"{OWN} --out o", "o", "p.csv late_reader.py"),
    (f"predict c.npz --for link.npz {GAINS} --out o.npz", "o.npz", "c.npz link.npz gains.npz"),
    (f"calibrate r {GAINS} --out o.npz", "o.npz", f"{PAIR} gains.npz"),
    ("calibrate c.npz --out o.npz", "o.png", "c.npz"),
    ("steer c.npz --among link.npz --out o.csv", "o.csv", "c.npz link.npz"),
    (f"steer c.npz {GAINS} --out o.csv --plot o.png", "o.png", "c.npz gains.npz"),
    ("capture dbm.csv --patterns p.csv --positions xyz.csv --out o.npz", "o.npz", "dbm.csv p.csv xyz.csv"),
    ("patterns --positions xyz.csv --count 2 --out o.csv", "o.csv", "xyz.csv"),
    ("sweep s.toml --out .", "results.csv", "s.toml t.csv gains.npz"),
    ("dataset s.toml --out o.h5", "o.h5", "s.toml t.csv"),
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    link = rf.LinkSettings().draw(rng)
    y = rf.simulate(link, rf.Scenario(paths=1).draw(link, rng), 20, rng)
    write_link(folder / "link.npz", link)
    with np.load(folder / "link.npz") as keys:
        np.savez(folder / "c.npz", **keys, Y=y)
    writer = RecordingWriter(folder / "r", link)
    writer.write(y, subframe=0, time_s=0.0)
    writer.close()
    sizes = {"ris_gains": link.ris_cells, "bs_gains": len(link.precoder), "ms_gains": len(link.combiner)}
    np.savez(folder / "gains.npz", version=1, **{key: np.ones(size) for key, size in sizes.items()})
    shutil.copy(shipped_folder() / "drives/canyon.json", folder / "t.json")
    table = "".join((shipped_folder() / "drives/canyon.csv").read_text().splitlines(keepends=True)[:2])
    texts = {"g.toml": GRAPH, "s.toml": STUDY, "late_reader.py": OWN_BLOCK, "t.csv": table, "bs.csv": table}
    texts |= {"p.csv": "0,1\n1,1\n", "dbm.csv": "-50\n-52\n", "xyz.csv": "0,0,0\n0.04,0,0\n"}
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def refusal(inputs, monkeypatch, capsys):
    """Runs a command that must be refused, and must change no file."""
    monkeypatch.chdir(inputs)
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def contents():
        return {path.name: path.read_bytes() for path in inputs.iterdir() if path.is_file()}

    def run(command):
        before = contents()
        message = runner(capsys)(*command.split(), status=2)
        assert contents() == before
        return message

    return run


@pytest.mark.parametrize(("command", "output", "sources"), COMMANDS)
def test_no_link_leads_an_output_to_an_input(refusal, command, output, sources):
    for source in sources.split():
        for link in (os.link, os.symlink):
            link(source, output)
            try:
                assert "would be overwritten" in refusal(command), source
            finally:
                os.unlink(output)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"estimate c.npz {GAINS} --out gains.npz", "gains.npz is the input gains.npz"),
        (f"{RUN} --summary ./t.csv", "t.csv is the input"),
        (f"{RUN} --out e.jsonl", "--out: e.jsonl is also written by sink"),
        (f"{RUN} --summary new.sigmf-meta", "recorder.path: new.sigmf-meta is also written by --summary"),
        ("calibrate c.npz --out o.png", "o.png is also written by --out"),
    ],
)
def test_the_message_names_both(refusal, command, cause):
    assert cause in refusal(command)


def test_the_link_file_beside_a_waveform_is_an_output(tmp_path, inputs):
    shutil.copy(inputs / "link.npz", tmp_path / "w-link.npz")
    graph = rf.Flowgraph().add("source", link_file=tmp_path / "w-link.npz").add("modulator")
    graph.add("recorder", path=tmp_path / "w").connect("source -> modulator -> recorder.raw")
    with pytest.raises(rf.InputError, match=r"w-link\.npz is the input"):
        graph.check()


@pytest.mark.parametrize(("command", "name"), [("locate p.csv", "p.csv"), ("estimate c.npz", "c.npz")])
def test_standard_output_may_not_be_appended_to_an_input(refusal, command, name):
    saved = os.dup(1)
    with Path(name).open("ab") as file:
        os.dup2(file.fileno(), 1)
    try:
        assert f"/dev/stdout is the input {name}" in refusal(command)
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def test_one_runs_output_is_the_next_ones_input_and_a_device_is_shared(tmp_path, inputs, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        runner(capsys)("patterns", "--positions", inputs / "xyz.csv", "--count", 2, "--seed", 1, "--out", "p.csv")
        options = "--patterns", "p.csv", "--positions", inputs / "xyz.csv", "--frequency", "3.5GHz"
        runner(capsys)("capture", inputs / "dbm.csv", *options, "--out", f"{_}.npz")
    graph = rf.Flowgraph.load(inputs / "g.toml", {"sink.path": os.devnull})
    assert graph.run(1, out=os.devnull, in_process=True)["subframes_out"] == 1
