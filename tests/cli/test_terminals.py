"""What reaches a terminal or a pipe: text as text, warnings once, and a quiet end when the reader leaves."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import zmq

from launching import PATIENCE_S, TOY_GRAPH, Launch
from risflow import Flowgraph, InputWarning
from risflow.cli.main import main
from risflow.errors import about, warn

ROOT = Path(__file__).resolve().parents[2]
OBEYED = ["\x1b[2J", "\x9b31m", "\r", "\nrisflow: done", "\u202e"]


@pytest.fixture
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("t")
    (made / "g.toml").write_text(TOY_GRAPH)
    return made


@pytest.mark.parametrize("sequence", OBEYED)
@pytest.mark.parametrize("command", ["estimate", "run"])
def test_a_name_in_an_error_is_shown_as_text(command, sequence, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([command, f"straße{sequence}.x"])
    (line,) = capsys.readouterr().err.splitlines()
    assert f"straße{ascii(sequence)[1:-1]}.x" in line


def test_so_is_one_in_a_usage_error_or_a_warning(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["keygen", "a", "b\x1b]0;title\x07"])
    assert r"b\x1b]0;title\x07" in capsys.readouterr().err
    with pytest.warns(InputWarning, match=r"^a\\x1b\[2J.mat: odd$"), about("a\x1b[2J.mat"):
        warn("odd")


def test_a_terminal_that_knows_only_ascii_gets_symbols_spelt_out():
    plain = os.environ | {"LC_ALL": "POSIX", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "risflow", "blocks", "ris_channel"]
    text = " ".join(subprocess.run(command, env=plain, capture_output=True, check=True).stdout.decode("ascii").split())
    assert "sigma^2 per antenna" in text
    assert "int >= 0, <= 1" in text


@pytest.mark.parametrize("printer", [("--set", "sink.type=console"), ("--out", "/dev/stdout", "--in-process")])
def test_a_run_stops_quietly_when_its_reader_leaves(folder, printer):
    with Launch(folder, "run", "g.toml", "--summary", "s.json", *printer) as run:
        assert "subframe" in run.process.stdout.readline()
        run.process.stdout.close()
        assert run.process.wait(PATIENCE_S) == 0
        assert not {"error:", "failed:", "stopping:"} & set(run.process.stderr.read().split())
    summary = json.loads((folder / "s.json").read_text())
    assert (summary["status"], summary["subframes_out"]) == ("stopped", summary["subframes_in"])


def test_a_warning_from_many_processes_is_one_line(folder):
    doubting = "estimator.fault=warn", "estimator.at=[0,1,2,3,4,5]", "estimator.replicas=3"
    with Launch(folder, "run", "g.toml", "-q", "--subframes", 6, *(f"--set={each}" for each in doubting)) as run:
        assert run.finish() == 0
    assert run.errors == "risflow: warning: estimator: is that so?\n"


def test_in_a_notebook_it_is_a_python_warning(folder):
    with pytest.warns(InputWarning, match="^middle: is that so") as caught:
        Flowgraph.load(folder / "g.toml", {"middle.fault": "warn", "middle.at": [0, 1]}).run(2, quiet=True)
    assert len(caught) == 1


def test_the_plain_subscriber_ends_when_its_publisher_is_gone_without_an_end():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.bind("tcp://127.0.0.1:0")
        command = [sys.executable, ROOT / "tools" / "subscribe.py", socket.last_endpoint.decode()]
        subscriber = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        assert {socket.recv(), socket.recv()} == {b"\1end", b"\1estimate"}
        socket.send_multipart([b"estimate", b"{}"])
    try:
        output, errors = subscriber.communicate(timeout=PATIENCE_S)
    finally:
        subscriber.kill()
    assert (subscriber.returncode, output) == (1, "{}\n")
    assert "went away" in errors
