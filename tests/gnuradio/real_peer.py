"""Runs under GNU Radio's own Python. Each line of standard input calls a function below; its result is the answer."""

import json
import os
import queue
import sys

import numpy as np
import pmt
from gnuradio import blocks, filter, gr, zeromq

ANY_PORT = "tcp://127.0.0.1:*"
received = queue.Queue()
running = []
stopped = []  # to free a SUB source whose peer has left takes a second


class Collector(gr.basic_block):
    def __init__(self):
        super().__init__("collector", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.keep)

    def keep(self, value):
        received.put(value)


def start(*chain, messages=False):
    top = gr.top_block()
    if messages:
        top.msg_connect(chain[0], "out", chain[1], "in")
    else:
        top.connect(*chain)
    top.start()
    running.append((top, chain))


def zmq_sink(socket, size, vlen, tags, key):
    if socket == "push":
        return zeromq.push_sink(size, vlen, ANY_PORT, 10, tags, -1)
    return zeromq.pub_sink(size, vlen, ANY_PORT, 10, tags, -1, key)


def loop(endpoint, socket="push", pass_tags=True, vlen=1, key="", hold=False, return_tags=None):
    if socket == "push":
        source = zeromq.pull_source(8, vlen, endpoint, 100, pass_tags, -1)
    else:
        source = zeromq.sub_source(8, vlen, endpoint, 100, pass_tags, -1, key)
    sink = zmq_sink(socket, 8, vlen, pass_tags if return_tags is None else return_tags, key)
    start(source, filter.fft_filter_ccc(1, [2.0] + [0.0] * 99) if hold else blocks.multiply_const_cc(2, vlen), sink)
    return sink.last_endpoint()


def play(file, tags, tag_key="subframe", pass_tags=True, vlen=1, floats=False):
    samples = np.load(file)
    made = [gr.python_to_tag([at, pmt.intern(tag_key), pmt.to_pmt(value), pmt.PMT_F]) for at, value in tags]
    if floats:
        source = blocks.vector_source_f(samples.view(np.float32).tolist(), False, vlen, made)
    else:
        source = blocks.vector_source_c(samples.tolist(), False, vlen, made)
    sink = zmq_sink("push", 4 if floats else 8, vlen, pass_tags, "")
    sink.set_max_noutput_items(1000)
    start(source, sink)
    return sink.last_endpoint()


def _tags(tags):
    def value(each):
        is_time = isinstance(each, list)
        return pmt.make_tuple(pmt.from_uint64(each[0]), pmt.from_double(each[1])) if is_time else pmt.to_pmt(each)

    return [gr.python_to_tag([at, pmt.intern(key), value(each), pmt.PMT_F]) for at, key, each in tags]


def play_raw(file, tags):
    """As a USRP Source would, through Streams to Vector."""
    samples, top = np.load(file), gr.top_block()
    joined = blocks.streams_to_vector(8, channels := samples.shape[1])
    sink = zmq_sink("push", 8, channels, True, "")
    for channel, column in enumerate(samples.T):
        top.connect(blocks.vector_source_c(column.tolist(), False, 1, _tags(tags)), (joined, channel))
    top.connect(joined, sink)
    top.start()
    running.append((top, sink))
    return sink.last_endpoint()


def save(file, out, sink, rate, tags=(), segment=10**6, form="FORMAT_WAV", subformat="FORMAT_FLOAT"):
    """All channels of `file` in one of GNU Radio's sinks."""
    samples, top = np.load(file), gr.top_block()
    channels = samples.shape[1]
    if sink == "wav":
        block = blocks.wavfile_sink(out, 2 * channels, int(rate), getattr(blocks, form), getattr(blocks, subformat))
        for track, column in enumerate(samples.view(np.float32).T):
            top.connect(blocks.vector_source_f(column.tolist()), (block, track))
    else:
        if sink == "file":
            block = blocks.file_sink(8 * channels, out)
        elif sink == "sigmf":
            block = blocks.sigmf_sink_minimal(8, out, rate, np.nan, "", "", "", True)
        else:
            options = blocks.GR_FILE_FLOAT, True, segment, pmt.make_dict(), sink == "detached"
            block = blocks.file_meta_sink(8 * channels, out, rate, 1, *options)
        top.connect(blocks.vector_source_c(samples.ravel().tolist(), False, channels, _tags(tags)), block)
    top.run()
    if sink != "sigmf":
        block.close()


def listen(endpoint, socket):
    start((zeromq.sub_msg_source if socket == "pub" else zeromq.pull_msg_source)(endpoint), Collector(), messages=True)


def message():
    value = received.get(timeout=30)
    if pmt.is_pdu(value):
        return {"meta": pmt.to_python(pmt.car(value)), "data": pmt.c32vector_elements(pmt.cdr(value))}
    return pmt.to_python(value)


def stop():
    while running:
        stopped.append(running.pop())
        top, _ = stopped[-1]
        top.stop()
        top.wait()


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # GNU Radio logs to standard output
    print("null", file=answers, flush=True)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(globals()[name](**arguments), default=lambda z: [z.real, z.imag]), file=answers, flush=True)
    stop()
