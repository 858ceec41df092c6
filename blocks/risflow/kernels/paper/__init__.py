"""The kernels of the paper's methods."""
