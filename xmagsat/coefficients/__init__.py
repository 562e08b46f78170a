"""Spherical-harmonic field models: reading, time dependence and synthesis."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {"coefficients": ("at", "band", "evaluate", "to_grid")}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
