import json

import msgspec
import numpy as np
import pytest
import zmq

from gr_jig import when_ready
from risflow import Estimate, Harness, PathEstimate
from risflow.formats import pmt
from risflow.gnuradio.estimates import GrEstimates

PATH = PathEstimate(id=3, ms_aoa_rad=1.5, ris_aod_rad=-0.7, delay_s=3e-7, doppler_hz=-519.4, gain=(0.5, -0.25))
RECORDS = [
    Estimate(subframe=2**33, method="ml", status="ok", snr_db=19.5, paths=[PATH, PATH]),
    Estimate(subframe=2**33 + 1, method="ml", status="invalid"),
]
AS_JSON = json.loads(msgspec.json.encode(RECORDS))
ANY = {"endpoint": "tcp://127.0.0.1:0", "wait_for_peer": True}


@pytest.mark.parametrize("form", ["dict", "pdu"])
@pytest.mark.parametrize("socket", ["pub", "push"])
def test_gnu_radios_own_blocks_read_every_field(gnuradio, socket, form):
    harness = Harness(GrEstimates, ANY | {"socket": socket, "form": form})
    gnuradio("listen", endpoint=harness.block.peer.endpoint, socket=socket)
    when_ready(harness).run(RECORDS)
    for record in AS_JSON:
        gains = [path["gain"] for path in record["paths"]]
        assert gnuradio("message") == (record if form == "dict" else {"meta": record, "data": gains})


def test_one_frame_a_record_and_no_topic(plain_socket):
    harness = Harness(GrEstimates, ANY)
    (reader := plain_socket(zmq.SUB)).connect(harness.block.peer.endpoint)
    reader.subscribe(b"")
    when_ready(harness).feed(msgspec.structs.replace(RECORDS[0], snr_db=np.float32(2)))
    harness.run(RECORDS[1:])
    first, second = (pmt.decode(*reader.recv_multipart()) for _ in RECORDS)
    assert (first["snr_db"], first["paths"][0]["gain"]) == (2, 0.5 - 0.25j)
    assert second == AS_JSON[1]


def test_without_a_reader_it_holds_nothing_up():
    harness = Harness(GrEstimates, {"endpoint": "tcp://127.0.0.1:0"})
    assert harness.block.ready()
    harness.run(RECORDS)
    assert not harness.block.counters
