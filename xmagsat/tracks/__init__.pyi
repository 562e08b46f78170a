from ._fields import subtract_field as subtract_field
from ._fit import fit_field as fit_field
from ._gridding import to_grid as to_grid
from ._gridding import transfer_function as transfer_function
from ._prepare import standardize as standardize

METHODS: dict[str, tuple[str, ...]]
