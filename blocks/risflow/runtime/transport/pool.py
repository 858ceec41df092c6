"""Large arrays between the processes of one machine: put once into shared memory, and read there in place.

Each edge has a pool. Its memory has no name, so it cannot be left behind, and only the processes of the run have it.
A pool is cut into slots, and a slot starts with eight flags, one for each hop that its array may make. Flag 0 is the
sender's own. Whoever passes the array on sets the next flag, and each holder clears its flag when its last view of
the array is gone. A slot with no flag set is free.
"""

import mmap
import os
import weakref
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from risflow.runtime.transport.packets import Place
from risflow.runtime.transport.wire import WireError

_HEADER_BYTES = 64  # keeps the array aligned for vector loads
_FLAGS = 8  # one word, so that they are read at one instant


def make_pool() -> int | None:
    """The descriptor of an empty pool, for the processes to inherit; None where the system has no such thing."""
    try:
        return os.memfd_create("risflow")
    except (AttributeError, OSError):
        return None


@lru_cache(maxsize=64)
def _capacity(size: int) -> int:
    """A power of two, so that arrays of changing size find slots. Pages that are never touched cost nothing."""
    return max(1 << (size + _HEADER_BYTES - 1).bit_length(), mmap.ALLOCATIONGRANULARITY)


class Slot:
    __slots__ = ("flags", "memory", "offset", "pinned", "pool", "reader")

    def __init__(self, pool: int, descriptor: int, offset: int, capacity: int) -> None:
        self.pool, self.offset = pool, offset
        self.memory = mmap.mmap(descriptor, capacity, offset=offset)
        self.flags = memoryview(self.memory)[:_FLAGS].cast("Q")
        self.reader = 0
        """The replica that it was last sent to."""
        self.pinned = False
        """It may have to be sent again."""


class _Lease(weakref.ref):
    """A hold on a slot, which lasts as long as the array that it refers to."""

    __slots__ = ("hop", "key", "passed_on", "size", "slot")
    hop: int
    key: int
    passed_on: bool
    size: int
    slot: Slot


class Pools:
    """One process's hold on the pools of its machine, which go by the numbers of their edges."""

    def __init__(self, descriptors: Mapping[int, int]) -> None:
        self.descriptors = descriptors
        self._slots: dict[tuple[int, int], Slot] = {}
        self.leases: dict[int, _Lease] = {}

    def take(self, place: Place) -> np.ndarray:
        """The bytes of an array that has come."""
        pool, offset, hop, size = place
        try:
            if (slot := self._slots.get((pool, offset))) is None:
                slot = self._slots[pool, offset] = Slot(pool, self.descriptors[pool], offset, _capacity(size))
            return self.lease(slot, range(_FLAGS)[hop], size)
        except (LookupError, ValueError, TypeError, OverflowError, OSError) as error:
            raise WireError(f"no such slot: {error}") from None

    def lease(self, slot: Slot, hop: int, size: int) -> np.ndarray:
        """NumPy makes the result the base of every view of it, so it dies with the last of them."""
        content = np.ndarray((size,), np.uint8, slot.memory, _HEADER_BYTES)
        lease = self.leases[id(content)] = _Lease(content, self._release)
        lease.key, lease.slot, lease.hop, lease.size, lease.passed_on = id(content), slot, hop, size, False
        return content

    def _release(self, lease: _Lease) -> None:
        del self.leases[lease.key]
        lease.slot.memory[lease.hop] = 0


class PoolWriter:
    """The sending side of one edge. Its pool grows to at most ``most`` slots of each size.

    ``resends`` is for a receiver that may die: a slot then stays pinned until the caller says otherwise.
    """

    def __init__(self, pools: Pools, number: int, most: int, resends: bool) -> None:
        self._pools, self._number, self._most, self._resends = pools, number, most, resends
        self._slots: dict[int, list[Slot]] = {}
        self._end = 0

    def _free_slot(self, size: int) -> Slot | None:
        capacity = _capacity(size)
        slots = self._slots.setdefault(capacity, [])
        for slot in slots:
            if not slot.flags[0] and not slot.pinned:
                return slot
        if len(slots) >= self._most:
            return None  # the receiver keeps what it gets
        descriptor = self._pools.descriptors[self._number]
        try:
            os.ftruncate(descriptor, self._end + capacity)
            slots.append(Slot(self._number, descriptor, self._end, capacity))
        except OSError:
            self._most = 0
            return None
        self._end += capacity
        return slots[-1]

    def allocate(self, size: int) -> np.ndarray | None:
        """Bytes for the sender to fill and hand over."""
        if (slot := self._free_slot(size)) is None:
            return None
        slot.memory[0] = 1
        return self._pools.lease(slot, 0, size)

    def put(self, array: np.ndarray, reader: int, hand_over: bool) -> tuple[Slot, Place] | None:
        """Copy the array into a slot, unless it is handed over and fills one already. None if there is no room."""
        size, lease = array.nbytes, self._pools.leases.get(id(array.base)) if hand_over else None
        if lease is not None and self._can_pass_on(lease) and lease.size == size and array.flags.c_contiguous:
            lease.passed_on, slot, hop = True, lease.slot, lease.hop + 1
        elif (free := self._free_slot(size)) is not None:
            slot, hop = free, 1
            np.ndarray(array.shape, array.dtype, slot.memory, _HEADER_BYTES)[...] = array
        else:
            return None
        slot.memory[hop] = 1
        if self._resends:
            slot.reader, slot.pinned = reader, True
        return slot, (slot.pool, slot.offset, hop, size)

    def _can_pass_on(self, lease: _Lease) -> bool:
        # Only a pool's own edge can take its slots back from a receiver that has died.
        own = lease.slot.pool == self._number and lease.hop == 0
        return not lease.passed_on and lease.hop + 1 < _FLAGS and (own or not self._resends)

    def reclaim(self, reader: int) -> None:
        """That reader has died, and its views with it. What is pinned will be given to its successor."""
        for slots in self._slots.values() if self._resends else ():
            for slot in slots:
                if slot.reader == reader:
                    slot.memory[1] = slot.pinned
