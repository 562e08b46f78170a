from ._forward import layered_response as layered_response
from ._forward import shell_response as shell_response
from ._forward import source_field as source_field
from ._ground import add_ground_field as add_ground_field
from ._ground import fit_ground_field as fit_ground_field
from ._invert import invert_conductivity as invert_conductivity
from ._observatories import open_observatories as open_observatories
from ._regimes import regime_response as regime_response
from ._response import response as response
from ._separate import compensate_latitude as compensate_latitude
from ._separate import separate_ring_current as separate_ring_current
from ._tables import open_conductivity as open_conductivity
from ._tables import open_response as open_response
from ._tables import open_series as open_series

METHODS: dict[str, tuple[str, ...]]
