"""The vehicle's position from its estimates, and a road to try it on."""
