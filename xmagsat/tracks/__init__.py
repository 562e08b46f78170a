"""From orbit tracks to anomalies and maps."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "any": ("standardize",),
    "tracks": (
        "label_orbits",
        "add_indices",
        "add_magnetic_coordinates",
        "select",
        "despike",
        "subtract_field",
        "fit_field",
        "detrend_passes",
        "remove_ring_current",
        "filter_orbits",
        "level_crossovers",
        "map_passes",
        "map_orbits",
        "orbit_coefficients",
        "orbit_quality",
        "pass_agreement",
        "pass_spectrum",
        "to_grid",
    ),
    "grid": ("transfer_function",),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
