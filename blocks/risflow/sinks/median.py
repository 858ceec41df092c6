"""The median of an endless stream of values, in bounded memory."""

import math
from collections import Counter


class Median:
    """Counts values rounded to a multiple of `step`. Suits quantities of limited range, such as decibels."""

    def __init__(self, step: float = 0.01) -> None:
        self._step = step
        self._counts: Counter[int] = Counter()

    def add(self, value: float) -> None:
        """Values that are not finite are left out."""
        if math.isfinite(value):
            self._counts[round(value / self._step)] += 1

    def value(self) -> float | None:
        """None until a value has come."""
        total, seen, middle = self._counts.total(), 0, []
        for level, count in sorted(self._counts.items()):
            middle += [level for rank in ((total - 1) // 2, total // 2) if seen <= rank < seen + count]
            seen += count
        return round(sum(middle) / 2 * self._step, 12) if middle else None
