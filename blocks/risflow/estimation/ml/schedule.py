"""When a tracker looks at its residual, when it searches, and for how long."""

from risflow.estimation.ml.effort import Costs, Effort

# In subframes. A new path too weak to lift the residual's energy is seen in its plane; a false peak only by a search.
# Looks are half as frequent once the searches have long found nothing.
LOOK_EVERY = 8
FIRST_SEARCH_AFTER, LONGEST_SEARCH_AFTER = 4, 128  # after a change, and doubling while searches find nothing new

_INCOME = 1.5  # easy subframes' work, for each subframe of the stream
_MOST_SEARCHES = 2  # whole ones, that can be saved up
_LEAST_SEARCH = 12  # incomes: a shorter search is not worth its start
_PATIENCE = 3  # lost searches in a row, after which the income is halved: the channel is too rich for its training


class Schedule:
    """Searches are paid from a credit that grows with the stream, so that a restless channel cannot stall it."""

    def __init__(self, costs: Costs) -> None:
        self._whole = self._needed = costs.limit
        self._credit = _MOST_SEARCHES * costs.limit
        self._income = _INCOME * (costs.easy - costs.table)
        self._since, self._after, self._losses = 0, FIRST_SEARCH_AFTER, 0

    @property
    def next_needs_no_look(self) -> bool:
        """Whether the next subframe may just be followed."""
        every = LOOK_EVERY * (2 if self._after == LONGEST_SEARCH_AFTER else 1)
        return (self._since + 1) % every != 0 and not (self._since + 1 >= self._after and self.can_search)

    @property
    def search_is_due(self) -> bool:
        """Even if nothing looks wrong."""
        return self._since >= self._after

    @property
    def can_search(self) -> bool:
        """Whether the credit is enough."""
        return self._credit >= self._needed

    def count(self, *, new_training: bool = False) -> None:
        """One more subframe. New beams and patterns show what the old ones hid, and are worth a longer search."""
        self._since += 1
        income = self._income / (2 if self._losses >= _PATIENCE else 1) + new_training * self._whole / 2
        self._credit = min(self._credit + income, _MOST_SEARCHES * self._whole)

    def put_off(self) -> None:
        """Search as soon as there is credit."""
        self._after = min(self._after, self._since)

    def grant(self, effort: Effort) -> None:
        """Limit this subframe's search to the credit."""
        effort.limit = min(effort.limit, effort.spent + self._credit)

    def searched(self, effort: Effort, *, changed: bool, lost: bool) -> None:
        """Pay for a search, and plan the next. Paths that are `lost` need a whole one."""
        self._since, self._credit = 0, max(self._credit - effort.spent, -self._whole / 4)
        self._losses = self._losses + 1 if lost else 0
        self._needed = self._whole if lost else min(_LEAST_SEARCH * self._income, self._whole)
        self._after = FIRST_SEARCH_AFTER if changed else min(2 * self._after, LONGEST_SEARCH_AFTER)
