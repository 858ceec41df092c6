"""The commands run, subscribe, keygen and blocks, as a user types them."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import zmq

from launching import PATIENCE_S, TOY_GRAPH, Launch
from risflow import Flowgraph
from risflow.catalogue import BLOCKS
from risflow.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
PACED = "--set", "source.period_s=0.002"


@pytest.fixture
def folder(tmp_path_factory):
    """With a short path, as sockets need."""
    made = tmp_path_factory.mktemp("r")
    (made / "g.toml").write_text(TOY_GRAPH)
    return made


def records(path):
    text = path.read_text()
    assert text.endswith("\n")
    return [json.loads(line) for line in text.splitlines()]


def numbers(path):
    return [record["subframe"] for record in records(path)]


def leftovers(folder):
    return [path for path in folder.rglob("*") if path.is_socket() or path.name.startswith("risflow-")]


def await_estimates(endpoint, count=200):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.subscribe(b"estimate")
        socket.connect(endpoint)
        for _ in range(count):
            socket.recv_multipart()


def test_the_paper_streams_to_a_plain_subscriber_what_it_gives_in_process(folder):
    options = "--subframes", 6, "--seed", 3, "--out", "o.jsonl", "--summary", "s.json", "--set", "estimator.replicas=2"
    with (
        Launch(folder, "run", "paper", *options, "--publish", "tcp://127.0.0.1:0", "--wait-subscribers", 1) as run,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.subscribe(b"")
        socket.connect(run.wait_for(r"publishing on (\S+);")[1])
        run.running()
        assert run.finish() == 0
        socket.rcvtimeo = PATIENCE_S * 1000
        topics, published = zip(*(socket.recv_multipart() for _ in range(7)), strict=True)
    assert topics == (b"estimate",) * 6 + (b"end",)
    assert json.loads(published[-1]) == {"version": 1, "records": 6, "complete": True, "stopped": False}
    assert list(map(json.loads, published[:-1])) == records(folder / "o.jsonl")
    summary = json.loads((folder / "s.json").read_text())
    assert (summary["subframes_in"], summary["subframes_out"], summary["dropped"]) == (6, 6, 0)
    assert summary["subframes_per_s"] > 0
    assert summary["metrics"]["nmse_db"] < -25
    assert all(0 < summary["blocks"][name]["busy_fraction"] <= 1 for name in ("channel", "estimator"))

    Flowgraph.load("paper").run(6, seed=3, out=folder / "alone.jsonl", in_process=True)
    streamed, alone = (
        [each | {"compute_s": 0} for each in records(folder / name)] for name in ("o.jsonl", "alone.jsonl")
    )
    assert streamed == alone


@pytest.mark.parametrize(
    ("send", "number", "options"),
    [
        (os.killpg, signal.SIGINT, []),
        (os.kill, signal.SIGTERM, []),
        (os.killpg, signal.SIGTERM, []),
        (os.killpg, signal.SIGINT, ["--in-process"]),
    ],
)
def test_a_signal_drains_and_leaves_whole_files_and_a_summary(folder, send, number, options):
    outputs = "--out", "o.jsonl", "--summary", "s.json", "--publish", "ipc://p"
    with Launch(folder, "run", "g.toml", *PACED, *outputs, *options) as run:
        run.wait_for("publishing") if options else run.running()
        await_estimates(f"ipc://{folder}/p", 20)
        send(run.process.pid, number)
        assert run.finish() == 0
        assert not run.survivors() + leftovers(folder)
    summary = json.loads((folder / "s.json").read_text())
    assert summary["status"] == "stopped"
    assert numbers(folder / "o.jsonl") == list(range(summary["subframes_in"]))


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_nothing_outlives_a_killed_launcher(folder, send):
    with Launch(folder, "run", "g.toml", *PACED, "--out", "o.jsonl", "--publish", "ipc://p") as run:
        pids = run.running()
        await_estimates(f"ipc://{folder}/p")
        assert len(leftovers(folder)) > len(pids)
        os.kill(pids["publish"], signal.SIGSTOP)  # it cannot end by itself, nor remove its socket
        send(run.process.pid, signal.SIGKILL)
        run.finish()
        assert len(run.family) > len(pids)
        assert not run.survivors() + leftovers(folder)
    assert (found := numbers(folder / "o.jsonl")) == list(range(len(found)))


def test_sigterm_cuts_a_stream_that_cannot_drain(folder):
    with Launch(folder, "run", "g.toml", "--summary", "s.json") as run:
        os.kill(run.running()["sink"], signal.SIGSTOP)
        run.process.terminate()
        assert run.finish() == 1
        assert "before the stream had drained" in run.errors
        assert not run.survivors() + leftovers(folder)
    assert json.loads((folder / "s.json").read_text())["status"] == "failed"


def test_ctrl_c_before_the_start_replaces_no_file(folder):
    for name in ("o.jsonl", "s.json"):
        (folder / name).write_text("yesterday")
    options = "--out", "o.jsonl", "--summary", "s.json", "--publish", "ipc://p", "--wait-subscribers", 1
    with Launch(folder, "run", "g.toml", *options) as run:
        run.wait_for("waiting for 1 subscriber")
        os.killpg(run.process.pid, signal.SIGINT)
        assert run.finish() == 0
    assert [(folder / name).read_text() for name in ("o.jsonl", "s.json")] == ["yesterday"] * 2
    assert not leftovers(folder)


def test_a_full_disk_is_status_1_with_the_name_and_whole_records(folder):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    options = "--out", "o.jsonl", "--set", "source.size=20000"  # the limit holds for shared memory too
    with Launch(folder, "run", "g.toml", *options, preexec_fn=limit_files) as run:
        assert run.finish() == 1
        assert "cannot write o.jsonl" in run.errors
    assert (found := numbers(folder / "o.jsonl")) == list(range(len(found)))


def test_subscribers_with_keys_get_the_whole_stream(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name in ("lab", "me"):
        with pytest.raises(SystemExit, match="0"):
            main(["keygen", name])
    access = "--key", "lab.key_secret", "--allow", "me.key", "--publish", "tcp://127.0.0.1:0"
    with Launch(folder, "run", "g.toml", "--subframes", 30, *access, "--wait-subscribers", 3) as run:
        endpoint = run.wait_for(r"publishing on (\S+);")[1]
        keys = "--key", "me.key_secret", "--server-key", "lab.key"
        with (
            Launch(folder, "subscribe", endpoint, "--json", *keys) as whole,
            Launch(folder, "subscribe", endpoint, "--count", 2, *keys) as few,
        ):
            tool = [sys.executable, ROOT / "tools" / "subscribe.py", endpoint, "me.key_secret", "lab.key"]
            plain = subprocess.run(tool, capture_output=True, text=True, timeout=PATIENCE_S, check=True)
            assert (run.finish(), whole.finish(), few.finish()) == (0, 0, 0)
    assert [json.loads(line)["subframe"] for line in whole.output.splitlines()] == list(range(30))
    assert plain.stdout == whole.output
    assert few.output == "subframe 0  guess  ok  0 paths\nsubframe 1  guess  ok  0 paths\n"


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (
            ["--set", "middle.fault=raise", "--set", "middle.at=[0]"],
            1,
            "block 'middle' failed: ZeroDivisionError: boom",
        ),
        (["--set", "middle.fualt=raise"], 2, "g.toml with --set: middle.fualt: unknown key; did you mean 'fault'?"),
        (["--set", "middle"], 2, "expected NAME=VALUE"),
        (["--drop", "snik"], 2, "did you mean 'sink'?"),
        (["--out", "g.toml"], 2, "--out: g.toml is the input"),
        (["--out", "x", "--summary", "./x"], 2, "would be overwritten"),
        (["--summary", "no/s.json"], 2, "there is no directory no"),
        (["--publish", "ipc://g.toml"], 2, "existing file"),
        (["--summary", "/dev/full"], 1, "cannot write /dev/full"),
    ],
)
def test_a_failure_has_its_status_and_a_message(folder, monkeypatch, capfd, arguments, status, text):
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit, match=str(status)):
        main(["run", "g.toml", "--subframes", "2", *arguments])
    assert text in capfd.readouterr().err
    assert (folder / "g.toml").read_text() == TOY_GRAPH


def test_blocks_lists_ports_and_parameters(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    with pytest.raises(SystemExit, match="0"):
        main(["blocks"])
    listing = capsys.readouterr().out
    assert all(f"\n{name}: " in f"\n{listing}" for name in BLOCKS)
    assert all(text in listing for text in ("snr_db = 20", "replicas = 1", "(output, optional: Truth)"))


def test_the_reference_page_is_up_to_date(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["blocks", "--markdown"])
    page = (ROOT / "docs" / "reference.md").read_text()
    assert page == capsys.readouterr().out, "run: risflow blocks --markdown > docs/reference.md"
