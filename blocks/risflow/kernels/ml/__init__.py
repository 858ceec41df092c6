"""The kernels of the likelihood fit."""
