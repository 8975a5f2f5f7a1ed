"""Simulate, fit and plan accelerated life tests with JAX.

The public names are listed in `__init__.pyi`. Each loads on first use, so `jpalt --help` need not wait for JAX.
"""

import lazy_loader

from jpalt import _moved

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_moved.install()
