"""Streaming channel estimation for links over a RIS. The public names are those of `__init__.pyi`, and no others."""

import lazy_loader

# Each name is imported when first used, so that a subscriber does not wait for numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
