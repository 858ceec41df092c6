"""Scenarios, motion, drives and the channel that they make. No estimator may import any of it."""
