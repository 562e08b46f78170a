from ._compare import compare as compare
from ._induce import induce as induce
from ._vis import modify_vis as modify_vis
from ._vis import vis_from_layers as vis_from_layers
from ._vis import vis_from_types as vis_from_types
from ._vis_update import fit_units as fit_units
from ._vis_update import update_vis as update_vis

METHODS: dict[str, tuple[str, ...]]
