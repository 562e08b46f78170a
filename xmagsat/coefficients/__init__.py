"""Spherical-harmonic field models: reading, time dependence, synthesis and analysis."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "coefficients": (
        "add",
        "at",
        "band",
        "correlation",
        "evaluate",
        "evaluate_geodetic",
        "secular_variation",
        "spectrum",
        "subtract",
        "to_grid",
        "to_shc",
    ),
    "grid": ("to_coefficients",),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
