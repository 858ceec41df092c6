"""One process's end of an edge, against a plain socket that plays its neighbour."""

from collections import Counter

import numpy as np
import pytest
import zmq

from risflow import Context, Flowgraph, RunError
from risflow.runtime.transport.edges import Inbound
from risflow.runtime.transport.endpoints import join_tcp, listen
from risflow.runtime.transport.keys import Access
from risflow.runtime.transport.mailbox import Address, Mailbox
from risflow.runtime.transport.packets import Ack, Data, Packet, encode_packet
from risflow.runtime.transport.pool import Pools
from risflow.runtime.transport.wire import Encoder
from toy_blocks import Count, Keep, Number

RUN = 77


class Bench:
    def __init__(self, context, listener):
        plan = Flowgraph().add("a", Count).add("b", Keep).connect("a -> b")._plan(Context(), "", {}, 0)
        self.inbox, self.push, self.counters = context.socket(zmq.PULL), context.socket(zmq.PUSH), Counter()
        self.inbox.bind("tcp://127.0.0.1:0")
        addresses = {0: Address("a", self.inbox.last_endpoint.decode())}
        self.mailbox = Mailbox((RUN, 1, 0), [listener], addresses, Access(), self.counters)
        self.inlet = Inbound(plan, plan.edges[0], 0, self.mailbox, Pools({}), self.counters)
        self.push.connect(join_tcp(*listener.getsockname()))

    def deliver(self, *frames):
        self.push.send_multipart(frames)
        while not self.mailbox.receive(True):
            pass
        return {sequence: item[0] and item[0].value for sequence, item in self.inlet.queue.items()}


@pytest.fixture
def bench():
    context = zmq.Context()
    with listen("tcp://127.0.0.1:0") as listener:
        made = Bench(context, listener)
        yield made
    made.mailbox._context.destroy(0)
    context.destroy(0)


def data(sequence, value, edge=0):
    body, _, shared = Encoder(Number).encode(Number(value, np.zeros(1)))
    return Data(edge, sequence, 0.0, 0.0, body, [], shared)


def packet(number, *records, run=RUN, sender=0, life=0):
    return encode_packet(Packet(1, run, sender, life, 0, number, list(records)))


def test_what_is_malformed_is_counted_and_the_stream_goes_on(bench):
    bad = [[b""], [b"\xff" * 99, b"more"], [packet(0, data(0, 1), run=5)], [packet(0, data(0, 1), sender=9)]]
    bad += [[packet(0, data(0, 1, edge=3))], [packet(1, data(10**6, 1))], [packet(2, Ack(0, 1))]]
    for frames in bad:
        assert bench.deliver(*frames) == {}
    assert bench.deliver(packet(3, Data(0, 0, 0.0, 0.0, b"junk", []), data(1, 11))) == {0: None, 1: 11}
    assert bench.counters == {"malformed_messages": len(bad) + 1}


def test_repeats_and_the_words_of_an_earlier_life_are_ignored(bench):
    bench.deliver(packet(0, data(0, 10)))
    bench.deliver(packet(0, data(0, -1), data(1, 11), life=1))
    assert bench.deliver(packet(1, data(2, -1), life=0)) == {0: 10, 1: 11}


def test_a_loss_on_the_connection_is_never_silent(bench):
    bench.deliver(packet(0, data(0, 10)))
    with pytest.raises(RunError, match="connection from a broke"):
        bench.deliver(packet(2))
