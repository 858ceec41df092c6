"""Learns the gains of the cells and antennas from captures whose paths are unknown. docs/calibration.md explains."""
