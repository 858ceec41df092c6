"""Graphs of real processes and sockets, run from Python."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

from risflow import Flowgraph, InputError, RunError
from risflow.runtime import supervisor
from toy_blocks import Add, Count, Delay, Discard, Keep, Number, Pass, Sturdy

LARGE = 20_000  # elements, so that an array travels outside its message's body


def chain(*middle, source=None, sink=None, **options):
    graph = Flowgraph(**options).add("source", Count, **source or {})
    names = [f"m{index}" for index in range(len(middle))]
    for name, (block, params) in zip(names, middle, strict=True):
        graph.add(name, block, **params)
    return graph.add("sink", Keep, **sink or {}).connect(" -> ".join(["source", *names, "sink"]))


def open_gate(path):
    with open(path, "wb"):
        pass


@pytest.fixture(autouse=True)
def _nothing_is_left(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("t")
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before
    assert not list(folder.iterdir())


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


@pytest.mark.parametrize(("replicas", "shared_memory"), [((1,), True), ((3,), False), ((2, 3), True)])
def test_twenty_kills_at_random_moments_lose_and_repeat_nothing(replicas, shared_memory):
    rng, killed = random.Random(1), {}
    middle = [(Sturdy, {"replicas": each}) for each in replicas]

    def kill(progress):
        pid = rng.choice([pid for index in range(len(replicas)) for pid in progress.pids[f"m{index}"]])
        # A message that is in hand at three deaths is given up, whoever kills. So a kill waits until the stream is
        # further past the last but one than the queues are long.
        due = len(killed) < 2 or progress.subframes_out > list(killed.values())[-2] + 200
        if due and len(killed) < 20 and pid and pid not in killed:
            killed[pid] = progress.subframes_in
            os.kill(pid, signal.SIGKILL)
        return len(killed) == 20 and due

    source = {"size": LARGE, "era_length": 7, "lend": True, "period_s": 5e-4}
    graph = chain(*middle, source=source, shared_memory=shared_memory)
    summary = graph.add("other", Keep).connect("m0 -> other").run(watch=kill, quiet=True)
    count = summary["subframes_in"]
    for name in ("sink", "other"):
        assert summary["blocks"][name]["metrics"]["values"] == list(range(count))
        assert summary["blocks"][name]["metrics"]["eras"] == [n // 7 for n in range(count)]
    assert sum(block["restarts"] for block in summary["blocks"].values()) == 20
    assert summary["subframes_out"] == count


@pytest.mark.parametrize("replicas", [1, 2])
def test_results_that_reach_a_restarted_block_are_counted_once(replicas, tmp_path):
    dying = {"fault": "die", "at": [20, 49], "once": tmp_path, "replicas": replicas}
    seen = []
    graph = chain((Sturdy, {"fault": "skip", "at": [3]}), (Sturdy, dying), source={"period_s": 0.01})
    summary = graph.run(50, watch=lambda progress: seen.append(progress.subframes_out))
    assert (summary["subframes_out"], summary["dropped"], summary["blocks"]["m1"]["restarts"]) == (49, 0, 2)
    assert seen == sorted(seen)
    assert summary["subframes_per_s"] > 0
    assert summary["latency_s"]["p99"] > 0


@pytest.mark.parametrize("fault", ["die", "hang"])
def test_a_block_that_dies_or_hangs_once_gets_the_message_again(fault, tmp_path, capfd):
    params = {"fault": fault, "at": [0, 29], "once": tmp_path, "hang_timeout_s": 0.5 if fault == "hang" else 60}
    summary = chain((Sturdy, params), source={"size": LARGE}).run(30)
    assert summary["metrics"]["values"] == list(range(30))
    assert summary["blocks"]["m0"]["restarts"] >= 2
    assert {"die": "killed by SIGKILL", "hang": "hung for more than"}[fault] in capfd.readouterr().err


def test_a_block_that_is_stopped_between_messages_counts_as_hung():
    stopped = []

    def stop(progress):
        if not stopped:
            stopped.append(progress.pids["m0"][0])
            os.kill(stopped[0], signal.SIGSTOP)
        return progress.pids["m0"] != stopped

    summary = chain((Sturdy, {"hang_timeout_s": 0.5}), source={"period_s": 0.01}).run(watch=stop)
    assert summary["metrics"]["values"] == list(range(summary["subframes_in"]))
    assert summary["blocks"]["m0"]["restarts"] >= 1


@pytest.mark.parametrize("replicas", [1, 2])
def test_a_message_that_kills_three_times_is_stood_in_for(replicas):
    summary = chain((Sturdy, {"fault": "die", "at": [5, 7], "replicas": replicas})).run(20)
    assert summary["metrics"]["values"] == [-n if n in (5, 7) else n for n in range(20)]
    assert summary["blocks"]["m0"]["restarts"] == 6


class Unlucky(Sturdy):
    """Ends by ``signal`` in its first ``deaths`` lives with message 0 in hand, as work or as a stand-in."""

    class Params(Sturdy.Params, frozen=True):
        signal: int = 0
        deaths: int = 0

    def fails(self, number):
        notes = Path(self.params.once)
        if number.value == 0 and len(list(notes.iterdir())) < self.params.deaths:
            (notes / str(os.getpid())).touch()
            signal.signal(signal.SIGUSR1, signal.SIG_DFL)
            signal.raise_signal(self.params.signal)
        return False

    def stand_in(self, number):
        self.fails(number)
        self.emit(Number(-1, np.full(1, -1)))


@pytest.mark.parametrize(
    ("number", "deaths", "first"),
    [(signal.SIGKILL, 2, 0), (signal.SIGKILL, 3, -1), (signal.SIGKILL, 32, -1), (signal.SIGUSR1, 5, -1)],
)
def test_the_stream_outlasts_deaths_on_one_message(number, deaths, first, tmp_path):
    summary = chain((Unlucky, {"signal": int(number), "deaths": deaths, "once": tmp_path})).run(4)
    assert summary["metrics"]["values"] == [first, 1, 2, 3]
    assert summary["blocks"]["m0"]["restarts"] == deaths


@pytest.mark.parametrize(("number", "deaths"), [(signal.SIGKILL, 33), (signal.SIGUSR1, 6)])
def test_a_stand_in_that_keeps_dying_stops_the_graph(number, deaths, tmp_path):
    with pytest.raises(RunError, match=f"killed by {number.name}, even while standing in for message 0"):
        chain((Unlucky, {"signal": int(number), "deaths": deaths, "once": tmp_path})).run(4)


def test_a_block_that_can_no_longer_start_is_not_restarted_for_ever(tmp_path):
    with pytest.raises(RunError, match=r"'m0' .* exited with status 3; that is 3 times in a row"):
        chain((Sturdy, {"fault": "die_in_start", "at": [2], "once": tmp_path / "notes"})).run(20)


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


def test_a_restartable_block_may_not_answer_twice():
    with pytest.raises(RunError, match="at most once"):
        chain((Sturdy, {"fault": "twice", "at": [3]})).run(10)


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


def test_drops_before_a_block_that_restarts_add_up(tmp_path):
    summary = chain((Sturdy, {"fault": "die", "at": [1], "once": tmp_path})).drop("m0").run(3000)
    values = summary["metrics"]["values"]
    assert values[:8] == list(range(8))
    assert values == sorted(set(values))
    assert summary["dropped"] == 3000 - len(values) > 0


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


def test_compiling_is_shown_and_is_no_hang(tmp_path, capfd):
    from numba.core import event

    os.mkfifo(gate := tmp_path / "gate")
    ticks = []

    class Compiling(Sturdy):
        def answer(self, number):
            with event.trigger_event("numba:compile"):
                gate.read_bytes()
            super().answer(number)

    def watch(progress):
        ticks.append(progress)
        if len(ticks) == 15:
            open_gate(gate)

    summary = chain((Compiling, {"hang_timeout_s": 0.5})).run(1, watch=watch)
    assert (summary["subframes_out"], summary["blocks"]["m0"]["restarts"]) == (1, 0)
    assert "compiling kernels for m0" in capfd.readouterr().err
