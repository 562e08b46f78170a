"""Equivalent sources, magnetisation and the field predicted from geology."""

import lazy_loader

# The accessor's methods, by the kind of Dataset that they take.
METHODS = {
    "tracks": ("fit_sources",),
    "sources": ("evaluate", "to_grid", "reduce_to_pole"),
    "grid": (
        *("invert_magnetization", "sweep_wavenumbers", "to_thickness", "to_vis"),
        *("induce", "modify_vis", "update_vis", "fit_units"),
    ),
    "coefficients": ("compare",),
}

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
