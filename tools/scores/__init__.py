"""The tables of tools/accuracy."""
