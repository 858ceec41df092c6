"""Every number of the estimator that is chosen and not derived, with its unit and its reason.

Elsewhere there are only the user's settings, what follows from the model, a half for "most", and the guards of the
arithmetic: against a division by zero, rounding, and the growth of caches. `_RAD` is a phase, root mean square over an
aperture, so it means the same on any array and any band.
"""

# What counts as signal
SIGMAS = 4.0
"""Standard deviations above which an energy is not noise. Chance passes this once in 30,000 subframes."""
DYNAMIC_RANGE = 1e-6
"""Of the signal's energy. Nothing weaker is sought: single precision and the series over the band end there."""
PHASE_OVER_AMPLITUDE = 3.0
"""Symbols have a common phase if they stray this many times more in phase than in amplitude. Other misfit strays
alike in both."""
FAULTY_PHASE_RAD = 0.22
"""Common phases above this count as error. It is seven times what an oscillator by TR 38.803 gives at 30 GHz."""
MAX_DIRECT_PATHS = 3
"""That move, besides the still background. Each takes a little of every path over the RIS with it."""

# Where the search looks
GRID_STEP_RAD = 0.71
"""Of the RIS's directions. Midway between two points a response loses an eighth, which leaves it among the peaks."""
FINE_STEP_RAD = 0.23
"""Of the angles at the BS and the vehicle: behind a few beams, a response turns quickly wherever it is weak."""
WAVE_STEP_RAD = 1.06
"""Of the plane of both legs' directions. It is coarse because that plane is large, and many peaks are polished."""
WAVE_PEAKS = 256
"""Of that plane. Eight patterns leave the true peak among so many."""
TYPICAL_ELEVATION_RAD = 0.15
"""An angle, at which a path is taken to leave while the BS is sought: that of a street from a wall."""
RIVALS = 4
"""Candidates that are tried wherever the best on a grid need not be the best after refinement."""
DISTINCT_RAD = 0.3
"""Two values this far apart are two hypotheses: each explains only 91% of the other's response."""
NEAR_RAD = 0.06
"""A projection or a table serves values this far from its own, and then loses 0.4%."""
HINT_RATE = 0.2
"""A peak in the plane is searched for a path if noise makes one as high in this share of the subframes."""
LEFT_SHARE = 0.3
"""An account that leaves this share of what it should explain may be a false one, so its rivals are tried: a false
peak behind eight patterns leaves about as much."""
COARSE_SHARE = 0.02
"""Of the signal, which the coarse fit may leave; and of what it leaves, which a step must gain."""

PROBES = 32
"""Random patterns and beams that stand for all new ones where paths overlap. They give a mean to within 1 dB."""

# When it stops
ROUGH_SHARE = 3e-3
"""Of what a trial leaves above the noise, which a step must gain. It only has to rank the trials."""
TOLERANCE = 0.02
"""Noise variances that a step of the last refinement must gain: a fifth of a standard deviation in one unknown."""
MAX_STEPS = 40
"""Of any iteration. One that converges takes under ten."""
HOPE = 5.0
"""A trial is given up if so many more steps like its next could not make it win."""
OCCAM_WINDOW = 30.0
"""Nats by which the search may fall behind its best account, as it must to part paths that share a bin. It is
about what two false paths cost."""
SEARCH_WORK = 24.0
"""Passes over the data, times the paths in them, that a search may take for each pair of `max_paths`: adding each
path takes a few trials of about ten passes."""

# How a channel changes. `track_agility` scales the first four.
SPEED_MPS = 20.0
"""Of a road vehicle."""
DISTANCE_M = 10.0
"""At which it passes the RIS or a wall. With the speed, this gives the rate of each unknown."""
RATE_CHANGE = 0.2
"""Of such a rate, by which it changes in a second: braking at 4 m/s²."""
JITTER_RAD = 2.5e-3
"""By which an unknown wanders in a second apart from its rate, so that a filter never stops listening."""
LONGEST_GAP_S = 1.0
"""That a track bridges. By then the vehicle has passed what it saw."""
LEVEL_CHANGE = 1.5
"""A factor by which the signal, the noise or the misfit may change before the thresholds are worked out again."""
TRACK_STEPS = 6
"""Of the refinement of a prediction. A good one needs two, and a bad one a search."""
CHECK_EVERY = 16
"""Subframes between two checks of a tracker's residual for a path that is too weak to lift its energy."""
SEARCH_EVERY = 128
"""The most subframes between two searches, which alone can move a path from a false peak."""
SEARCH_INCOME = 100.0
"""Passes times paths that a stream may spend on searches for each subframe: about four easy ones from cold."""
