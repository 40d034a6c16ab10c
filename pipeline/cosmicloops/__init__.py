"""Monte Carlo statistics of cosmic string loops.

The names in `__init__.pyi` are the public interface; the submodules are private. Each is imported on
first use, so that commands which need no compiler do not load one.
"""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
