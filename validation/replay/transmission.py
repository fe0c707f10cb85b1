"""Replays each step as one circuit: the meshed grid, its generators and every feeder."""

from dataclasses import dataclass, replace

import numpy as np

from feeders.opendss.engine import Engine
from feeders.opendss.measuring import measure
from feeders.opendss.solving import attempt
from feeders.scenario.plan import Setting
from feeders.transmission.dispatch import Dispatch
from feeders.transmission.measurements import GridState, Loading, first_loading, grid_state
from feeders.transmission.system import System
from validation.replay.balance import balance
from validation.replay.commands import step_commands
from validation.replay.step import ReplayedStep


@dataclass(frozen=True, eq=False)
class GridStep(ReplayedStep):
    system: System
    dispatch: Dispatch
    start: Loading  # from which the units ramp
    grid: GridState

    @property
    def frequency_deviation_hz(self) -> float:
        """(29) of Zhao and others, as if the step's whole change of demand came at once."""
        change_mw = self.grid.loading.demand_mw - self.start.demand_mw
        return abs(change_mw) / self.system.transmission.grid.units.stiffness_mw_per_hz


def replay_grid_step(
    engine: Engine, system: System, setting: Setting, dispatch: Dispatch, before: GridStep | None
) -> GridStep:
    case = system.case
    commands = step_commands(case, setting)
    engine.start_from(case.circuit.commands)
    engine.run(commands)
    found = balance(engine, system, setting, dispatch)
    commands += found.commands
    if case.network.regulators or any(each.controls for each in case.network.capacitors):
        # A control remembers the passes, and the exported script must give the same state.
        engine.start_from(case.circuit.commands)
        engine.run(commands)
    state = measure(engine, case.network, attempt(engine))
    if found.failure:
        volts, amps = np.zeros_like(state.voltages_pu), np.zeros_like(state.currents_a)
        state = replace(state, failure=found.failure, voltages_pu=volts, currents_a=amps)
    number, start = 1, first_loading(system.transmission)
    if before is not None:
        number = before.number + 1
        start = before.start if before.state.failure else before.grid.loading
    grid = grid_state(system, state)
    return GridStep(case, number, setting, commands, state, before, system, dispatch, start, grid)
