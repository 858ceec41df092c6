"""Every number of the estimators that is chosen and not derived, with its unit and its reason."""

# The dense part

EDGE_MARGIN_STD = 1.0
"""Noise standard deviations by which a singular value must pass the largest that noise is expected to make. The largest
spreads by less than half of one, so noise passes about once in ten thousand tries."""

HELD_OUT_EVERY = 4
"""One pattern in so many is held out while the spectrum is first learnt. Fewer would measure its error too roughly, and
more would leave too few to learn from."""

SPECTRUM_ROUNDS = 4
"""Rounds of the fixed point without the held-out patterns; half as many follow with them. Each about squares the
spectrum's contrast, and more only fit the noise."""

LEAST_BAND_SAMPLES = 4
"""Pilots times slots, below which signal may well fill all directions, so that none can be taken to hold only noise."""

MOST_WAVES = 8192
"""In one grid at the RIS. It bounds time and memory, and holds a whole panel of 2048 cells."""

MOST_MOVING_ROWS = 512
"""Patterns times slots, up to which the Doppler is followed within a slot. The time grows with their cube."""
