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
    from cosim.agents.agent import Agent
    from cosim.api import run, validate
    from cosim.comparison import compare
    from cosim.inspection import inspect
    from cosim.plant import Plant
    from cosim.result import Result, load
    from cosim.studies.own_controller import Problem
    from cosim.sweeps import sweep
    from feeders.errors import CosimError, InputError

__all__ = [
    "Agent",
    "CosimError",
    "InputError",
    "Plant",
    "Problem",
    "Result",
    "compare",
    "inspect",
    "load",
    "plots",
    "run",
    "sweep",
    "validate",
]

# Imported on first use, so that `cosim --help` answers at once.
_HOMES = {
    "Agent": "cosim.agents.agent",
    "CosimError": "feeders.errors",
    "InputError": "feeders.errors",
    "Plant": "cosim.plant",
    "Problem": "cosim.studies.own_controller",
    "Result": "cosim.result",
    "compare": "cosim.comparison",
    "inspect": "cosim.inspection",
    "load": "cosim.result",
    "run": "cosim.api",
    "sweep": "cosim.sweeps",
    "validate": "cosim.api",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("cosim.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
