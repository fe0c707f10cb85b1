"""Solves a circuit, and decides whether what OpenDSS returns is a solution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feeders.errors import EngineCrash, EngineError
from feeders.opendss.engine import Engine

TOLERANCES = (1e-8, 1e-6, 1e-4)  # the last is OpenDSS's own
ITERATION_LIMITS = "Set maxiterations=300 maxcontroliter=300"
SOLVER_SETTINGS = f"{ITERATION_LIMITS} tolerance={TOLERANCES[0]:g}"
COLD_START = "Init"
NOT_CONVERGED = "the power flow did not converge"
NOT_FINITE = "is not finite"
HUNTING = "the controls do not settle"
# How far the powers of all elements may be from summing to zero: of their sizes, and in kVA.
_IMBALANCE, _IMBALANCE_KVA = 1e-3, 0.2


class Solution(NamedTuple):
    failure: str  # why it cannot be trusted; empty when it can
    commands: tuple[str, ...]  # those that found it, the last being `Solve`
    tolerance: float = TOLERANCES[0]


def is_hunting(error: EngineError) -> bool:
    return "max control iterations" in error.message.lower()


def attempt(engine: Engine, *settings: str) -> Solution:
    """Solve the circuit that the engine holds, once."""
    commands = (*settings, "Solve")
    try:
        engine.run(commands)
    except EngineError as error:
        if isinstance(error, EngineCrash) or error.position is None:
            raise
        return Solution(HUNTING if is_hunting(error) else error.message, commands)
    return Solution(_failure(engine), commands)


def _failure(engine: Engine) -> str:
    converged, volts, powers = engine.balance()
    if not converged:
        return NOT_CONVERGED
    if not (is_finite := np.isfinite(volts)).all():
        return f"the voltage at {engine.nodes()[int(is_finite.argmin())]} {NOT_FINITE}"
    gap = abs(powers.sum())
    if not gap <= _IMBALANCE * np.abs(powers).sum() + _IMBALANCE_KVA:
        return f"the sources differ from the loads and losses by {gap:,.1f} kVA"
    return ""


def solve_from(
    engine: Engine, circuit: Sequence[str], changes: Sequence[str], tolerance: float = TOLERANCES[0]
) -> Solution:
    """Solve a circuit with some changes, as tightly as it will go, from `tolerance` on.

    A cold start leaves a dead section at exactly zero. A generator that holds its voltage may
    converge only from the circuit's last solution.
    """
    failures = []
    for allowed in (each for each in TOLERANCES if each >= tolerance):
        for start in ((COLD_START,), ()):
            engine.start_from(circuit)
            engine.run(changes)
            solution = attempt(engine, f"Set tolerance={allowed:g}", *start)
            if solution.failure in ("", HUNTING):
                return solution._replace(tolerance=allowed)
            failures.append(solution)
    return failures[0]
