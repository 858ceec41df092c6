"""The closed NOMA link: estimates steer the beams, and two vehicles decode their data."""
