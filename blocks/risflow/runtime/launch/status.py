"""Memory that the launcher shares with its processes: its orders, and what each is doing. It outlives a crash."""

import ctypes
import mmap
from typing import Any

from risflow.runtime.launch.summary import LATENCY_STEPS

STARTING, WORKING, WAITING, CLOSING = range(4)
NOTHING = -1


class Orders(ctypes.Structure):
    """``go`` starts the sources, ``stop`` ends them, and ``quit`` ends every process where it stands.

    ``enough`` is a block's request for ``stop``. ``changes`` counts those of parameters, which lie in the run's folder.
    """

    _fields_ = (*((name, ctypes.c_bool) for name in ("go", "stop", "quit", "enough")), ("changes", ctypes.c_int64))


class Status(ctypes.Structure):
    """Written by one process. It fills whole cache lines, so that neighbours do not slow each other."""

    _fields_ = (
        ("pid", ctypes.c_int64),  # 0 once it has been reaped
        ("phase", ctypes.c_int64),
        ("beats", ctypes.c_int64),  # rises while the process is alive and not stuck in its block
        ("handled", ctypes.c_int64),  # messages, or a source's subframes
        ("measured", ctypes.c_int64),  # results that have reached it
        ("measured_to", ctypes.c_int64),  # the messages before this one are counted, should they come again
        ("first_s", ctypes.c_double),  # when the first of them was sent, and the last
        ("last_s", ctypes.c_double),
        ("in_hand", ctypes.c_int64),  # the message that a restartable block is working on
        ("position", ctypes.c_int64),  # where its next life takes up the stream
        ("compiling", ctypes.c_int64),
        ("busy_s", ctypes.c_double),
        ("cpu_s", ctypes.c_double),
        ("_padding", ctypes.c_int64 * 3),
        ("latencies", ctypes.c_int64 * LATENCY_STEPS),  # a restartable block's `Meter.latencies`
    )


def shared(kind: Any) -> Any:
    """A zeroed instance that forked processes share."""
    return kind.from_buffer(mmap.mmap(-1, ctypes.sizeof(kind)))
