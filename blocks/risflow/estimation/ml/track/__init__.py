"""Tracking: a filter, the association of paths with its tracks, their births, and a schedule for the searches."""
