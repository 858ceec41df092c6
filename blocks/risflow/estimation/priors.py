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
FILTER_DEGREE = 16
"""Of the series for a receiver's filter, with at least two pilots a degree. It follows a droop, or four ripples over
the pilots. A quicker ripple is an echo."""
GAIN_STEPS = 4
"""In one subframe. A gain control that attacks and recovers makes two."""
LARGEST_RESPONSE_DB = 12.0
"""Between the extremes of a filter, or of the gain. No one lays pilots where a filter takes more, and paths that fade
together do make such notches."""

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
"""An angle, at which a path is taken to leave while nothing else is known: that of a street from a wall."""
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
RATE_CHANGE = 0.15
"""Of such a rate, by which it changes in a second: braking at 3 m/s²."""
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
SEARCH_INCOME = 200.0
"""Passes times paths that a stream may spend on searches for each subframe: about eight easy ones from cold."""

# The dense part
EDGE_MARGIN_STD = 1.0
"""Noise standard deviations by which a singular value must pass the largest that noise is expected to make. The largest
spreads by less than half of one, so noise passes about once in ten thousand tries."""
HELD_OUT_EVERY = 4
"""One pattern in so many is held out while the spectrum is first learnt. Fewer would measure its error too roughly, and
more would leave too few to learn from. It is also the least share of rows that is worth a model of its own: spare
ones for the noise, and patterns against cells for the motion from slot to slot."""
SPECTRUM_ROUNDS = 4
"""Rounds of the fixed point without the held-out patterns. Each about squares the spectrum's contrast, and more only
fit the noise. With all patterns, from half as many to its square follow. It also counts the rounds that fill holes."""
LEAST_BAND_SAMPLES = 4
"""Pilots times slots, below which signal may well fill all directions, so that none can be taken to hold only noise."""
MOST_WAVES = 8192
"""In one grid at the RIS. It bounds time and memory, and holds a whole panel of 2048 cells."""
MOST_MOVING_ROWS = 512
"""The most patterns, or patterns times slots, through which one Doppler spectrum is followed. The time
grows with their cube."""
MOST_ATOM_VALUES = 2**23
"""Waves times patterns in the dictionary of `omp`. It bounds time and memory, and holds the paper's whole ring."""

# Strengths alone
MOST_READINGS = 4096
"""Patterns times pilots in which the waves are sought, though always one whole pilot. It bounds the time: the waves are
common to all pilots, and more of those mostly repeat the same room."""
