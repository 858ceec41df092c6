"""The publisher and the typed subscriber, over real sockets."""

import json
import threading
from typing import ClassVar

import msgspec
import numpy as np
import pytest
import zmq

from risflow import Estimate, Flowgraph, Harness, InputError, Pattern, Port, Position, RunError, Scatterer, Subscriber
from risflow.runtime.transport.endpoints import Server
from risflow.runtime.transport.keys import Access, read_access, write_key_pair
from risflow.sinks.publisher import Publisher
from toy_blocks import Count, Discard, Guess, Pass

ANY_PORT = "tcp://127.0.0.1:0"
PATIENCE_S = 60
ESTIMATES = [Estimate(subframe=n, status="ok", snr_db=1.5 * n) for n in range(20)]


def publisher(**params):
    return Harness(Publisher, {"endpoint": ANY_PORT, "wait_subscribers": 1} | params)


def await_subscribers(block):
    while not block.ready():
        assert block._socket.poll(PATIENCE_S * 1000)


@pytest.mark.parametrize("piece", [1, 7, 20])
def test_a_subscriber_gets_every_estimate_typed_and_in_order(piece):
    with publisher() as harness, Subscriber(harness.block.endpoint, timeout_s=PATIENCE_S) as subscriber:
        await_subscribers(harness.block)
        for start in range(0, len(ESTIMATES), piece):
            harness.feed(*ESTIMATES[start : start + piece])
            harness.block.idle()
        harness.finish()
        assert list(subscriber) == ESTIMATES
        assert (subscriber.ended, subscriber.missed) == (True, 0)


def test_a_subscriber_gets_the_positions_with_their_scatterers():
    survey, scatterer = (
        {"ris_position_m": (0, 0, 5), "bs_position_m": (9, 0, 5)},
        Scatterer(path_id=1, position_m=(1, 2, 3)),
    )
    position = Position(status="ok", clock_offset_s=2e-8, heading_rad=1.0, scatterers=[scatterer], **survey)
    with publisher() as harness, Subscriber(harness.block.endpoint, timeout_s=PATIENCE_S) as subscriber:
        await_subscribers(harness.block)
        harness.feed(ESTIMATES[0])
        harness.feed(position, port="position")
        harness.finish()
        assert list(subscriber.positions()) == [position]


def test_a_late_subscriber_is_told_how_many_positions_or_patterns_it_missed():
    one = np.ones(1)
    sent = {
        "position": Position(status="ok", ris_position_m=(0, 0, 5), bs_position_m=(9, 0, 5)),
        "pattern": Pattern(pattern=one, states=one, precoder=one, combiner=one, expected_gain_db=1.0),
    }
    for topic, message in sent.items():
        with publisher() as harness:
            harness.feed(message, message, port=topic)
            with Subscriber(harness.block.endpoint, timeout_s=PATIENCE_S) as subscriber:
                await_subscribers(harness.block)
                harness.feed(message, port=topic)
                harness.finish()
                assert (len(list(subscriber.texts(topic))), subscriber.missed) == (1, 2)


def test_a_late_subscriber_is_told_what_it_missed_and_a_failed_run_is_no_clean_end():
    with publisher() as harness:
        harness.feed(*ESTIMATES[:3])
        with Subscriber(harness.block.endpoint, timeout_s=PATIENCE_S) as subscriber:
            await_subscribers(harness.block)
            harness.feed(ESTIMATES[3])
            harness.close()
            stream = iter(subscriber)
            assert next(stream) == ESTIMATES[3]
            with pytest.raises(RunError, match="the run failed"):
                next(stream)
            assert subscriber.missed == 3


def test_several_topics_on_one_socket_count_as_one_subscriber():
    with publisher(wait_subscribers=2) as harness, Subscriber(harness.block.endpoint, stats=True) as subscriber:
        while not harness.block._stats_subscribers:
            assert harness.block._socket.poll(PATIENCE_S * 1000)
            assert not harness.block.ready()
        harness.block.context.latency_s = lambda: 0.25
        harness.feed(ESTIMATES[0])
        harness.block.idle()
        (first, _), (second, stats) = subscriber.receive(PATIENCE_S), subscriber.receive(PATIENCE_S)
    assert (first, second) == ("estimate", "stats")
    assert json.loads(stats)["latency_s"] == pytest.approx({"p50": 0.25, "p99": 0.25}, rel=0.01)


def test_a_subscriber_that_never_reads_does_not_stall_the_stream():
    large = Estimate(status="ok", method="x" * 50_000)
    with publisher(backlog=5, linger_s=0) as harness, zmq.Context() as context, context.socket(zmq.SUB) as stopped:
        stopped.rcvhwm = 1
        stopped.subscribe(b"")
        stopped.connect(harness.block.endpoint)
        await_subscribers(harness.block)
        harness.run([large] * 2000)
        received = 0
        while stopped.poll(200):
            received += len(stopped.recv_multipart()) // 2
    assert received < 1000  # the rest was dropped, not kept


@pytest.mark.parametrize("stranger", [None, "unlisted"])
def test_a_client_without_a_listed_key_receives_nothing(tmp_path, monkeypatch, stranger):
    monkeypatch.chdir(tmp_path)
    for name in ("lab", "me", "unlisted"):
        write_key_pair(name)

    class Keyed(Publisher):
        def check(self, streams):
            self.context.access = read_access("lab.key_secret", ["me.key"], False)
            super().check(streams)

    keys = {"key": f"{stranger}.key_secret", "server_key": "lab.key"} if stranger else {}
    with (
        Harness(Keyed, {"endpoint": ANY_PORT, "wait_subscribers": 1}) as harness,
        Subscriber(harness.block.endpoint, timeout_s=PATIENCE_S, **keys) as refused,
    ):
        with pytest.raises(RunError, match="refuses this subscriber"):
            next(iter(refused))
        assert not harness.block.ready()
        with Subscriber(harness.block.endpoint, key="me.key_secret", server_key="lab.key") as listed:
            await_subscribers(harness.block)
            harness.run(ESTIMATES)
            assert list(listed) == ESTIMATES
        assert refused.receive(0) is None


@pytest.mark.parametrize(
    ("last", "error", "text"), [(b"[]", RunError, "went away"), (b'{"version": 2}', InputError, "version 2 is newer")]
)
def test_a_subscriber_drops_junk_and_notices_a_vanished_or_newer_publisher(last, error, text):
    server = Server(zmq.XPUB, ANY_PORT, Access())
    with Subscriber(server.endpoint, timeout_s=PATIENCE_S) as subscriber:
        server.socket.recv()
        junk = [[b"estimate"], [b"estimate", b"{"], [b"estimate", b'{"status": 3}']]
        for frames in [*junk, [b"estimate", msgspec.json.encode(ESTIMATES[1])], [b"estimate", last]]:
            server.socket.send_multipart(frames)
        server.close(PATIENCE_S)
        stream = iter(subscriber)
        assert (next(stream), subscriber.malformed) == (ESTIMATES[1], len(junk))
        with pytest.raises(error, match=text):
            next(stream)


class Spot(msgspec.Struct):
    topic: ClassVar[str] = "position"
    subframe: int


class Locate(Pass):
    outputs: ClassVar = {"out": Port(Spot, optional=True)}

    def answer(self, number):
        self.emit(Spot(number.value))


def test_publish_also_carries_positions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = Flowgraph().add("source", Count).add("estimator", Guess).add("locate", Locate).add("sink", Discard)
    graph.connect("source -> estimator -> sink", "source -> locate")
    heard = {}

    def listen():
        while not subscriber.ended and (message := subscriber.receive(PATIENCE_S)):
            heard.setdefault(message[0], []).append(json.loads(message[1]).get("subframe"))

    with Subscriber("ipc://p") as subscriber:
        (thread := threading.Thread(target=listen)).start()
        graph.run(5, publish="ipc://p", wait_subscribers=1)
        thread.join()
    assert heard == {"estimate": [0, 1, 2, 3, 4], "position": [0, 1, 2, 3, 4], "end": [None]}
