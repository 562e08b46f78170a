"""Numerics on plain arrays. Internal: not part of the public interface."""

EARTH_RADIUS = 6371.2
"""The geomagnetic reference radius in km."""
