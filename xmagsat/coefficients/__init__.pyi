from ._algebra import add as add
from ._algebra import secular_variation as secular_variation
from ._algebra import subtract as subtract
from ._analysis import to_coefficients as to_coefficients
from ._geodetic import evaluate_geodetic as evaluate_geodetic
from ._model import at as at
from ._model import band as band
from ._open import open_coefficients as open_coefficients
from ._spectra import correlation as correlation
from ._spectra import spectrum as spectrum
from ._synthesis import evaluate as evaluate
from ._synthesis import to_grid as to_grid
from ._write import to_shc as to_shc

METHODS: dict[str, tuple[str, ...]]
