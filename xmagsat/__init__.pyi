from . import coefficients as coefficients
from . import crust as crust
from . import induction as induction
from . import io as io
from . import plot as plot
from . import samples as samples
from . import tracks as tracks
from .coefficients import open_coefficients as open_coefficients
from .errors import CoverageError as CoverageError
from .errors import FormatError as FormatError
from .errors import InputError as InputError
from .errors import KindError as KindError
from .errors import SizeError as SizeError
from .errors import StorageError as StorageError
from .errors import XmagsatError as XmagsatError
from .errors import XmagsatWarning as XmagsatWarning
from .induction import layered_response as layered_response
from .induction import open_observatories as open_observatories
from .io import open_grid as open_grid
from .io import open_store as open_store
from .io import open_tracks as open_tracks
from .samples import list_samples as list_samples
from .samples import load_sample as load_sample
from .samples import simulate_mission as simulate_mission
from .samples import simulate_observatories as simulate_observatories
from .tracks import open_indices as open_indices

__version__: str
