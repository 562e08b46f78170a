from ._model import at as at
from ._model import band as band
from ._open import open_coefficients as open_coefficients
from ._synthesis import evaluate as evaluate
from ._synthesis import to_grid as to_grid

METHODS: dict[str, tuple[str, ...]]
