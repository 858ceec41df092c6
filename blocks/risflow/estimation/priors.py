"""Every number of the estimators that is chosen and not derived, with its unit and its reason."""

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
