from ._compare import compare as compare
from ._fit_sources import fit_sources as fit_sources
from ._induce import induce as induce
from ._invert import invert_magnetization as invert_magnetization
from ._invert import sweep_wavenumbers as sweep_wavenumbers
from ._layer import to_thickness as to_thickness
from ._layer import to_vis as to_vis
from ._sources import evaluate as evaluate
from ._sources import reduce_to_pole as reduce_to_pole
from ._sources import to_grid as to_grid
from ._vis import modify_vis as modify_vis
from ._vis import vis_from_layers as vis_from_layers
from ._vis import vis_from_types as vis_from_types
from ._vis_update import fit_units as fit_units
from ._vis_update import update_vis as update_vis

METHODS: dict[str, tuple[str, ...]]
