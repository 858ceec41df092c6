"""Our own parsers as functions of bytes, each with valid inputs to start from. tools/fuzz and the tests share them.

A target returns whether the input was accepted. It may be refused only in the way that the parser promises.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.formats import gr_stream, pmt
from risflow.formats.path_table import parse_path_table
from risflow.inputs.text import decode_toml
from risflow.messages import Burst, Tag, Tensor, Truth
from risflow.model.link_settings import LinkSettings
from risflow.model.record import Estimate, PathEstimate
from risflow.runtime.graph.flowgraph import Flowgraph
from risflow.runtime.graph.spec import shipped_flowgraphs
from risflow.runtime.transport.packets import PACKET_VERSION, Ack, Data, End, Packet, decode_packet, encode_packet
from risflow.runtime.transport.wire import Decoder, Encoder, WireError, as_frame

_FRAMES = Path(__file__).parents[1] / "formats" / "gnuradio_frames"
_NEXT_FRAME = b"\xc1frame\xc1"
_MESSAGE_TYPES = (Burst, Tensor, Truth, Estimate)
_DECODERS = [Decoder(kind) for kind in _MESSAGE_TYPES]


class Target(NamedTuple):
    parse: Callable[[bytes], object]
    refusal: type[Exception]
    seeds: Callable[[], list[bytes]]

    def __call__(self, data: bytes) -> bool:
        try:
            self.parse(data)
        except self.refusal:
            return False
        return True


def _parse_wire(data):
    head, *frames = data.split(_NEXT_FRAME)
    for record in decode_packet(head).records:
        if isinstance(record, Data) and record.body is not None:
            decoder = _DECODERS[record.edge % len(_DECODERS)]
            message = decoder.decode(record.body, frames, decoder.decode_shared(record.shared or ()))
            Encoder(type(message)).encode(message)  # what came in can be passed on


def _wire_seeds():
    sizes = {"bs_antennas": 2, "ms_antennas": 2, "ris_cells": 2, "half_slots": 2, "symbols": 2, "streams": 1}
    link = LinkSettings(**sizes, pilots=2, slots=2).draw(np.random.default_rng(0))
    path = PathEstimate(id=0, ms_aoa_rad=1.0, ris_aod_rad=-1.0, delay_s=1e-7, doppler_hz=5.0, gain=(1.0, 0.0))
    messages = [
        Burst(link=link, offset=3, samples=np.ones(2048, np.complex64), tags=(Tag(4, 1),)),
        Tensor(link=link, subframe=1, time_s=0.1, y=np.broadcast_to(np.ones(2, np.complex64), link.tensor_shape)),
        Truth(link=link, subframe=1, rows=np.ones((1, 3)), noise_variance=0.1),
        Estimate(status="ok", paths=[path]),
    ]
    seeds = []
    for edge, message in enumerate(messages):
        body, arrays, shared = Encoder(type(message)).encode(message)
        data = Data(edge, 0, 1.0, 2.0, body, [None] * len(arrays), shared)
        head = encode_packet(Packet(PACKET_VERSION, 7, 0, 0, 0, 0, [Ack(5, 4), data, End(edge, 1)]))
        seeds.append(_NEXT_FRAME.join([head, *(as_frame(array).tobytes() for array in arrays)]))
    return seeds


def _reaches_outside(table):
    """Whether checking it would import a module, read a file or look up an address that the fuzzer made up."""
    blocks = table.get("blocks")
    for name, block in blocks.items() if isinstance(blocks, dict) else ():
        if isinstance(block, dict):
            kind = f"{block.get('type', name)} {block.get('method')}"
            if re.search(":|publisher|gnuradio|gr_", kind) or {"path", "table", "link_file", "endpoint"} & set(block):
                return True
    return False


def _parse_flowgraph(data):
    if _reaches_outside(decode_toml(data, "graph")):
        raise InputError("left out")
    with tempfile.NamedTemporaryFile(suffix=".toml") as file:
        file.write(data)
        file.flush()
        Flowgraph.load(file.name).check()


_EVERY_KEY = b"""version = 1
seed = 1
subframes = 2
shared_memory = false
edges = ["source -> channel -> frame_assembler", {path = "frame_assembler.out -> tensor_buffer.in", queue = 2},
    {path = "tensor_buffer -> estimator -> metrics", drop = true}]
hosts = {a = {address = "tcp://127.0.0.1:1", key = "a.key"}}
[blocks]
source = {pilots = 8, slots = 6, ris_cells = 32, ris_radius_wavelengths = 2.0, pilot_stride = 2, scs_hz = 1e5}
channel = {type = "ris_channel", host = "a", burst_samples = 7, snr_db = 1.5, paths = 2, speed_kmh = 10}
frame_assembler = {reorder_bursts = 1}
tensor_buffer = {window = 5, hop = 2}
estimator = {method = "4dstdce", paths = 2, replicas = 2, ris_aod_range_rad = [-1, 1], delay_range_s = [0, 1e-7]}
metrics = {}
"""


def _flowgraph_seeds():
    return [_EVERY_KEY, *(shipped_flowgraphs()[name].read_bytes() for name in ("paper", "realtime", "link"))]


def _path_table_seeds():
    text = b"\n".join((shipped_flowgraphs()["street"].parent / "drives" / "canyon.csv").read_bytes().split(b"\n")[:6])
    spreadsheet = b"A title\r\n" + text.replace(b",", b";").replace(b".", b",").replace(b"\n", b"\r\n")
    return [text, spreadsheet, text.replace(b",", b"\t").decode().encode("utf-16")]


def _recorded(pattern):
    return lambda: [path.read_bytes() for path in sorted(_FRAMES.glob(pattern))]


TARGETS = {
    "wire": Target(_parse_wire, WireError, _wire_seeds),
    "flowgraph": Target(_parse_flowgraph, InputError, _flowgraph_seeds),
    "pmt": Target(pmt.decode, InputError, _recorded("pmt_*.bin")),
    "gr-header": Target(gr_stream.decode_message, InputError, _recorded("stream_push_*tag*.bin")),
    "path-table": Target(parse_path_table, InputError, _path_table_seeds),
}
