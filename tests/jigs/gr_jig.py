"""What the tests of the GNU Radio blocks share."""

import threading
import time

import numpy as np

from capture_files import simulated
from risflow import Harness
from risflow.frame_assembler import FrameAssembler
from risflow.messages import Burst, Stream

VARIABLES, LINK, _ = simulated(6)
STREAMS = {"in": Stream(link=LINK)}
# One row a subframe, in the order slot, half slot, symbol and stream, pilot.
SAMPLES = VARIABLES["Y"].transpose(0, 4, 2, 1, 3).reshape(6, -1)
SIZE = SAMPLES.shape[1]


def bursts(length=SIZE):
    flat = SAMPLES.ravel()
    return [Burst(link=LINK, offset=at, samples=flat[at : at + length]) for at in range(0, len(flat), length)]


def assemble(stream):
    """Each subframe's samples by its number, with NaN for those that are missing."""
    return {
        slots.first_slot // LINK.slots: np.where(
            False if slots.missing is None else slots.missing, np.nan, slots.pilots
        ).ravel()
        for slots in Harness(FrameAssembler).run(stream)
    }


def when_ready(harness):
    """Polls `ready`, as the runtime does."""
    deadline = time.monotonic() + 60
    while not harness.block.ready():
        assert time.monotonic() < deadline, "the peer never connected"
        threading.Event().wait(0.005)
    return harness
