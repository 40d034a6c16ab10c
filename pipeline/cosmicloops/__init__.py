"""Monte Carlo statistics of cosmic string loops.

The names in `__all__` are the public interface; the submodules are private. Each is imported on
first use, so that commands which need no compiler do not load one.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "CosmicLoopsError": "support.errors",
    "CosmicLoopsWarning": "support.errors",
    "Loop": "loops.loop",
    "Verdict": "physics.verdict",
    "animate_loop": "analysis.pictures",
    "classify": "physics.crossings",
    "dry_run": "commands.forecast",
    "find_crossings": "physics.crossings",
    "find_cusps": "physics.cusps",
    "fragment": "physics.fragments",
    "inspect": "commands.inspection",
    "load": "commands.results",
    "load_loop": "loopfiles.files",
    "odd_harmonic_loop": "loops.odd_harmonic",
    "plot_cascade": "analysis.pictures",
    "plot_loop": "analysis.pictures",
    "plot_tangents": "analysis.pictures",
    "report": "commands.results",
    "run": "commands.run",
    "save_loop": "loopfiles.files",
    "stable_loops": "commands.redraw",
    "status": "commands.status",
    "submit": "commands.submit",
    "sweep_loop": "commands.redraw",
    "turok_loop": "loops.turok",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
