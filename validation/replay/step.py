"""One replayed step: what the plan set, what OpenDSS measured, and the figures that follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats
from feeders.case import Case
from feeders.errors import EngineCrash, EngineError, EngineKilled, InputError
from feeders.network.state import LIVE_ABOVE_PU, AcState
from feeders.network.topology import Reach
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import Engine
from feeders.opendss.measuring import measure
from feeders.opendss.reading.diagnosis import hunting
from feeders.opendss.solving import HUNTING, ITERATION_LIMITS, NOT_FINITE, solve_from
from feeders.scenario.plan import Prediction, Setting, normal_setting
from validation.replay.commands import dead_section_grounds, fed_buses, step_commands

_FEW_CONTROL_ITERATIONS = "Set maxcontroliter=20"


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
        return "\n".join([*body, *self.state.solved_by, ""])

    @property
    def notes(self) -> list[str]:
        if self.state.tolerance <= self.case.circuit.intact.tolerance:
            return []
        return [f"Step {self.number} converges only to a tolerance of {self.state.tolerance:g}."]

    @cached_property
    def forest(self) -> Reach:
        """How the working sources feed each node, through the switches as OpenDSS has them."""
        roots = [node for source in self.case.working_sources for node in source.terminals[0]]
        return self.case.circuit.supplied(roots, self.state.closed)

    @cached_property
    def operations(self) -> list[Operation]:
        """In the plan's own order, or else: isolate the faults, open the others, then close."""
        earlier = self.before.state if self.before else normal_setting(self.case.network)
        changed = [
            Operation(name, closed)
            for name, closed in self.state.closed.items()
            if closed != earlier.closed[name]
        ]
        turns, isolating = self.setting.order or {}, self.case.isolating_switches
        return sorted(
            changed,
            key=lambda op: (turns.get(op.name, len(turns)), op.close, op.name not in isolating),
        )

    @cached_property
    def called_energised(self) -> Bools:
        network, dead = self.case.network, self.setting.dead_nodes
        if dead is None:
            called = fed_buses(self.case, self.setting)[network.node_bus]
        else:
            called = ~np.isin(np.arange(len(network.nodes)), list(dead))
        return called & self.judged_nodes

    @cached_property
    def judged_nodes(self) -> Bools:
        """A phase that is dark in the intact feeder counts only while a plan feeds it."""
        circuit = self.case.circuit
        return circuit.reachable | circuit.dark_nodes & self.forest.reached

    @cached_property
    def load_kva(self) -> Complexes:
        return self.state.drawn_kva(self.case.network.loads)

    @property
    def demand_factors(self) -> Floats:
        """Each load's demand at this step, over its rating. The setting's shares include them."""
        return np.ones(len(self.case.network.loads))

    @property
    def generator_factors(self) -> Floats:
        """The share of its most kW that each generator can give at this step."""
        return np.ones(len(self.case.network.generators))

    @property
    def damaged_lines(self) -> set[str]:
        """Those that damage and repair operate, whatever the plan says."""
        return set()

    @property
    def modelled_setting(self) -> Setting:
        """As the problem's linear model counts the loads' shares."""
        return self.setting

    @property
    def planned_outputs_kva(self) -> dict[str, complex]:
        """The plan's own set points. The setting may also have what a shape makes a unit give."""
        return self.setting.outputs_kva

    @cached_property
    def planned_shares(self) -> Floats:
        """The share of its demand that the plan gives each load, whether it is live or not."""
        shares, factors = self.setting.load_shares(self.case.network), self.demand_factors
        planned: Floats = np.divide(shares, factors, out=np.ones(len(shares)), where=factors > 0)
        return planned.round(9).clip(0, 1)

    @cached_property
    def served_shares(self) -> Floats:
        """The plan's share of each load, or zero where the load is dead."""
        live = self.state.load_legs_pu.max(axis=1) > LIVE_ABOVE_PU
        return np.asarray(self.setting.load_shares(self.case.network) * live)

    @property
    def rated_kw(self) -> Floats:
        """Each load's demand at rated voltage, with no cold load. A negative load asks for none."""
        return np.maximum(self.case.network.load_table.kw, 0)

    @property
    def unserved_kw(self) -> float:
        live = self.state.load_legs_pu.max(axis=1) > LIVE_ABOVE_PU
        return float(self.rated_kw @ (1 - self.planned_shares * live))

    @cached_property
    def generator_kva(self) -> Complexes:
        """Each generator's output, whether it follows or forms."""
        given = -self.state.drawn_kva(self.case.network.generators)
        for each in self.case.formers:
            given[each.index] -= self.state.drawn_kva([each.source])[0]
        return given

    @cached_property
    def source_kva(self) -> complex:
        return complex(-self.state.drawn_kva(self.case.grid_sources).sum())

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
    """Each step starts from the intact feeder, so that its script alone reproduces it."""
    circuit, commands = case.circuit, step_commands(case, setting)
    number = before.number + 1 if before else 1
    try:
        engine.start_from(circuit.commands)
    except EngineKilled:
        raise
    except EngineError as error:
        origins = circuit.origins[error.position :] if error.position is not None else ()
        where = origins[0] if origins else case.scenario.feeder
        cause = str(error) if isinstance(error, EngineCrash) else f"OpenDSS says: {error}"
        raise InputError(cause, where=where) from None
    try:
        state = _solved(engine, case, commands)
        if state.failure.endswith(NOT_FINITE) and (grounds := dead_section_grounds(case, setting)):
            commands += grounds
            state = _solved(engine, case, commands)
    except EngineKilled:
        raise
    except EngineCrash as crash:
        cause = f"{crash} at step {number}; try the other engine"
        raise InputError(cause, where=case.scenario.feeder) from None
    return ReplayedStep(case, number, setting, commands, state, before)


def _solved(engine: Engine, case: Case, commands: list[str]) -> AcState:
    circuit = case.circuit

    def solve(*limit: str) -> AcState:
        changes = [*commands, *limit]
        solution = solve_from(engine, circuit.commands, changes, circuit.intact.tolerance)
        return measure(engine, case.network, solution)

    if not isinstance(engine, DssExtensions):
        return solve()
    # Controls that go round in a circle would take a hundred times as long as a step to give up.
    for limit in (_FEW_CONTROL_ITERATIONS, ITERATION_LIMITS):
        state = solve(limit)
        if state.failure != HUNTING:
            break
        cause, is_endless = hunting(engine)
        state = replace(state, failure=cause)
        if is_endless:
            break
    return state


def _by_name(given: dict[str, float], names: tuple[str, ...], short: bool = False) -> Floats:
    """`short` names may lack their class."""
    if not given:
        return np.full(len(names), np.nan)
    lowered = {name.lower(): value for name, value in given.items()}
    keys = [name.lower() for name in names]
    keys = [key.partition(".")[2] if short and key not in lowered else key for key in keys]
    return np.array([lowered.get(key, np.nan) for key in keys])
