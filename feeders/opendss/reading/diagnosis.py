"""Finds why a circuit has no solution, by trying it again without each suspect."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from feeders.errors import EngineCrash, EngineError, listed
from feeders.opendss import classes
from feeders.opendss.classes import of_class
from feeders.opendss.commands import disable
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.solving import COLD_START, HUNTING, NOT_CONVERGED, TOLERANCES, attempt

_CONTROL_PASSES = 24
_LOAD_SHARES = (0.75, 0.5, 0.25, 0.1, 0.01)
_SUSPECT_SIEMENS = 1e7


def first_true(count: int, is_true: Callable[[int], bool]) -> int:
    """The least number from 1 to `count` that passes, given that `count` does."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_true(middle) else (middle, high)
    return high


class Hunting(NamedTuple):
    cause: str
    is_endless: bool  # the taps and capacitors have come back to where they were


def hunting(engine: DssExtensions) -> Hunting:
    """Names the controls that keep acting. The engine has just given up on them."""
    elements = engine.elements()
    watched = {}  # by control: its device, and the property that it moves
    for kind, key, devices, moved in (
        ("RegControl", "transformer", classes.TRANSFORMERS, "taps"),
        ("CapControl", "capacitor", ("Capacitor",), "states"),
    ):
        controls = of_class(elements, kind)
        for control, (device,) in zip(controls, engine.ask(controls, key), strict=True):
            if found := [n for each in devices if (n := f"{each}.{device}") in elements]:
                watched[control] = found[0], moved
    seen: list[list[object]] = []
    while len(seen) < _CONTROL_PASSES and not (seen and seen[-1] in seen[:-1]):
        attempt(engine, "Set maxcontroliter=2")
        seen.append([engine.ask([device], moved) for device, moved in watched.values()])
    cycle = seen[seen.index(seen[-1]) : -1]
    restless = [
        control
        for control, *states in zip(watched, *(cycle or seen), strict=True)
        if any(each != states[0] for each in states)
    ]
    if restless:
        advice = "widen its band, or disable it"
        return Hunting(
            f"{HUNTING}, because of hunting by {listed(restless)}; {advice}", bool(cycle)
        )
    others = of_class(elements, *classes.INVERTER_CONTROLS, "StorageController", "UPFCControl")
    others = others or of_class(elements, *classes.SWITCHING_DEVICES)
    hint = f"; no tap or capacitor moves, so look at {listed(others)}" if others else ""
    return Hunting(HUNTING + hint, is_endless=False)


def cause(engine: DssExtensions, circuit: Sequence[str], failure: str) -> str:
    """The failure of this circuit's solution, with what is to blame for it."""

    def solves(*changes: str) -> bool:
        engine.start_from(circuit)
        with suppress(EngineError):
            settings = f"Set tolerance={TOLERANCES[-1]:g} controlmode=off"
            return not attempt(engine, *changes, settings, COLD_START).failure
        return False

    def culprit(suspects: list[str]) -> str:
        """One without which it solves."""
        if not suspects or not solves(*disable(suspects)):
            return ""
        last = suspects[first_true(len(suspects), lambda n: solves(*disable(suspects[:n]))) - 1]
        return last if solves(*disable([last])) else ""

    engine.start_from(circuit)
    if failure == HUNTING:
        attempt(engine, COLD_START)
        return hunting(engine).cause
    elements = engine.elements()
    wired = classes.power_elements(elements)
    passive = of_class(elements, "Line", "Reactor", "Vsource", *classes.TRANSFORMERS)
    loads, load_multiplier = of_class(elements, "Load"), float(engine.option("loadmult"))
    sizes = [abs(complex(float(p), float(q))) for p, q in engine.ask(loads, "kw", "kvar")]
    with suppress(EngineError):
        engine.build_admittances()
    siemens = engine.largest_siemens(passive)
    stiffest = f"{passive[int(np.argmax(siemens))]}, whose impedance is nearly zero"
    is_stiff = siemens.max() > _SUSPECT_SIEMENS

    if solves():
        controls = of_class(elements, "RegControl", "CapControl", *classes.INVERTER_CONTROLS)
        return f"{failure}, once its controls have acted: {listed(controls)}"
    active = sorted(set(wired) - {*passive, *loads})
    if name := culprit(active):
        return f"{failure}, because of {name}; it solves without that"
    if active and solves(*disable(active)):
        return f"{failure}; it solves without all of {listed(active)}"
    if not solves(*disable([*loads, *active])):
        return f"{failure}, even with no load" + (f", because of {stiffest}" if is_stiff else "")
    heavy = culprit([name for _, name in sorted(zip(sizes, loads, strict=True), reverse=True)])
    if heavy and not failure.startswith(NOT_CONVERGED):
        return f"{failure}, because of {heavy}; it solves without that"
    ways = [f"without {heavy}"] if heavy else []
    for share in _LOAD_SHARES:
        if solves(f"Set loadmult={share * load_multiplier:g}"):
            ways.insert(0, f"at {share:.0%} of its load, where {_weakest(engine)}")
            break
    cure = ", or ".join(ways) or "with no load"
    return f"{failure}, because the load collapses the voltage; it solves {cure}"


def _weakest(engine: DssExtensions) -> str:
    bases, nodes = engine.base_kv(), engine.nodes()
    volts = np.abs(engine.voltages()) / [1000 * (bases[n.rpartition(".")[0]] or 1) for n in nodes]
    lowest = int(np.where(volts > 0.3, volts, np.inf).argmin())
    return f"{nodes[lowest]} is lowest at {volts[lowest]:.2f} pu"


def crashing_command(engine: DssExtensions, commands: Sequence[str]) -> int | None:
    """Where a crash has its cause, which may be far above the `Solve` at which it came."""

    def crashes(count: int) -> bool:
        engine.forget()
        for batch in (["Clear", *commands[:count]], ["CalcVoltageBases"], ["Solve"], ["Clear"]):
            try:
                engine.run(batch)
            except EngineCrash:
                return True
            except EngineError:
                continue
        return False

    return first_true(len(commands), crashes) - 1 if crashes(len(commands)) else None
