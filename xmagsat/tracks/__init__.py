"""From orbit tracks to anomalies and maps."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "any": ("standardize",),
    "tracks": ("subtract_field", "fit_field", "to_grid"),
    "grid": ("transfer_function",),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
