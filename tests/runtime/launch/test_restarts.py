"""Restartable blocks that die or hang, in graphs of real processes."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import pytest

from graph_jig import LARGE, chain, open_gate
from risflow import RunError
from toy_blocks import Keep, Number, Sturdy

pytestmark = pytest.mark.usefixtures("nothing_is_left")


@pytest.mark.parametrize(("replicas", "shared_memory"), [((1,), True), ((3,), False), ((2, 3), True)])
def test_twenty_kills_at_random_moments_lose_and_repeat_nothing(replicas, shared_memory, monkeypatch):
    monkeypatch.setattr("risflow.runtime.launch.supervisor.TICK_S", 0.02)  # so that `watch` is asked more often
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


def test_a_restart_keeps_the_latencies_of_earlier_lives(tmp_path):
    hanging = {"fault": "hang", "at": [0], "once": tmp_path, "hang_timeout_s": 0.5}
    dying = {"fault": "die", "at": [200], "once": tmp_path}
    summary = chain((Sturdy, hanging), (Sturdy, dying)).run(300, quiet=True)
    assert (summary["subframes_out"], summary["blocks"]["m1"]["restarts"]) == (300, 1)
    assert summary["latency_s"]["p99"] >= 0.5  # the first queueful waited for the block that hung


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


def test_a_restartable_block_may_not_answer_twice():
    with pytest.raises(RunError, match="at most once"):
        chain((Sturdy, {"fault": "twice", "at": [3]})).run(10)


def test_drops_before_a_block_that_restarts_add_up(tmp_path):
    summary = chain((Sturdy, {"fault": "die", "at": [1], "once": tmp_path})).drop("m0").run(3000)
    values = summary["metrics"]["values"]
    assert values[:8] == list(range(8))
    assert values == sorted(set(values))
    assert summary["dropped"] == 3000 - len(values) > 0


@pytest.mark.parametrize("kind", ["numba:compile", "risflow:compile_ahead"])
def test_compiling_is_shown_and_is_no_hang(tmp_path, capfd, kind):
    from numba.core import event

    os.mkfifo(gate := tmp_path / "gate")
    ticks = []

    class Compiling(Sturdy):
        def answer(self, number):
            with event.trigger_event(kind):
                gate.read_bytes()
            super().answer(number)

    def watch(progress):
        ticks.append(progress)
        if len(ticks) == 15:
            open_gate(gate)

    summary = chain((Compiling, {"hang_timeout_s": 0.5})).run(1, watch=watch)
    assert (summary["subframes_out"], summary["blocks"]["m0"]["restarts"]) == (1, 0)
    assert "compiling kernels for m0" in capfd.readouterr().err
