"""Replays each step as one circuit: the meshed grid, its generators and every feeder."""

from dataclasses import replace

import numpy as np

from feeders.opendss.engine import Engine
from feeders.opendss.measuring import solve
from feeders.scenario.plan import Plan, Setting
from feeders.transmission.dispatch import Dispatch, spell_out_steps
from feeders.transmission.measurements import first_loading, grid_state
from feeders.transmission.system import System
from validation.checks.rules import Finding, Rule, check
from validation.checks.transmission import GRID_CHECKS, GridStep
from validation.replay.balance import balance
from validation.replay.commands import step_commands
from validation.replay.feeder import Replay
from validation.replay.step import ReplayedStep


def replay_plan(engine: Engine, system: System, plan: Plan) -> Replay:
    steps: list[GridStep] = []
    for setting, dispatch in spell_out_steps(plan, system):
        steps.append(replay_step(engine, system, setting, dispatch, steps[-1] if steps else None))
    return Replay([each.step for each in steps], [findings(each) for each in steps])


def replay_step(
    engine: Engine, system: System, setting: Setting, dispatch: Dispatch, before: GridStep | None
) -> GridStep:
    case = system.case
    commands = step_commands(case, setting)
    engine.run([*case.circuit.commands, *commands])
    found = balance(engine, system, setting, dispatch)
    commands += found.commands
    if case.network.regulators or any(each.controls for each in case.network.capacitors):
        # A control remembers the passes, and the exported script must give the same state.
        engine.run([*case.circuit.commands, *commands])
    state = solve(engine, case.network)
    if found.failure:
        volts, amps = np.zeros_like(state.voltages_pu), np.zeros_like(state.currents_a)
        state = replace(state, failure=found.failure, voltages_pu=volts, currents_a=amps)
    if before is None:
        step = ReplayedStep(case, 1, setting, commands, state, None)
        loading = first_loading(system.transmission)
    else:
        step = ReplayedStep(case, before.step.number + 1, setting, commands, state, before.step)
        loading = before.before if before.step.state.failure else before.state.loading
    return GridStep(system, step, dispatch, loading, grid_state(system, state))


def findings(at: GridStep) -> list[Finding]:
    transmission = at.system.transmission
    meshed = set(transmission.grid.branches.names)
    found = [e for e in check(at.step) if e.rule is not Rule.RADIALITY or e.element not in meshed]
    if not at.step.state.failure:
        found += [finding for each in GRID_CHECKS for finding in each(at)]
    return found
