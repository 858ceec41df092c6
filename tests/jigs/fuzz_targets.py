"""Our own parsers as functions of bytes, each with valid inputs to start from. tools/fuzz and the tests share them.

A target returns whether the input was accepted. It may be refused only in the way that the parser promises.
"""

import gzip
import io
import json
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.io import savemat, wavfile

from capture_files import save_mat5, save_mat73, simulated
from ofdm_jig import Receiver, Transmitter
from risflow import RecordingWriter, open_capture
from risflow.errors import InputError, hushed
from risflow.formats import gr_stream, pmt
from risflow.formats.estimate_lines import read_estimates
from risflow.formats.path_table import parse_path_table
from risflow.gnuradio.incoming_raw import IncomingRaw
from risflow.gnuradio.settings import StreamSettings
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
            with hushed():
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


def _play_path_table(data):
    assert len((table := parse_path_table(data)).unbroken_ids) == len(table)


def _path_table_seeds():
    text = b"\n".join((shipped_flowgraphs()["street"].parent / "drives" / "canyon.csv").read_bytes().split(b"\n")[:6])
    spreadsheet = b"A title\r\n" + text.replace(b",", b";").replace(b".", b",").replace(b"\n", b"\r\n")
    return [text, spreadsheet, text.replace(b",", b"\t").decode().encode("utf-16")]


def _read_capture(files):
    """Opens the first of these files, and reads its first subframes."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        with open_capture(Path(folder, next(iter(files)))) as capture:
            for subframe in islice(capture.subframes(), 3):
                assert subframe.y.shape == capture.link.tensor_shape
                assert subframe.missing is None or subframe.missing.shape == subframe.y.shape


def _read_file(data):
    _read_capture({"capture": data})


def _captures():
    """Tiny ones, which between them have every key."""
    sizes = {"bs_antennas": 2, "ms_antennas": 2, "ris_cells": 2, "half_slots": 2, "symbols": 1, "streams": 1}
    variables, link, _ = simulated(2, **sizes, pilots=2, slots=1, ris_radius_wavelengths=0.25)
    plain = {key: variables[key] for key in ("F", "W", "X", "Xi")} | {"Y": variables["Y"][0]}
    more = {"physical": 1, "pilot_offset": 3, "cyclic_prefix_samples": np.array([4, 2]), "subframes_last": 0}
    more |= {"missing": variables["Y"].real > 0, "ris_positions_wavelengths": link.ris_array.positions}
    return link, plain, variables | more


def _saved(save, variables):
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, "capture"), variables)
        return path.read_bytes()


def _zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        parts = (member.partition(b"=") for member in members.split(_NEXT_FRAME))
        for name, content in {name[:99].split(b"\0")[0].decode("latin-1"): rest for name, _, rest in parts}.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return file.getvalue()


def _read_npz(data):
    """An archive, or its members as NAME=CONTENT: checksums would stop every change to those."""
    _read_file(data if data.startswith(b"PK") else _zipped(data))


def _npz_seeds():
    def npy(value):
        np.save(file := io.BytesIO(), value)
        return file.getvalue()

    _, plain, full = _captures()
    nested = plain | {"cfg": np.array(((2e5,), 1.0), [("radio", [("scs_hz", "f8")]), ("snr", "f4")])}
    seeds = [
        _NEXT_FRAME.join(f"{key}.npy=".encode() + npy(value) for key, value in each.items()) for each in (nested, full)
    ]
    np.savez_compressed(packed := io.BytesIO(), **plain)
    return [*seeds, packed.getvalue()]


def _matlab_seeds():
    _, plain, full = _captures()
    nested = {"c": plain | {"note": "text", "cfg": {"scs_hz": 2e5, "snr": 1}}}
    return [
        _saved(partial(save_mat5, order=">"), full),
        *(_saved(partial(savemat, appendmat=False, do_compression=packed), nested) for packed in (False, True)),
    ]


def _hdf5_seeds():
    _, plain, full = _captures()
    return [_saved(save_mat73, {"c": plain | {"cfg": {"scs_hz": 2e5}}}), _saved(partial(save_mat73, chunks=True), full)]


def _read_sigmf(data):
    """An archive, or the metadata and then the samples."""
    if b"link_file" in data:  # that would read a file whose name the fuzzer made up
        raise InputError("left out")
    meta, pair, samples = data.partition(_NEXT_FRAME)
    _read_capture({"a.sigmf-meta": meta, "a.sigmf-data": samples} if pair else {"a.sigmf": data})


def _sigmf_seeds():
    link, plain, _ = _captures()
    with tempfile.TemporaryDirectory() as folder:
        with RecordingWriter(Path(folder, "a"), link) as writer:
            writer.write(plain["Y"])
            writer.write(plain["Y"], subframe=5, missing=plain["Y"].real > 0)
        meta, samples = (Path(folder, f"a.sigmf-{part}").read_bytes() for part in ("meta", "data"))
        with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", format=tarfile.USTAR_FORMAT) as archive:
            archive.add(folder, "a")
    own = json.loads(meta)
    foreign = {
        "global": {"core:datatype": "ci16_le", "core:offset": 0, "core:num_channels": 1, "core:trailing_bytes": 0},
        "captures": [
            {"core:sample_start": 0, "core:frequency": 28e9},
            {"core:sample_start": 6, "core:global_index": 9},
        ],
        "annotations": [{"core:sample_start": 9, "risflow:lost": True}],
    }
    foreign["global"]["risflow:link"] = own["global"]["risflow:link"]
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a/a.sigmf-meta"), json.dumps(foreign))
        archive.writestr(zipfile.ZipInfo("a/a.sigmf-data"), samples)
    tar = packed.getvalue()
    archives = [tar, zipped.getvalue(), gzip.compress(tar, mtime=0), lzma.compress(tar, preset=0)]
    return [*(json.dumps(each).encode() + _NEXT_FRAME + samples for each in (own, foreign)), *archives]


@cache
def _radio():
    """The smallest link that locks, at 16 MS/s, and a few subframes of it."""
    sizes = {"bs_antennas": 2, "ms_antennas": 2, "ris_cells": 4, "ris_radius_wavelengths": 0.3, "streams": 2}
    sizes |= {"half_slots": 2, "symbols": 4, "slots": 2, "subcarriers": 16, "scs_hz": 1e6, "slot_period_s": None}
    sizes |= {"pilots": 4, "pilot_stride": 2, "pilot_offset": 3, "cyclic_prefix_samples": [8] + [4] * 7}
    sender = Transmitter(sizes, {"snr_db": 30, "paths": 1}, {"start_sample": 50})
    values = sender.received(3)
    assert Receiver(sender.stream).tensors(sender.pieces(values))  # which also loads the kernels
    return sender.stream, values


def _read_raw(files, opened, **form):
    """Reads all samples. The receiver takes ten times as long, so one input in eight goes through it."""
    link = _radio()[0].link
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        with open_capture([Path(folder, name) for name in opened], link=link, **form) as capture:
            if capture.raw is not None:
                end = 0
                for piece in capture.raw.samples():
                    assert piece.offset >= end
                    assert (piece.values.shape[1], piece.values.dtype) == (capture.link.streams, np.complex64)
                    end = piece.end
            if capture.raw is not None and zlib.crc32(b"".join(files.values())) % 8:
                return
            numbers = [each.number for each in islice(capture.subframes(), 8)]
            assert numbers == sorted(set(numbers))
            capture.report()


def _parts(data, count):
    return [*data.split(_NEXT_FRAME, count - 1), *[b""] * count][:count]


def _read_raw_sigmf(data):
    meta, samples = _parts(data, 2)
    _read_raw({"a.sigmf-meta": meta, "a.sigmf-data": samples or _radio()[1].tobytes()}, ["a.sigmf-meta"])


def _raw_meta(channels, rate_hz, *segments, **more):
    info = {"datatype": "cf32_le", "num_channels": channels, "sample_rate": rate_hz} | more
    info, *segments = ({f"core:{key}": value for key, value in each.items()} for each in (info, *segments))
    lost = [{"core:sample_start": 9, "core:sample_count": 2, "risflow:lost": True}]
    return json.dumps({"global": info, "captures": segments, "annotations": lost}).encode()


_TAKES = [
    {"sample_start": 0, "datetime": "2025-01-01T00:00:00Z", "frequency": 3e10},
    {"sample_start": 700, "datetime": "2025-01-01T01:00:00.25+01:00"},
]
_COUNTED = [{"sample_start": 0, "global_index": 5}, {"sample_start": 600, "global_index": 700, "header_bytes": 16}]


def _raw_sigmf_seeds():
    return [
        _raw_meta(2, 16e6, *_TAKES, extensions={"antenna": "optional"}),
        _raw_meta(2, 16e6, *_COUNTED, offset=0, trailing_bytes=3),
        _raw_meta(2, 25e6, *_TAKES, datatype="ci16_be") + _NEXT_FRAME + bytes(range(256)),
    ]


def _read_collection(data):
    """The collection, and the metadata of its two recordings."""
    files = dict(zip(("a.sigmf-collection", "a0.sigmf-meta", "a1.sigmf-meta"), _parts(data, 3), strict=True))
    files |= {f"a{channel}.sigmf-data": column.tobytes() for channel, column in enumerate(_radio()[1].T)}
    _read_raw(files, ["a.sigmf-collection"])


def _collection_seeds():
    listed = json.dumps({"collection": {"core:streams": [{"name": "a0", "hash": "00"}, ["a1", ""]]}}).encode()
    pairs = (16e6, _TAKES, _TAKES), (16e6, _COUNTED, [{"sample_start": 0, "global_index": 9}]), (20e6, _COUNTED, [])
    return [_NEXT_FRAME.join([listed, *(_raw_meta(1, rate, *each) for each in both)]) for rate, *both in pairs]


def _read_meta_sink(data):
    """A file with inline headers, or detached headers and then their samples."""
    headers, detached, samples = data.partition(_NEXT_FRAME)
    _read_raw({"a.hdr": headers, "a": samples or _radio()[1].tobytes()} if detached else {"a": data}, ["a"])


def _meta_sink_seeds():
    """GNU Radio 3.10.5 wrote these, and the RF64 file below."""
    return [(_FRAMES / "meta_inline.dat").read_bytes(), (_FRAMES / "meta_detached.hdr").read_bytes() + _NEXT_FRAME]


def _wav_seeds():
    parts = _radio()[1].view(np.float32)
    seeds = [(_FRAMES / "rf64_pcm24.wav").read_bytes()]
    for rate_hz, values in ((16_000_000, (parts / abs(parts).max() * 3e4).astype("<i2")), (24_000_000, parts[:40])):
        wavfile.write(file := io.BytesIO(), rate_hz, values)
        seeds.append(file.getvalue())
    return seeds


def _read_headerless(data):
    """The format and the rate, and then one file or two."""
    form, *channels = data.split(_NEXT_FRAME, 2)
    sample_format, _, rate = form.decode("latin-1").partition(" ")
    try:
        rate_hz = float(rate)
    except ValueError:
        rate_hz = None
    files = {f"a{channel}": samples for channel, samples in enumerate(channels)}
    _read_raw(files, files, sample_format=sample_format, sample_rate_hz=rate_hz)


def _headerless_seeds():
    values = _radio()[1]
    small = (values.view(np.float32) / abs(values).max() * 120).astype("i1")
    seeds = [b"cf32 16e6", *(each.tobytes() for each in values.T)], [b"sc8 16e6", small.tobytes()]
    return [_NEXT_FRAME.join(each) for each in (*seeds, [b"cu16_be 20e6", small[:99].tobytes()])]


def _read_live(data):
    """The messages of a stream. The first byte chooses between vectors and interleaved samples."""
    settings, end = StreamSettings(vlen=1 + sum(data[:1]) % 2), 0
    incoming = IncomingRaw(settings, _radio()[0], Counter(), lambda text: None, gr_stream.FLOAT)
    for frame in data[1:].split(_NEXT_FRAME):
        for samples in incoming.take([frame], False):
            assert samples.offset >= end
            end = samples.offset + len(samples.values)
    if fault := incoming.diagnosis():
        raise fault


def _live_seeds():
    def message(offset, time_s):
        tags = [(offset + 2, "rx_time", (2**63, time_s)), (offset, "rx_rate", 16e6)]
        return gr_stream.encode_message(np.ones(8), offset, [gr_stream.StreamTag(*each) for each in tags])

    return [bytes([vlen - 1]) + _NEXT_FRAME.join(message(8 // vlen * n, n / 8) for n in (0, 1, 3)) for vlen in (1, 2)]


def _read_estimates(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        for stored in read_estimates(file.name):
            msgspec.json.encode(stored)


def _estimates_seeds():
    path = PathEstimate(id=0, ms_aoa_rad=1.0, ris_aod_rad=-1.0, delay_s=1e-7, doppler_hz=5.0, gain=(1.0, 0.0))
    own = msgspec.json.encode({"file": "a"} | msgspec.structs.asdict(Estimate(status="ok", paths=[path, path])))
    sounder = b'[{"time_s": [], "paths": {"delay_s": 1e-7, "ris_aod_rad": -1, "gain": -3, "std": {"delay_s": 1e-9}}}]'
    return [own + b"\n" + own, sounder, sounder.decode().encode("utf-16")]


def _recorded(pattern):
    return lambda: [path.read_bytes() for path in sorted(_FRAMES.glob(pattern))]


TARGETS = {
    "wire": Target(_parse_wire, WireError, _wire_seeds),
    "flowgraph": Target(_parse_flowgraph, InputError, _flowgraph_seeds),
    "pmt": Target(pmt.decode, InputError, _recorded("pmt_*.bin")),
    "gr-header": Target(gr_stream.decode_message, InputError, _recorded("stream_push_*tag*.bin")),
    "path-table": Target(_play_path_table, InputError, _path_table_seeds),
    "npz": Target(_read_npz, InputError, _npz_seeds),
    "matlab": Target(_read_file, InputError, _matlab_seeds),
    "matlab-hdf5": Target(_read_file, InputError, _hdf5_seeds),
    "sigmf": Target(_read_sigmf, InputError, _sigmf_seeds),
    "raw-sigmf": Target(_read_raw_sigmf, InputError, _raw_sigmf_seeds),
    "collection": Target(_read_collection, InputError, _collection_seeds),
    "meta-sink": Target(_read_meta_sink, InputError, _meta_sink_seeds),
    "wav": Target(lambda data: _read_raw({"a": data}, ["a"]), InputError, _wav_seeds),
    "headerless": Target(_read_headerless, InputError, _headerless_seeds),
    "gr-raw": Target(_read_live, InputError, _live_seeds),
    "estimates": Target(_read_estimates, InputError, _estimates_seeds),
}
