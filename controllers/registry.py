"""The controllers by name. Each is imported only when it is asked for."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from feeders.errors import InputError, suggestion

if TYPE_CHECKING:
    from controllers.base import Controller, Maker
    from feeders.scenario.scenario import Scenario


@dataclass(frozen=True)
class Entry:
    description: str
    classes: dict[str, str]  # `module:Class`, for each problem; a test has mypy check each
    published: dict[str, str] = field(default_factory=dict)  # the same, as its paper prints it


CONTROLLERS = {
    "branch-exchange": Entry(
        "Our own: area agents search the switching on their AC models, and bid for scarce limits",
        {"pickup": "pickup.exchange.timed.controller:branch_exchange"},
    ),
    "nc-admm": Entry(
        "Non-convex ADMM between clusters: relax, drive, polish (Roofegari nejad and Sun)",
        {"pickup": "pickup.nc_admm.controller:NcAdmm"},
        published={"pickup": "pickup.nc_admm.published:PublishedNcAdmm"},
    ),
    "projection-admm": Entry(
        "The same paper's baseline, which rounds at every iteration and seldom converges",
        {"pickup": "pickup.nc_admm.published:ProjectionAdmm"},
    ),
    "hierarchical-admm": Entry(
        "Switching sequences by zone controllers under a coordinator (Shen and others)",
        {"sequence": "sequence.hierarchical.controller:HierarchicalAdmm"},
        {"sequence": "sequence.hierarchical.published.controller:PublishedHierarchicalAdmm"},
    ),
    "nodal-admm": Entry(
        "Switching by node and branch agents, with no coordinator (López and others)",
        {"sequence": "sequence.nodal.controller:NodalAdmm"},
        {"sequence": "sequence.nodal.published:PublishedNodalAdmm"},
    ),
    "dmpc": Entry(
        "Real-time crew routing by a genetic algorithm over Aitken-DMPC (Fu and others)",
        {"storm": "storm.dmpc.controller:Dmpc"},
        published={"storm": "storm.dmpc.published:PublishedDmpc"},
    ),
    "pre-designed": Entry(
        "The same paper's baseline, which routes the crews once and keeps the routes",
        {"storm": "storm.dmpc.controller:PreDesigned"},
        published={"storm": "storm.dmpc.published:PublishedPreDesigned"},
    ),
    "tl-atc": Entry(
        "Three-loop target cascading between transmission and distribution (Zhao and others)",
        {"transmission": "transmission.cascading.tl_atc:ThreeLoopAtc"},
        {"transmission": "transmission.cascading.published:PublishedThreeLoopAtc"},
    ),
    "atc": Entry(
        "Plain analytical target cascading, the same paper's baseline",
        {"transmission": "transmission.cascading.atc:PlainAtc"},
    ),
    "conventional": Entry(
        "Transmission restoration with each distribution system as one load block",
        {"transmission": "transmission.conventional:Conventional"},
    ),
    "central": Entry(
        "The whole problem as one MILP in HiGHS, with a bound on its linear model",
        {
            "pickup": "pickup.central:CentralPickup",
            "sequence": "sequence.central:CentralSequence",
            "storm": "storm.central:CentralStorm",
            "transmission": "transmission.central:CentralTransmission",
        },
    ),
}
PAPERS = {  # for a scenario that names no controller; load pickup takes it only as published
    "pickup": "nc-admm",
    "sequence": "hierarchical-admm",
    "storm": "dmpc",
    "transmission": "tl-atc",
}
# Those that honour `Scenario.timed_keys`. No published form does.
THROUGH_TIME = ("branch-exchange", "hierarchical-admm", "dmpc", "pre-designed", "central")


def fitting(scenario: "Scenario", as_published: bool = False) -> list[str]:
    return [name for name in CONTROLLERS if scenario.problem in _classes(name, as_published)]


def papers_controller(scenario: "Scenario") -> str:
    """The scenario's own if a paper gives it; otherwise that of the problem's paper."""
    is_from_a_paper = scenario.controller in fitting(scenario, as_published=True)
    return scenario.controller if is_from_a_paper else PAPERS[scenario.problem]


def controller_class(
    name: str, scenario: "Scenario", as_published: bool = False
) -> "Maker[Any, Controller]":
    for each in (name, *scenario.settings):
        if each not in CONTROLLERS:
            raise InputError(f"there is no such controller{suggestion(each, CONTROLLERS)}", each)
    if name not in fitting(scenario):
        those = ", ".join(fitting(scenario))
        cause = f"it does not solve a {scenario.problem} problem; these do: {those}"
        if scenario.problem == "pickup":
            cause += f". It needs a [{next(iter(CONTROLLERS[name].classes))}] table in the scenario"
        raise InputError(cause, name)
    if name not in fitting(scenario, as_published):
        those = ", ".join(fitting(scenario, as_published)) or "none"
        raise InputError(f"it has no published form; for this problem these have: {those}", name)
    able = [each for each in fitting(scenario) if each in THROUGH_TIME]
    if as_published or name not in able:
        who = f"{name} as published" if as_published else name
        scenario.refuse_timed_keys(who, f"these can: {', '.join(able)}")
    module, _, attribute = _classes(name, as_published)[scenario.problem].partition(":")
    found: Maker[Any, Controller] = getattr(import_module(f"controllers.{module}"), attribute)
    return found


def _classes(name: str, as_published: bool) -> dict[str, str]:
    return CONTROLLERS[name].published if as_published else CONTROLLERS[name].classes
