"""Monte Carlo statistics of cosmic string loops.

Start with `run`, which draws random loops and tests each for self-intersection, and `load`, which reads the
results back. For one loop, see `turok_loop`, `classify` and `inspect`. Every example in these docstrings
assumes ``import cosmicloops as cl``.

Only the names directly under `cosmicloops` are public, and `__init__.pyi` lists them. Each name is imported
on first use, so that a command which needs no compiled code does not spend time importing numba.
"""

import lazy_loader as _lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
