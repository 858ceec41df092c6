"""Checks of what users give: text, parameters and sizes."""
