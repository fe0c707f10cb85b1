"""The plan file, and its steps spelled out for one feeder."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field

from feeders.arrays import Complexes, Floats
from feeders.errors import InputError, suggestion
from feeders.files import read_text
from feeders.network.elements import Capacitor, Generator
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.scenario.scenario import MAX_STEPS
from feeders.scenario.schema import Schema, checked

_Value = TypeVar("_Value")
_AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)

BankState = Literal["on", "off"] | int


def bank_state(bank: Capacitor, stages: int) -> BankState:
    """How a plan writes that so many stages are on."""
    return "off" if stages == 0 else "on" if stages == bank.stages else stages


def _bank_state(given: Any) -> Any:
    state = given.strip().lower() if isinstance(given, str) else given
    is_count = isinstance(state, Real) and not isinstance(state, bool) and state % 1 == 0
    if not is_count and state not in ("on", "off"):
        raise ValueError(f"write on, off or a number of stages, not {repr(given)[:60]}")
    return state


class SetPoint(Schema):
    """A generator's output, over all its phases."""

    kw: float
    kvar: float = 0.0
    voltage_pu: float | None = Field(default=None, description="What a grid's generator holds.")


class Prediction(Schema):
    """What the planner's own model expects of a step."""

    voltages_pu: dict[str, float] = Field(default={}, description="By node, such as `76.1`.")
    loadings_pct: dict[str, float] = Field(
        default={}, description="By branch, of the scenario's rating."
    )
    source_kw: float | None = None


class PlanStep(Schema):
    """What changes at one step. Whatever it leaves out stays as it was."""

    switches: dict[str, Annotated[Literal["open", "closed"], _AnyCase]] = {}
    loads: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(
        default={}, description="The share of each load that is served."
    )
    generators: dict[str, SetPoint] = {}
    storage: dict[str, SetPoint] | None = Field(
        default=None, description="A unit discharges at positive kW, and charges at negative."
    )
    capacitors: dict[str, Annotated[BankState, BeforeValidator(_bank_state)]] = Field(
        default={}, description="All stages on, all off, or the number of stages that are on."
    )
    taps: dict[str, int] = Field(default={}, description="By transformer, in steps from neutral.")
    dead: list[str] | None = Field(
        default=None,
        description="The buses or nodes that are dead at this step. If left out: the buses that "
        "no closed path joins to a source.",
    )
    minutes: float | None = Field(default=None, gt=0, description="A transmission step's length.")
    crews: dict[str, list[str]] | None = Field(
        default=None,
        description="In a storm, the damages that each crew is to repair next, in order.",
    )
    prediction: Prediction | None = None
    order: list[str] | None = Field(
        default=None,
        description="The elements in the order in which they are operated; the others follow. "
        "If left out, a safe order is found.",
    )


class Plan(Schema):
    """A restoration plan. Elements go by their OpenDSS names."""

    format: Literal[1] = 1
    scenario: str = ""
    controller: str = ""
    steps: list[PlanStep] = Field(min_length=1, max_length=MAX_STEPS)

    def to_json(self) -> str:
        return self.model_dump_json(indent=1, exclude_none=True) + "\n"


def load_plan(path: Path) -> Plan:
    return checked(Plan, read_json(path), where=str(path))


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), str(path))


def parse_json(text: str, where: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise InputError("this key stands twice in one object", key, where=where)
            table[key] = value
        return table

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}", where=where) from None


@dataclass(frozen=True, eq=False)
class Setting:
    """Everything that a plan has set by one step. What is missing follows the feeder."""

    closed: dict[str, bool]  # every switch
    shares: dict[str, float]
    outputs_kva: dict[str, complex]
    capacitor_stages: dict[str, int]  # how many are on
    taps: dict[str, int]
    dead_nodes: frozenset[int] | None = None
    prediction: Prediction | None = None
    order: dict[str, int] | None = None  # each element's turn, where the plan gives one

    def promises(self, name: str) -> bool:
        """Whether a load or generator with a setting must have supply. With an order, a setting
        is a position that an operator has left, and so it may go dark at a later step."""
        return self.order is None or name in self.order

    @property
    def capacitors_on(self) -> dict[str, bool]:
        return {name: stages > 0 for name, stages in self.capacitor_stages.items()}

    def load_shares(self, network: Network) -> Floats:
        """A load that the plan never names is connected, and draws whenever its bus is live."""
        return np.array([self.shares.get(load.name, 1.0) for load in network.loads])

    def generator_kva(self, network: Network) -> Complexes:
        outputs = [self.outputs_kva.get(each.name, 0) for each in network.generators]
        return np.array(outputs, dtype=complex)


def normal_setting(network: Network) -> Setting:
    return Setting({each.name: each.normally_closed for each in network.switches}, {}, {}, {}, {})


def spell_out(plan: Plan, network: Network, taken: Sequence[Setting] = ()) -> list[Setting]:
    """Each step with all that earlier steps set, under the network's own names.

    The plan goes on from the steps that were `taken` before it.
    """
    nouns = ("line", "load", "generator", "capacitor", "regulator")
    lines, loads, generators, capacitors, regulators = map(network.names, nouns)
    settings = [taken[-1] if taken else normal_setting(network)]
    for number, step in enumerate(plan.steps, start=len(taken) + 1):
        before = settings[-1]
        try:
            setting = Setting(
                before.closed | _resolved(step.switches, lines, lambda state: state == "closed"),
                before.shares | _resolved(step.loads, loads, float),
                before.outputs_kva | _outputs(step, generators, network),
                before.capacitor_stages | _stages(step.capacitors, capacitors, network),
                before.taps | _resolved(step.taps, regulators, int),
                None if step.dead is None else _nodes(step.dead, network),
                step.prediction,
                None if step.order is None else _turns(step.order, network),
            )
            _require_possible(setting, network)
            _require_known(step.prediction or Prediction(), network, lines)
        except InputError as error:
            raise error.located(f"step {number} of the plan") from None
        settings.append(setting)
    return settings[1:]


def set_points(outputs_kva: Iterable[tuple[Generator, complex]]) -> dict[str, Any]:
    """A step's keys for these outputs. A unit that follows no set point is left out."""
    tables: dict[str, dict[str, SetPoint]] = {}
    for unit, kva in outputs_kva:
        if unit.follows_set_point:
            at = SetPoint(kw=max(kva.real, unit.min_kw) + 0.0, kvar=kva.imag + 0.0)
            tables.setdefault("storage" if unit.is_storage else "generators", {})[unit.name] = at
    return tables


def _outputs(step: PlanStep, generators: Names, network: Network) -> dict[str, complex]:
    def kva(at: SetPoint) -> complex:
        return complex(at.kw, at.kvar)

    outputs = _resolved(step.generators, generators, kva)
    if step.storage:
        if not (units := [each for each in network.generators if each.is_storage]):
            cause = "no storage unit is in use; a feeder's own need [time] in the scenario"
            raise InputError(cause, next(iter(step.storage)), "storage")
        for name, value in _resolved(step.storage, Names.of(units, "storage unit"), kva).items():
            if outputs.setdefault(name, value) is not value:
                raise InputError("it is set twice", name)
    return outputs


def _resolved(
    given: Mapping[str, Any], names: Names, convert: Callable[[Any], _Value]
) -> dict[str, _Value]:
    resolved: dict[str, _Value] = {}
    for written, value in given.items():
        name = names.find(written)
        if name in resolved:
            raise InputError("it is set twice", name)
        resolved[name] = convert(value)
    return resolved


def _turns(order: list[str], network: Network) -> dict[str, int]:
    names = network.names("element")
    turns: dict[str, int] = {}
    for turn, written in enumerate(order):
        if turns.setdefault(names.find(written, "order"), turn) != turn:
            raise InputError("it stands twice", written, "order")
    return turns


def _stages(given: Mapping[str, BankState], names: Names, network: Network) -> dict[str, int]:
    most, stages = {each.name: each.stages for each in network.capacitors}, {}
    for name, state in _resolved(given, names, lambda state: state).items():
        stages[name] = {"on": most[name], "off": 0}.get(state, state)
        if not 0 <= stages[name] <= most[name]:
            raise InputError(f"{state} stages are outside 0 to {most[name]}", name)
    return stages


def _nodes(names: list[str], network: Network) -> frozenset[int]:
    nodes, buses = set(), []
    for name in map(str.lower, names):
        if name in network.bus_index:
            buses.append(network.bus_index[name])
        elif name in network.node_index:
            nodes.add(network.node_index[name])
        else:
            hint = suggestion(name, network.bus_index)
            raise InputError(f"the feeder has no such bus or node{hint}", name, "dead")
    return frozenset(nodes.union(np.flatnonzero(np.isin(network.node_bus, buses)).tolist()))


def _require_possible(setting: Setting, network: Network) -> None:
    for name in setting.closed:
        if not network.branches[network.branch_index[name]].is_switch:
            raise InputError("it is not a switch; mark it as one with --switch", name)
    for each in network.regulators:
        if not each.min_tap <= (tap := setting.taps.get(each.name, 0)) <= each.max_tap:
            raise InputError(f"tap {tap} is outside {each.min_tap} to {each.max_tap}", each.name)


def _require_known(prediction: Prediction, network: Network, lines: Names) -> None:
    for name in prediction.voltages_pu:
        if name.lower() not in network.node_index:
            raise InputError("the feeder has no such node; write it as 76.1", name, "prediction")
    for name in prediction.loadings_pct:
        lines.find(name, "prediction")
