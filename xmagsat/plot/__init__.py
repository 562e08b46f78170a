"""Pictures of every kind of Dataset."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "any": ("plot",),
    "tracks": ("plot_profiles",),
    "grid": ("plot_comparison", "plot_sweep"),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
