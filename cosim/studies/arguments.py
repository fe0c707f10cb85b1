"""Turns what a caller passes into a checked scenario and plan."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controllers.registry import PAPERS
from feeders.errors import InputError
from feeders.scenario import catalogue
from feeders.scenario.plan import Plan, load_plan
from feeders.scenario.scenario import Scenario, load_scenario
from feeders.scenario.schema import checked
from feeders.scenario.switching_order import load_switching_order

ScenarioSource = str | Path | Mapping[str, Any] | Scenario
PlanSource = str | Path | Mapping[str, Any] | Plan
Progress = Callable[[str], None]


def resolve_scenario(
    source: ScenarioSource,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    message_loss: float | None = None,
    switches_only: bool = False,
) -> Scenario:
    """A scenario, or a bare feeder, with what the caller adds to it."""
    if isinstance(source, Scenario):
        scenario = source
    elif isinstance(source, Mapping):
        scenario = checked(Scenario, {"name": "scenario", **source})
    elif catalogue.is_feeder(source):
        scenario = Scenario(name=Path(source).stem, feeder=str(source))
    else:
        scenario = load_scenario(source)
    data = as_data(scenario)
    for key, names in (("faults", faults), ("switches", switches)):
        data[key] = [*getattr(scenario, key), *([names] if isinstance(names, str) else names)]
    if supply_kw is not None:
        data["supply"] = data.get("supply", {}) | {"kw": np.atleast_1d(supply_kw).tolist()}
        data["steps"] = None
    if switches_only:
        data["loads"] = data.get("loads", {}) | {"switchable": False}
    if message_loss is not None:
        data["communication"] = data.get("communication", {}) | {"message_loss": message_loss}
    return checked(Scenario, data)


def default_controller(scenario: Scenario, settings: Iterable[str] = ()) -> str:
    """The scenario's own, or its problem's. Settings that only `nc-admm` knows choose that."""
    is_for_nc_admm = {"rho", "subproblems", "max_iterations"}.intersection(settings)
    if "controller" in scenario.model_fields_set or scenario.controller in scenario.settings:
        return scenario.controller
    if scenario.problem != "pickup":
        return PAPERS[scenario.problem]
    return "nc-admm" if is_for_nc_admm or "nc-admm" in scenario.settings else scenario.controller


def posed_for(scenario: Scenario, source: ScenarioSource, problems: Sequence[str]) -> Scenario:
    """A bare feeder poses whichever problem the controller can solve with no further data."""
    is_bare = isinstance(source, str | Path) and catalogue.is_feeder(source)
    if is_bare and "pickup" not in problems and "sequence" in problems:
        return checked(Scenario, as_data(scenario) | {"sequence": {}})
    return scenario


def as_data(scenario: Scenario) -> dict[str, Any]:
    return scenario.model_dump(exclude_unset=True) | {"folder": scenario.folder}


def resolve_plan(source: PlanSource) -> Plan:
    if isinstance(source, Plan):
        return source
    if isinstance(source, Mapping):
        return checked(Plan, source, where="the plan")
    path = Path(source)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return load_switching_order(path)
    return load_plan(path / "plan.json" if path.is_dir() else path)


def check_run_options(seed: int, time_limit_s: float | None) -> None:
    if seed < 0:
        raise InputError("it cannot be negative", field="seed")
    if time_limit_s is not None and not time_limit_s > 0:
        raise InputError("it must be above zero", field="time limit")
