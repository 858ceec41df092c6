"""When a tracker checks its residual, when it searches, and for how long."""

from risflow.estimation.ml.refine import Effort
from risflow.estimation.priors import CHECK_EVERY, RIVALS, SEARCH_EVERY, SEARCH_INCOME


class Schedule:
    """Searches are paid from a credit that grows with the stream, so that a restless channel cannot stall it.

    Without a cause they come at the first check after a change, and ever more seldom while they find nothing new.
    The credit grows the more slowly, the more searches in a row have left more than noise.
    """

    def __init__(self, whole_search: float) -> None:
        self._whole, self._credit = whole_search, 2 * whole_search
        self._since, self._after, self._in_vain = 0, CHECK_EVERY, 0

    @property
    def next_needs_no_check(self) -> bool:
        """Whether the next subframe may just be followed."""
        return (self._since + 1) % CHECK_EVERY != 0 and not (self._since + 1 >= self._after and self.can_search)

    @property
    def search_is_due(self) -> bool:
        """Even if nothing seems wrong."""
        return self._since >= self._after

    @property
    def can_search(self) -> bool:
        """Whether the searches so far are paid for."""
        return self._credit > 0

    def count(self, *, new_training: bool = False) -> None:
        """One more subframe. New beams and patterns show what the old ones hid, and are worth a search of their own."""
        self._since += 1
        income = SEARCH_INCOME / min(max(self._in_vain, 1), 2 * RIVALS) + new_training * self._whole
        self._credit = min(self._credit + income, 2 * self._whole)

    def put_off(self) -> None:
        """Search as soon as there is credit."""
        self._after = min(self._after, self._since)

    def effort(self) -> Effort:
        """For one search."""
        return Effort(self._whole)

    def searched(self, effort: Effort, *, changed: bool, in_vain: bool = False) -> None:
        """Pay for a search, and plan the next."""
        self._since, self._credit = 0, max(self._credit - effort.spent, -self._whole)
        self._in_vain = self._in_vain + 1 if in_vain else 0
        self._after = CHECK_EVERY if changed else min(2 * max(self._after, CHECK_EVERY), SEARCH_EVERY)
