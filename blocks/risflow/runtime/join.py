"""Pair two streams that arrive at their own pace."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

A = TypeVar("A")
B = TypeVar("B")


class Join(Generic[A, B]):
    """Gives each *lead* message, in order, with the *partner* of the same key, or None if that is missing.

    Keys rise in both streams, and either may have gaps. A block that takes whichever input has a message and
    hands it to a Join never holds one stream up for the other, so bounded queues cannot deadlock it.
    At most ``capacity`` messages of each stream wait; past that the oldest goes without its partner.
    """

    def __init__(self, capacity: int = 16384) -> None:
        self._capacity = capacity
        self._leads: deque[tuple[int, A]] = deque()
        self._partners: deque[tuple[int, B]] = deque(maxlen=capacity)

    def lead(self, key: int, message: A) -> list[tuple[A, B | None]]:
        """Add a lead message; returns the pairs that are now settled."""
        self._leads.append((key, message))
        return list(self._settled(self._capacity))

    def partner(self, key: int, message: B) -> list[tuple[A, B | None]]:
        """Add a partner; returns the pairs that are now settled."""
        self._partners.append((key, message))
        return list(self._settled(self._capacity))

    def flush(self) -> list[tuple[A, B | None]]:
        """The leads that still wait. Call it when no more partners will come."""
        return list(self._settled(0))

    def _settled(self, may_wait: int) -> Iterator[tuple[A, B | None]]:
        leads, partners = self._leads, self._partners
        while leads:
            key, message = leads[0]
            while partners and partners[0][0] < key:
                partners.popleft()
            if not partners and len(leads) <= may_wait:
                return
            leads.popleft()
            # The partner stays, since the next lead may have the same key.
            yield message, partners[0][1] if partners and partners[0][0] == key else None
