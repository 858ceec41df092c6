"""Blocks at the end of a flowgraph."""
