"""Live parameters, on real processes and sockets."""

import json
import math
import os
import signal
import threading
from typing import Annotated, ClassVar

import msgspec
import pytest
import zmq

from graph_jig import chain
from launching import PATIENCE_S, TOY_GRAPH, Launch
from risflow import Estimate, Flowgraph, Harness, InputError, InputWarning, Live, Parameters, Port, RunError
from risflow.cli.main import main
from risflow.runtime.transport.keys import write_key_pair
from toy_blocks import Count, Guess, Keep, Number


class Bounds(msgspec.Struct, frozen=True):
    low: int = 0


class Marks(Guess):
    """Writes its level into each record's time."""

    class Params(Guess.Params, frozen=True):
        level: Live[Annotated[int, msgspec.Meta(ge=0)]] = 0
        bounds: Live[Bounds] = Bounds()

    def change(self, params):
        if params.level == 13:
            raise InputError("level: that is unlucky")
        return getattr(self, "next", 0)

    def answer(self, number):
        self.next = number.value + 1
        self.emit(Estimate(subframe=number.value, time_s=float(self.params.level), status="ok"))


class Levels(Keep):
    inputs: ClassVar = {"in": Port(Estimate)}

    class Params(Parameters, frozen=True):
        note: Live[str] = ""
        limits: Live[tuple[float, float]] = (0, 1)

    def work(self, estimate):
        self.values.append(estimate.time_s)


def marking(**params):
    graph = Flowgraph().add("source", Count, period_s=1e-3).add("marks", Marks, **params).add("sink", Levels)
    return graph.connect("source -> marks -> sink")


def run_with(graph, *steps, **options):
    """Each step is taken in `watch`, 20 subframes after the last."""
    left, due = list(steps), 20

    def watch(progress):
        nonlocal due
        if progress.subframes_out < due:
            return False
        if not left:
            return True
        left.pop(0)(progress)
        due = progress.subframes_in + 200
        return False

    return graph.run(watch=watch, quiet=True, **options)


@pytest.mark.parametrize(("replicas", "in_process"), [(1, False), (3, False), (1, True)])
def test_a_change_holds_from_the_subframe_that_the_summary_gives(replicas, in_process):
    graph = marking(replicas=replicas)
    summary = run_with(graph, lambda _: graph.set("marks.level", 5).set("s*k.note", "x"), in_process=in_process)
    (change, note), levels = summary["changes"], summary["metrics"]["values"]
    assert change == {"block": "marks", "parameter": "level", "value": 5, "subframe": change["subframe"]}
    assert (note["block"], note["value"], len(levels)) == ("sink", "x", summary["subframes_in"])
    assert 20 <= change["subframe"] < len(levels) > note["subframe"] >= 20
    assert (set(levels[:20]), set(levels[change["subframe"] :])) == ({0}, {5})
    assert levels[change["subframe"] - 1] == 0
    assert graph.run(2, in_process=True, quiet=True)["metrics"]["values"] == [5, 5]


def test_an_infinity_in_a_list_is_spelt_out_since_json_has_none():
    graph = marking()
    summary = run_with(graph, lambda _: graph.set("sink.limits", [-math.inf, 2.5]), in_process=True)
    assert [each["value"] for each in summary["changes"]] == [["-inf", 2.5]]


def test_a_restarted_block_has_the_values_that_were_taken():
    def change_and_kill(progress):
        graph.set("marks.level", 5)
        with pytest.raises(InputError, match=r"^marks\.level: that is unlucky"):
            graph.set("marks.level", 13)
        os.kill(progress.pids["marks"][0], signal.SIGKILL)

    summary = run_with(graph := marking(), change_and_kill)
    (change,) = summary["changes"]
    assert summary["blocks"]["marks"]["restarts"] == 1
    assert set(summary["metrics"]["values"][change["subframe"] :]) == {5}


def test_another_thread_changes_a_run_and_is_told_what_it_cannot():
    graph, flowing, over, errors = marking(), threading.Event(), threading.Event(), []

    def change():
        flowing.wait(PATIENCE_S)
        for key, value in (("marks.replicas", 2), ("marks.level", -1), ("source.size", 1), ("marks.bounds.low", 3)):
            try:
                graph.set(key, value)
            except InputError as error:
                errors.append(str(error))
        over.set()

    (thread := threading.Thread(target=change)).start()
    summary = graph.run(watch=lambda _: flowing.set() or over.is_set(), quiet=True, in_process=True)
    thread.join()
    assert errors == [
        "marks.replicas: this cannot change in a run; those that can are level, bounds",
        "marks.level: expected int >= 0, got -1",
        "source.size: this cannot change in a run; no parameter of source can",
    ]
    assert [each["parameter"] for each in summary["changes"]] == ["bounds.low"]


def test_a_change_that_comes_after_the_blocks_last_message_is_a_warning():
    graph = chain((Marks, {}), source={"period_s": 1e-3}).set("sink.type", Levels)
    graph.add("slow", Count, period_s=0.2).add("other", Keep).connect("slow -> other")
    with pytest.warns(InputWarning, match=r"m0\.level is left for the next run: the stream has ended at m0"):
        summary = graph.run(2, watch=lambda _: graph.set("m0.level", 1) and None, quiet=True, in_process=True)
    assert (summary["status"], summary["changes"]) == ("done", [])


def test_the_harness_changes_a_block_as_a_run_does():
    block = Harness(Marks)
    block.set(level=4)
    with pytest.raises(InputError, match="unlucky"):
        block.set(level=13)
    assert block.feed(Number(0, Harness(Count).produce()[0].array))[0].time_s == 4


def test_the_control_socket_keeps_the_publishers_rules():
    with pytest.raises(InputError, match=r"^--control: tcp://0\.0\.0\.0:0 is open to other machines"):
        chain().run(1, control="tcp://0.0.0.0:0")


def set_with(capsys, *arguments):
    try:
        main(["set", *map(str, arguments)])
    except SystemExit as end:
        return end.code, capsys.readouterr().err


def test_the_command_changes_a_run_which_outlives_every_bad_request(tmp_path, capfd):
    (tmp_path / "g.toml").write_text(TOY_GRAPH.replace("toy_blocks:Guess", "marking:Marks"))
    (tmp_path / "marking.py").write_text(
        "import risflow, toy_blocks\nclass Marks(toy_blocks.Guess):\n"
        "    class Params(toy_blocks.Guess.Params, frozen=True):\n        level: risflow.Live[float] = 0.0\n"
    )
    (lab, lab_secret), (mine, secret), (_, other) = (write_key_pair(tmp_path / name) for name in "abc")
    options = "--control", "tcp://127.0.0.1:0", "--key", lab_secret, "--allow", mine, "--summary", "s.json"
    with Launch(tmp_path, "run", "g.toml", "--set", "source.period_s=0.01", *options) as run:
        endpoint, keys = run.wait_for(r"taking changes on (\S+)")[1], ("--key", secret, "--server-key", lab)
        run.running()
        for arguments, status, cause in (
            (("estimator.level=1",), 1, "refuses this client"),
            (("estimator.level=1", "--key", other, "--server-key", lab), 1, "refuses this client"),
            (("estimator.level=1", "estimator.replicas=2", *keys), 2, "replicas: this cannot change in a run"),
            (("estimator.level=high", *keys), 2, "estimator.level: expected float, got 'high'"),
            (("estimator.levl=1", *keys), 2, "did you mean 'level'?"),
            (("estimatr.level=1", *keys), 2, "did you mean 'estimator'?"),
            (("estimator.level", *keys), 2, "expected NAME=VALUE"),
            (("estimator.level=inf", *keys), 0, 'estimator.level = "inf"'),
        ):
            ended, said = set_with(capfd, endpoint, *arguments)
            assert (ended, cause in said) == (status, True), said
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 0
    summary = json.loads((tmp_path / "s.json").read_text())
    assert ([each["value"] for each in summary["changes"]], summary["dropped"]) == (["inf"], 0)
    status, said = set_with(capfd, endpoint, "estimator.level=1", "--timeout", 0.1)
    assert (status, "no run answers within 0.1 s" in said) == (1, True)


def test_a_plain_socket_is_answered_whatever_it_sends(tmp_path):
    graph, endpoint, replies = marking(), f"ipc://{tmp_path}/c", []
    requests = [b"\xff", b'{"version": 2, "set": []}', b'{"set": ["marks.level=2"]}']
    with zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.connect(endpoint)
        client.send(requests.pop(0))

        def watch(_):
            if client.poll(0):
                replies.append(client.recv_json())
                if not requests:
                    return True
                client.send(requests.pop(0))
            return False

        graph.run(watch=watch, quiet=True, in_process=True, control=endpoint)
    assert [(each["bad_input"], len(each["changes"])) for each in replies] == [(True, 0), (True, 0), (False, 1)]
    assert not list(tmp_path.iterdir())


def test_a_bug_in_change_fails_the_run_and_the_request():
    graph, errors = marking(), []

    class Fails(Levels):
        def change(self, params):
            raise ZeroDivisionError("boom")

    graph.set("sink.type", Fails)
    with pytest.raises(RunError, match="block 'sink' failed: ZeroDivisionError: boom"):
        run_with(graph, lambda _: errors.append(graph.set("sink.note", "x")))
    assert not errors
