from ._apply import map_orbits as map_orbits
from ._apply import map_passes as map_passes
from ._coordinates import add_magnetic_coordinates as add_magnetic_coordinates
from ._crossovers import level_crossovers as level_crossovers
from ._crossovers import pass_agreement as pass_agreement
from ._detrend import detrend_passes as detrend_passes
from ._detrend import remove_ring_current as remove_ring_current
from ._diagnostics import orbit_quality as orbit_quality
from ._diagnostics import pass_spectrum as pass_spectrum
from ._fields import subtract_field as subtract_field
from ._filter import filter_orbits as filter_orbits
from ._filter import orbit_coefficients as orbit_coefficients
from ._fit import fit_field as fit_field
from ._gridding import to_grid as to_grid
from ._gridding import transfer_function as transfer_function
from ._index_files import open_indices as open_indices
from ._indices import add_indices as add_indices
from ._labels import label_orbits as label_orbits
from ._prepare import standardize as standardize
from ._select import despike as despike
from ._select import select as select

METHODS: dict[str, tuple[str, ...]]
