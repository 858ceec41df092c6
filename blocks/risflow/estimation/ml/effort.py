"""The bound on a subframe's work. It counts operations, not time, so that a result never depends on the machine."""

import math
from functools import lru_cache

from risflow.estimation.ml.space import Space
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH, Model, Plan
from risflow.model.ranges import AT_ENDS, AT_RIS, Unset, Whole

# The unit is about a microsecond of one core. The weights were fitted to timings, which they match within 20%.
CALL = 50.0
_OPERATION = 4.5e-4
_PAIR_SCANS = 7  # a search for a path and its ground bounce, against one for a path
# What a search may spend, against an easy subframe; the last refinement gets a tenth more. Where ranges are unset, the
# paper's and the whole share it.
_TIMES_EASY, _IN_PAPERS_RANGES, _IN_WHOLE_RANGES = 20.0, 11.0, 5.0
MAX_STEPS = 40


class Costs:
    """What each kind of step takes on one link."""

    def __init__(self, space: Space) -> None:
        link, self._cells = space.link, space.link.ris_cells
        aliases = max(space.spans[VEHICLE_PATH, DOPPLER] / (space.aliases.period_hz or math.inf), 1.0)
        self.scan = CALL + _OPERATION * space.departure_points * link.half_slots * aliases
        """One response matched to all directions at the RIS."""
        self.pair_scan = self.scan * (_PAIR_SCANS if space.elevated else 1)
        values = link.streams * link.half_slots * link.pilots * link.slots
        self.look = 2 * CALL + 15 * _OPERATION * values
        """A residual examined, and its peaks found."""
        self.tensor = 2 * CALL + 6 * _OPERATION * values * link.symbols
        """A pass over the whole tensor."""
        sizes = len(space.band.weights), len(space.plan().terms), len(space.plan().ris_slopes)
        passes = 6 * self.of_pass(4, 1, *sizes, values, link.half_slots)
        self.table = _OPERATION * space.departure_points * link.ris_cells * link.half_slots / 4
        """Half the work on the grid of a new link set-up."""
        self.easy = 8 * CALL + passes + 2 * self.look + self.tensor + 4 * self.scan + self.table
        """A subframe of four clear paths."""
        self.easy += (space.settings.max_bs_paths > 1) * 12 * self.tensor  # which is then searched for an echo
        kinds = {type(getattr(space.settings, name)) for name in AT_RIS + AT_ENDS}
        is_first_try = isinstance(space.settings.ris_aod_range_rad, Unset)
        self.limit = self.easy * (
            _IN_WHOLE_RANGES if Whole in kinds else _IN_PAPERS_RANGES if is_first_try else _TIMES_EASY
        )

    def of_pass(
        self, paths: int, bs_paths: int, nodes: int, terms: int, slopes: int, values: int, patterns: int
    ) -> float:
        """One linearisation: the data, the Gram matrix of the derivatives, the RIS's responses and the solution."""
        atoms = paths * bs_paths * nodes
        at_ris = self._cells * (8 + patterns) * (1 + slopes) * (patterns > 1)
        return _OPERATION * (atoms * (0.6 * values + at_ris) + (atoms * terms) ** 2 + (0.6 * paths * terms) ** 3)


costs_of = lru_cache(maxsize=4)(Costs)


class Effort:
    """The work spent on one subframe. Past the limit, the best fit so far is judged as it is."""

    def __init__(self, space: Space) -> None:
        self.costs = costs_of(space)
        self.spent, self.limit = 0.0, self.costs.limit

    @property
    def is_spent(self) -> bool:
        """Whether the search should end."""
        return self.spent >= self.limit

    def allow(self, times_easy: float) -> None:
        """Make sure that this much is left."""
        self.limit = max(self.limit, self.spent + times_easy * self.costs.easy)

    def of_pass(self, model: Model, plan: Plan, paths: int, bs_paths: int, values: int) -> float:
        """The cost of one step of a refinement."""
        sizes = len(model.frequency_ratios), len(plan.terms), len(plan.ris_slopes)
        return self.costs.of_pass(paths, bs_paths, *sizes, values, model.ris.beams)

    def steps_left(self, a_pass: float) -> int:
        """For a refinement whose steps cost this much. Even the last may take a few."""
        return min(max(int((1.1 * self.limit - self.spent) / (a_pass + 1)), 2), MAX_STEPS)
