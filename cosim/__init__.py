"""Restore a distribution feeder, and check the plan in OpenDSS.

    import cosim
    result = cosim.run("ieee123-fault")
    print(result)

The names in `__all__` are kept for good. Every other name, here and in `feeders`, `controllers`
and `validation`, is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim import plots
    from cosim.api import run
    from cosim.result import Result
    from cosim.storage import load
    from feeders.errors import CosimError, InputError

__all__ = ["CosimError", "InputError", "Result", "load", "plots", "run"]

# Imported on first use, so that `cosim --help` answers at once.
_HOMES = {
    "CosimError": "feeders.errors",
    "InputError": "feeders.errors",
    "Result": "cosim.result",
    "load": "cosim.storage",
    "run": "cosim.api",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("cosim.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
