"""Streaming channel estimation for circular-RIS links."""
