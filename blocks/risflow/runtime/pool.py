"""Large arrays between two processes of one machine: copied once into shared memory, and read there in place.

The memory has no name, so it cannot be left behind, and only the processes of the run have it. It is cut into
slots. A slot's first byte is set by the sender, and cleared by the receiver when its last view of the array is gone.
"""

import mmap
import os
import weakref
from dataclasses import dataclass

import numpy as np

from risflow.runtime.wire import WireError

_HEADER_BYTES = 64  # keeps the array aligned for vector loads


def make_pool() -> int | None:
    """The descriptor of an empty pool, to be inherited by both ends; None where the system has no such thing."""
    try:
        return os.memfd_create("risflow")
    except (AttributeError, OSError):
        return None


def _capacity(size: int) -> int:
    """A power of two, so that arrays of changing size find slots. Pages that are never touched cost nothing."""
    return max(1 << (size + _HEADER_BYTES - 1).bit_length(), mmap.ALLOCATIONGRANULARITY)


@dataclass(slots=True)
class Slot:
    offset: int
    memory: mmap.mmap
    reader: int = 0
    pinned: bool = False
    """It may have to be sent again."""


class PoolWriter:
    """The sender's side. The pool grows to at most ``most`` slots of each size."""

    def __init__(self, descriptor: int, most: int) -> None:
        self._descriptor, self._most, self._end = descriptor, most, 0
        self._slots: dict[int, list[Slot]] = {}

    def put(self, array: np.ndarray, reader: int) -> Slot | None:
        """Copy the array into a free slot. None if there is none, because the receiver keeps what it gets."""
        capacity = _capacity(array.nbytes)
        slots = self._slots.setdefault(capacity, [])
        for slot in slots:
            if not slot.memory[0] and not slot.pinned:
                break
        else:
            if len(slots) >= self._most:
                return None
            try:
                os.ftruncate(self._descriptor, self._end + capacity)
                slot = Slot(self._end, mmap.mmap(self._descriptor, capacity, offset=self._end))
            except OSError:
                self._most = 0
                return None
            slots.append(slot)
            self._end += capacity
        slot.memory[0], slot.reader = 1, reader
        np.ndarray(array.shape, array.dtype, slot.memory, _HEADER_BYTES)[...] = array
        return slot

    def reclaim(self, reader: int) -> None:
        """That reader has died, and its views with it. What is pinned will be given to its successor."""
        for slots in self._slots.values():
            for slot in slots:
                if slot.reader == reader:
                    slot.memory[0] = slot.pinned


class PoolReader:
    """The receiver's side."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._memories: dict[int, mmap.mmap] = {}
        self._leases: dict[int, tuple[weakref.ref, mmap.mmap]] = {}

    def take(self, offset: int, size: int) -> np.ndarray:
        """The bytes of an array. NumPy makes this object the base of every view of them."""
        try:
            if (memory := self._memories.get(offset)) is None:
                memory = self._memories[offset] = mmap.mmap(self._descriptor, _capacity(size), offset=offset)
            content = np.ndarray((size,), np.uint8, memory, _HEADER_BYTES)
        except (ValueError, TypeError, OverflowError) as error:
            raise WireError(f"no such slot: {error}") from None
        lease = weakref.ref(content, self._release)
        self._leases[id(lease)] = lease, memory
        return content

    def _release(self, lease: weakref.ref) -> None:
        self._leases.pop(id(lease))[1][0] = 0
