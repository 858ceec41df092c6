"""Blocks that speak gr-zeromq to a GNU Radio flowgraph. GNU Radio itself is never imported."""
