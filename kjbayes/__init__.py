"""Bayesian mixtures of Kato–Jones distributions for times of day and other circular data."""

import lazy_loader

__version__ = "0.3.0"

# The public names are the imports of __init__.pyi. Each loads on first use, because PyMC, nutpie
# and Numba take seconds to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
