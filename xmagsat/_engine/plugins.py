"""What other packages add through entry points."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points

READERS = "xmagsat.readers"
MODELS = "xmagsat.models"


def installed(group: str) -> dict[str, EntryPoint]:
    """List a group's entry points by name, without importing them."""
    return {point.name: point for point in entry_points(group=group)}
