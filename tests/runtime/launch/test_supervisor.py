"""Graphs of real processes and sockets, run from Python."""

import os

import psutil
import pytest

from graph_jig import LARGE, chain, open_gate
from risflow import Flowgraph, InputError, RunError
from risflow.runtime.launch import supervisor
from toy_blocks import Add, Count, Delay, Discard, Keep, Pass, Sturdy

pytestmark = pytest.mark.usefixtures("nothing_is_left")


@pytest.mark.parametrize(
    ("options", "source", "sink"),
    [
        ({}, {}, {}),
        ({"queue": 1}, {"size": LARGE}, {}),
        ({}, {"size": LARGE, "lend": True}, {}),
        ({"queue": 3}, {"size": LARGE, "lend": True}, {"hold": True}),
        ({"shared_memory": False}, {"size": LARGE}, {"hold": True}),
    ],
    ids=["small", "refilled", "handed over", "kept past the pool's size", "sockets alone"],
)
def test_every_message_arrives_once_whole_and_in_order(options, source, sink):
    summary = chain((Pass, {}), (Pass, {}), source=source | {"era_length": 70}, sink=sink, **options).run(200)
    assert summary["metrics"] == {"values": list(range(200)), "eras": [n // 70 for n in range(200)], "setups": 3}
    assert (summary["subframes_in"], summary["subframes_out"], summary["dropped"]) == (200, 200, 0)
    assert summary["edges"]["m0.out -> m1.in"] == {"sent": 200, "dropped": 0}
    pids = [pid for block in summary["blocks"].values() for pid in block["pids"]]
    assert len({*pids, os.getpid()}) == 5
    assert 0 < summary["latency_s"]["p50"] <= summary["latency_s"]["p99"] < summary["duration_s"] * 1.01 + 1


def test_an_array_is_handed_along_more_edges_than_a_slot_has_flags():
    summary = chain(*[(Pass, {})] * 10, source={"size": LARGE, "lend": True}).run(60)
    assert summary["metrics"]["values"] == list(range(60))


def test_each_branch_of_a_fan_out_has_its_own_array():
    class Spoil(Keep):
        def work(self, number):
            super().work(number)
            number.array[:] = -1

    graph = Flowgraph().add("source", Count, size=LARGE, lend=True).add("a", Spoil).add("b", Spoil).add("c", Spoil)
    blocks = graph.connect("source -> a", "source -> b", "source -> c").run(100)["blocks"]
    assert [blocks[name]["metrics"]["values"] for name in "abc"] == [list(range(100))] * 3


@pytest.mark.parametrize(
    ("replicas", "queue", "count"), [((3,), 8, 100), ((4,), 1, 2), ((2, 3), 1, 101), ((3, 2), 4, 99)]
)
def test_replicas_keep_the_order(replicas, queue, count):
    middle = [(Sturdy, {"replicas": each, "fault": "skip", "at": [1]}) for each in replicas]
    summary = chain(*middle, source={"size": LARGE}, queue=queue).run(count)
    assert summary["metrics"]["values"] == [n for n in range(count) if n != 1]
    assert summary["metrics"]["setups"] == 1
    assert len(set(summary["blocks"]["m0"]["pids"])) == replicas[0]


@pytest.mark.parametrize("in_process", [False, True])
@pytest.mark.parametrize(
    ("block", "fault", "kind", "text"),
    [
        (Pass, "raise", RunError, r"block 'm0' failed: ZeroDivisionError: boom \(.*toy_blocks.py, line \d+\)"),
        (Sturdy, "raise", RunError, "block 'm0' failed: ZeroDivisionError: boom"),
        (Pass, "wrong_type", RunError, "m0.*malformed Number: Expected `int`, got `str`"),
        (Sturdy, "wrong_type", RunError, "m0.*malformed Number: Expected `int`, got `str`"),
        (Pass, "start", RunError, "block 'm0' failed: OSError: no such device"),
        (Pass, "bad_input", InputError, "m0: cut short"),
    ],
)
def test_an_exception_stops_the_graph_and_names_block_and_cause(block, fault, kind, text, in_process):
    with pytest.raises(kind, match=text) as caught:
        chain((block, {"fault": fault, "at": [3]})).run(in_process=in_process)
    assert getattr(caught.value, "summary", {}).get("status") == (None if fault == "start" else "failed")


def test_the_death_of_an_ordinary_block_stops_the_graph():
    with pytest.raises(RunError, match=r"block 'm0' \(pid \d+\) was killed by SIGKILL"):
        chain((Pass, {"fault": "die", "at": [3]})).run()


def test_a_stalled_sink_holds_the_source_back(tmp_path):
    os.mkfifo(gate := tmp_path / "gate")
    seen = []

    def watch(progress):
        seen.append(progress.subframes_in)
        if seen.count(8) == 4:
            seen.append(8)
            open_gate(gate)

    summary = chain((Pass, {}), source={"size": LARGE}, sink={"gate": gate}, queue=4).run(50, watch=watch)
    assert max(seen[: seen.index(8) + 4]) == 8  # two queues of four
    assert summary["metrics"]["values"] == list(range(50))


@pytest.mark.parametrize("middle", [(Pass, {}), (Sturdy, {"replicas": 2})], ids=["plain", "after replicas"])
def test_an_edge_that_drops_keeps_only_its_queue_and_counts_the_rest(middle, tmp_path):
    os.mkfifo(gate := tmp_path / "gate")
    opened = []

    def watch(progress):
        if progress.subframes_in == 300 and not opened:
            opened.append(open_gate(gate))

    summary = chain(middle, sink={"gate": gate}, queue=4).drop("sink").run(300, watch=watch)
    values = summary["metrics"]["values"]
    assert values[:4] == [0, 1, 2, 3]
    assert all(value >= 300 - 3 * 8 for value in values[4:])  # those that were still upstream when the gate opened
    assert values == sorted(set(values))
    assert (summary["subframes_in"], summary["subframes_out"], summary["dropped"]) == (
        300,
        len(values),
        300 - len(values),
    )


def loop(delay):
    graph = Flowgraph().add("source", Count).add("add", Add).add("delay", Delay, by=delay).add("sink", Keep)
    return graph.connect("source -> add -> delay -> add.back", "add -> sink")


@pytest.mark.parametrize("in_process", [False, True])
@pytest.mark.parametrize("delay", [1, 3, 40])
def test_a_feedback_loop_gives_one_result(delay, in_process):
    expected = [sum(range(n % delay, n + 1, delay)) for n in range(100)]
    assert loop(delay).run(100, in_process=in_process)["metrics"]["values"] == expected


@pytest.mark.parametrize("in_process", [False, True])
def test_a_loop_that_nothing_starts_is_reported(in_process, monkeypatch):
    monkeypatch.setattr(supervisor, "STUCK_S", 1.5)
    with pytest.raises(RunError, match=r"stuck: .*add"):
        loop(0).run(100, in_process=in_process)


@pytest.mark.parametrize("in_process", [False, True])
def test_a_paced_source_never_runs_ahead(in_process):
    summary = chain(source={"period_s": 0.01}).run(21, in_process=in_process)
    assert summary["duration_s"] >= 0.2


def test_a_paced_source_says_when_it_falls_behind(tmp_path, capfd):
    os.mkfifo(gate := tmp_path / "gate")
    ticks = []

    def watch(progress):
        ticks.append(progress)
        if len(ticks) == 8:
            open_gate(gate)

    summary = chain(source={"period_s": 1e-4}, sink={"gate": gate}).run(50, watch=watch)
    assert summary["blocks"]["source"]["counters"]["late_subframes"] >= 40
    assert "source: falling behind real time" in capfd.readouterr().err


def test_sockets_lie_in_a_private_directory_and_no_port_is_open():
    def watch(progress):
        for (pid,) in progress.pids.values():
            process = psutil.Process(pid)
            own = {each.laddr for each in psutil.Process().net_connections("inet")}
            assert {each.laddr for each in process.net_connections("inet")} <= own
            folders.update(
                os.path.dirname(each.laddr) for each in process.net_connections("unix") if "risflow-" in each.laddr
            )
        modes.extend(os.stat(folder).st_mode & 0o777 for folder in folders)
        return True

    folders, modes = set(), []
    summary = Flowgraph().add("source", Count).add("sink", Discard).connect("source -> sink").run(watch=watch)
    assert set(modes) == {0o700}
    assert summary["status"] == "stopped"
    assert summary["subframes_in"] == summary["blocks"]["sink"]["counters"]["messages"]
