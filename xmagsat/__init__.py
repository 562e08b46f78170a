"""Maps and models of the crust and mantle from satellite magnetometer data.

Importing the package registers the ``.magsat`` accessor on xarray objects. Everything else
loads on first use; ``__init__.pyi`` lists it.
"""

from importlib.metadata import version

import lazy_loader

from xmagsat import accessor  # noqa: F401

__version__ = version("xmagsat")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
