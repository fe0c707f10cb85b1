"""The feeder as a plant, which a user's own loop takes forward one step at a time."""

import time
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
from pydantic import Field

from cosim.api import validated
from cosim.result import Result
from cosim.results.records import Record, Step
from cosim.studies.arguments import ScenarioSource, resolve_scenario
from cosim.studies.feeder import FeederStudy
from cosim.studies.recording import step_record
from cosim.studies.registry import open_study
from cosim.studies.stepwise.plant import FeederPlant
from cosim.studies.stepwise.storm import StormPlant, StormStudy
from feeders.arrays import Floats
from feeders.errors import InputError
from feeders.network.network import Network
from feeders.opendss.engines import DEFAULT_ENGINE, open_engine
from feeders.scenario.plan import Plan, PlanStep, Setting, spell_out
from feeders.scenario.scenario import MAX_STEPS
from feeders.scenario.schema import checked
from validation.checks.rules import Finding
from validation.replay.step import ReplayedStep
from validation.replay.storm import StormStep
from validation.verdict import Replay

Orders = Mapping[str, Any] | PlanStep


class Reading(Step):
    """A step's record, with what the meters read."""

    cost: float | None  # of the load that a storm's step leaves unserved
    closed: dict[str, bool] = Field(repr=False)
    voltages_pu: dict[str, float] = Field(repr=False)
    powers_kw: dict[str, float] = Field(repr=False)
    powers_kvar: dict[str, float] = Field(repr=False)
    flows_kw: dict[str, float] = Field(repr=False)
    flows_kvar: dict[str, float] = Field(repr=False)
    loadings_pct: dict[str, float] = Field(repr=False)

    @property
    def holds(self) -> bool:
        return not self.violations


class Damage(Record):
    line: str
    repair_min: float


class Plant:
    """A feeder in OpenDSS, after a fault or in a storm. See docs/plant.md."""

    def __init__(
        self,
        scenario: ScenarioSource,
        *,
        faults: Sequence[str] = (),
        supply_kw: Sequence[float] | None = None,
        switches: Sequence[str] = (),
        switches_only: bool = False,
        engine: str = DEFAULT_ENGINE,
    ) -> None:
        self._scenario = resolve_scenario(
            scenario, faults, supply_kw, switches, switches_only=switches_only
        )
        if self._scenario.problem == "transmission":
            cause = "a transmission grid cannot be stepped; check a whole plan with validate"
            raise InputError(cause, self._scenario.name)
        with ExitStack() as stack:
            self._engine, self._engine_name = stack.enter_context(open_engine(engine)), engine
            study = open_study(self._scenario, self._engine)
            assert isinstance(study, FeederStudy | StormStudy)
            self._study = study
            self._release = weakref.finalize(self, stack.pop_all().close)
        self.reset()
        self._meters = _Meters(self._plant.case.network)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._release()

    def reset(self) -> None:
        """Go back to before the first step."""
        self._require_open()
        self._plant: FeederPlant[Any] = self._study.plant()
        self._orders: list[PlanStep] = []
        self._settings: list[Setting] = []
        self._started = time.monotonic()

    def step(self, orders: Orders | None = None) -> Reading:
        """Take one step of plan.json, whether or not it holds. What it leaves out stays."""
        given, setting, trial = self._tried(orders)
        self._plant.apply(given, trial)
        self._orders.append(given)
        self._settings.append(setting)
        return self._meters.read(trial.steps[0], self._plant.findings[-1])

    def try_step(self, orders: Orders | None = None) -> Reading:
        """What `step` would measure. Nothing is taken, no time passes, and no crew is sent."""
        *_, trial = self._tried(orders)
        return self._meters.read(trial.steps[0], trial.findings[0])

    @property
    def faults(self) -> list[str]:
        """What is faulted at the next step; in a storm, the lines that are not yet repaired."""
        if isinstance(self._plant, StormPlant):
            return self._plant.field.unrepaired
        case = self._plant.case.at(len(self._orders))
        buses = (f"Bus.{case.network.buses[bus].name}" for bus in case.bus_faults)
        return [*(each.name for each in case.faults), *buses]

    @property
    def damages(self) -> dict[str, Damage]:
        """In a storm, those that are known and that no crew has begun."""
        jobs = self._plant.field.situation().jobs if isinstance(self._plant, StormPlant) else ()
        return {each.name: Damage(line=each.line, repair_min=each.repair_min) for each in jobs}

    def result(self) -> Result:
        """The steps so far, as `validate` would judge them."""
        self._require_open()
        if not self._orders:
            raise InputError("the plant has taken no step, so it has no result")
        plan, replayed = (
            Plan(scenario=self._scenario.name, steps=self._orders),
            self._plant.replay(),
        )
        result = validated(
            self._scenario, plan, replayed, self._engine, self._engine_name, self._started
        )
        if isinstance(self._plant, StormPlant):
            return result.model_copy(update={"crews": self._plant.field.crews()})
        return result

    def _require_open(self) -> None:
        if not self._release.alive:
            raise InputError("the plant is closed")

    def _tried(self, orders: Orders | None) -> tuple[PlanStep, Setting, Replay]:
        self._require_open()
        if (number := len(self._orders) + 1) > MAX_STEPS:
            raise InputError(f"a plan has at most {MAX_STEPS} steps; reset the plant")
        given = checked(PlanStep, {} if orders is None else orders, f"step {number} of the plan")
        (setting,) = spell_out(Plan(steps=[given]), self._plant.case.network, self._settings)
        return given, setting, self._plant.tried(setting)


def network_of(plant: Plant) -> Network:
    return plant._plant.case.network


class _Meters:
    """Where each branch's conductors stand in a state, looked up once."""

    def __init__(self, network: Network) -> None:
        spans = [network.conductor_spans[each.name] for each in network.branches]
        conductors = np.array([i for e in spans for i in range(e.start, e.stop)], dtype=int)
        widths = [len(each.terminals[0]) for each in network.branches]
        self._starts = np.array([each.start for each in spans], dtype=int)
        self._stops = self._starts + np.array(widths, dtype=int)
        self._conductors, self._at = conductors, network.conductor_nodes[conductors]
        self._nodes, self._branches = network.nodes, list(network.branch_index)

    def read(self, step: ReplayedStep, findings: list[Finding]) -> Reading:
        state, nodes, branches = step.state, self._nodes, self._branches
        so_far = np.append(0, state.conductor_kva.cumsum())
        flows = so_far[self._stops] - so_far[self._starts]
        taken = np.zeros(len(nodes) + 1, dtype=complex)  # the ground comes last
        np.subtract.at(taken, self._at, state.conductor_kva[self._conductors])
        return Reading.model_construct(
            **vars(step_record(step, findings, step.case.circuit.spellings)),
            cost=round(step.cost, 4) if isinstance(step, StormStep) else None,
            closed=dict(state.closed),
            voltages_pu=_named(nodes, state.magnitudes_pu, 6),
            powers_kw=_named(nodes, taken[:-1].real),
            powers_kvar=_named(nodes, taken[:-1].imag),
            flows_kw=_named(branches, flows.real),
            flows_kvar=_named(branches, flows.imag),
            loadings_pct=_named(branches, step.loadings_pct),
        )


def _named(names: Sequence[str], values: Floats, decimals: int = 3) -> dict[str, float]:
    return dict(zip(names, (values.round(decimals) + 0.0).tolist(), strict=True))
