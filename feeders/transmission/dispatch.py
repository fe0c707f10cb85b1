"""The part of a plan that only a grid has: each step's length, and the units' set points."""

from dataclasses import dataclass

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError
from feeders.network.names import Names
from feeders.scenario.plan import Plan, Setting, spell_out
from feeders.transmission.system import System

_VOLTAGE_RANGE_PU = (0.5, 1.5)


@dataclass(frozen=True, eq=False)
class Dispatch:
    minutes: float
    unit_mw: Floats  # the slack's is only an expectation
    unit_pu: Floats


def spell_out_steps(plan: Plan, system: System) -> list[tuple[Setting, Dispatch]]:
    """What a step leaves out stays. At first that is the initial MW, 1 pu and the longest step."""
    units, network = system.transmission.grid.units, system.case.network
    names = Names([*units.names, *(each.name for each in network.generators)], "generator")
    fixed = Names((each.name for each in network.capacitors if "_" not in each.name), "capacitor")
    last = Dispatch(
        system.transmission.rules.max_step_minutes, units.initial_mw, np.ones(len(units.names))
    )
    dispatches, steps = [], []
    for number, step in enumerate(plan.steps, start=1):
        mw, pu, others = last.unit_mw.copy(), last.unit_pu.copy(), {}
        try:
            for written, point in step.generators.items():
                if (name := names.find(written)) not in units.names:
                    others[written] = point
                    continue
                index = units.names.index(name)
                mw[index] = point.kw / 1000
                pu[index] = pu[index] if point.voltage_pu is None else point.voltage_pu
                if not _VOLTAGE_RANGE_PU[0] <= pu[index] <= _VOLTAGE_RANGE_PU[1]:
                    raise InputError("it must lie between 0.5 and 1.5", name, "voltage_pu")
            for shunt in filter(None, map(fixed.get, step.capacitors)):
                raise InputError("a shunt of the grid cannot be switched", shunt)
        except InputError as error:
            raise error.located(f"step {number} of the plan") from None
        last = Dispatch(last.minutes if step.minutes is None else step.minutes, mw, pu)
        dispatches.append(last)
        steps.append(step.model_copy(update={"generators": others, "order": None}))
    settings = spell_out(plan.model_copy(update={"steps": steps}), network)
    return list(zip(settings, dispatches, strict=True))
