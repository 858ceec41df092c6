"""From a channel to the pattern to load: the optimiser, `steer`, and the blocks of the flowgraph `room`."""
