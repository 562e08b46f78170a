"""Induction responses and mantle conductivity."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "tracks": (
        "separate_ring_current",
        "compensate_latitude",
        "add_ground_field",
        "regime_response",
    ),
    "observatories": ("separate_ring_current", "fit_ground_field"),
    "series": ("response",),
    "response": ("invert_conductivity",),
    "conductivity": ("shell_response", "source_field"),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
