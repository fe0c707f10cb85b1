"""One replayed step: what the plan set, what OpenDSS measured, and the figures that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats
from feeders.case import Case
from feeders.network.state import AcState
from feeders.opendss.engine import Engine
from feeders.opendss.measuring import solve
from feeders.scenario.plan import Prediction, Setting, normal_setting
from validation.replay.commands import fed_buses, step_commands


class Operation(NamedTuple):
    name: str
    close: bool


@dataclass(frozen=True, eq=False)
class ReplayedStep:
    case: Case
    number: int  # from 1
    setting: Setting
    commands: list[str]  # those that follow the circuit's own
    state: AcState
    before: "ReplayedStep | None"

    @property
    def script(self) -> str:
        """The whole step for plain OpenDSS."""
        heading = f"! Step {self.number}, written by restoration-cosim."
        body = [heading, *self.case.circuit.commands, "! The plan's settings", *self.commands]
        return "\n".join([*body, "Solve", ""])

    @cached_property
    def operations(self) -> list[Operation]:
        """In a safe order: isolate the faults, open the others, then close."""
        earlier = self.before.state if self.before else normal_setting(self.case.network)
        changed = [
            Operation(name, closed)
            for name, closed in self.state.closed.items()
            if closed != earlier.closed[name]
        ]
        return sorted(
            changed, key=lambda op: (op.close, op.name not in self.case.isolating_switches)
        )

    @cached_property
    def called_energised(self) -> Bools:
        network, dead = self.case.network, self.setting.dead_nodes
        if dead is None:
            called = fed_buses(self.case, self.setting)[network.node_bus]
        else:
            called = ~np.isin(np.arange(len(network.nodes)), list(dead))
        return called & self.case.circuit.reachable

    @cached_property
    def load_kva(self) -> Complexes:
        return self.state.drawn_kva(self.case.network.loads)

    @cached_property
    def served_shares(self) -> Floats:
        """The plan's share of each load, or zero where the load is dead."""
        loads = self.case.network.loads
        live = [max(self.state.leg_voltages_pu(load)) > 0.1 for load in loads]
        return self.setting.load_shares(self.case.network) * live

    @cached_property
    def generator_kva(self) -> Complexes:
        return -self.state.drawn_kva(self.case.network.generators)

    @cached_property
    def source_kva(self) -> complex:
        return complex(-self.state.drawn_kva(self.case.network.sources).sum())

    @cached_property
    def loadings_pct(self) -> Floats:
        """Of each branch, against the rating that the scenario names."""
        return 100 * self.state.heaviest_current[0] / self.case.rating_amps

    @cached_property
    def predicted_voltages_pu(self) -> Floats:
        """NaN where the plan predicts nothing."""
        given = (self.setting.prediction or Prediction()).voltages_pu
        return _by_name(given, self.case.network.nodes)

    @cached_property
    def predicted_loadings_pct(self) -> Floats:
        given = (self.setting.prediction or Prediction()).loadings_pct
        return _by_name(given, tuple(self.case.network.branch_index), short=True)

    @cached_property
    def max_voltage_error_pu(self) -> float | None:
        """Linear against AC, over the live primary nodes."""
        errors = np.abs(self.predicted_voltages_pu - self.state.magnitudes_pu)
        errors = errors[self.state.live & self.case.network.node_is_primary & ~np.isnan(errors)]
        return float(errors.max()) if errors.size else None


def replay_step(
    engine: Engine, case: Case, setting: Setting, before: ReplayedStep | None
) -> ReplayedStep:
    """Each step starts from a fresh compile, so that its script alone reproduces it."""
    commands = step_commands(case, setting)
    engine.run([*case.circuit.commands, *commands])
    number = before.number + 1 if before else 1
    return ReplayedStep(case, number, setting, commands, solve(engine, case.network), before)


def _by_name(given: dict[str, float], names: tuple[str, ...], short: bool = False) -> Floats:
    """`short` names may lack their class."""
    lowered = {name.lower(): value for name, value in given.items()}
    keys = [name.lower() for name in names]
    keys = [key.partition(".")[2] if short and key not in lowered else key for key in keys]
    return np.array([lowered.get(key, np.nan) for key in keys])
