"""The departures of `nc-admm`, and the cases that they are measured on."""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import cosim
from benchmarks.ablation.table import Ablation, Change
from benchmarks.stressed import stressed_scenario
from controllers.pickup.nc_admm.controller import (
    AFTER_A_CORRECTION,
    FALLBACK,
    FIRST,
    Attempt,
    NcAdmm,
)
from controllers.pickup.nc_admm.halpern import HalpernAgent
from feeders.arrays import Floats
from feeders.scenario import catalogue

_MOST_ITERATIONS = 10_000  # for one plan, so that what fails does so soon


def _single_step(agent: HalpernAgent, gap: Floats) -> None:
    agent.target = agent.target + gap


def _plain_residuals(agent: HalpernAgent, gap: Floats) -> Floats:
    agent._multiplier = agent._drift = agent.z - agent.target - gap
    moved = agent.rho**2 * agent.weights @ (agent.z - agent.z_before) ** 2
    return np.array([gap[agent.shared] @ gap[agent.shared], moved, agent.weights @ gap**2])


def _no_tie_breaks(variables: Any, *_: Any) -> tuple[Floats, Floats]:
    return np.full(len(variables), 0.5), np.zeros(len(variables))


def departures() -> dict[str, Change]:
    at, succeeds = "controllers.pickup.nc_admm.", NcAdmm._succeeds

    def only_once(nc_admm: NcAdmm, attempt: Attempt) -> bool:
        return attempt is not FALLBACK and succeeds(nc_admm, attempt)

    def attempts_with(**fields: Any) -> Change:
        return {
            at + "controller.FIRST": FIRST._replace(**fields),
            at + "controller.AFTER_A_CORRECTION": AFTER_A_CORRECTION._replace(**fields),
        }

    agent = at + "halpern.HalpernAgent."
    return {
        "Keeping the switches after a correction": {at + "controller.AFTER_A_CORRECTION": FIRST},
        "The extra margins": attempts_with(margins=0),
        "The move penalty": {at + "rounding.MOVE_PENALTY": 0},
        "The polish to 2e-4 pu": {at + "controller.MOST_APART": np.inf},
        "The fallback": {at + "controller.NcAdmm._succeeds": only_once},
        "The loads' slopes on the voltage": {
            at + "controller.with_load_slopes": lambda _, fitted, *__: fitted
        },
        "The random thresholds and pulls": {at + "rounding.tie_breaks": _no_tie_breaks},
        "Pulling large loads harder": {at + "rounding.LARGE_LOAD_PU": np.inf},
        "Driving at ten times the tolerance": attempts_with(looseness=1),
        "The doubled step": {
            agent + "advance": _single_step,
            agent + "residuals": _plain_residuals,
        },
        "The weights": {agent + "penalty_weights": lambda _, variables: np.ones(len(variables))},
    }


def large_feeder_departures() -> dict[str, Change]:
    """Its first plan is far from AC, and its chains of clusters are long."""
    far_pu = "controllers.pickup.nc_admm.controller.FAR_PU"
    rows = {label: departures()[label] for label in ("The polish to 2e-4 pu", "The fallback")}
    return rows | {"No polish of a plan that only measures": {far_pu: np.inf}}


def cases() -> Iterator[Any]:
    others = Path(os.environ["COSIM_TEST_FEEDERS"])
    yield from ("ieee123-blackout", "ieee123-fault")
    for master, supply_kw in (
        ("13Bus/IEEE13Nodeckt.dss", [1000, 2000, 3000]),
        ("34Bus/ieee34Mod1.dss", [600, 1100, 1600]),
    ):
        yield {"feeder": str(others / "ieee" / master), "supply": {"kw": supply_kw}}
    yield {"feeder": str(others / "reconfiguration/baran33.dss"), "faults": ["Line.l28"]}
    with TemporaryDirectory() as folder:
        yield from (stressed_scenario(Path(folder), seed) for seed in range(5))


def drawn_scenario(seed: int) -> dict[str, Any]:
    """IEEE 123 with random supplies and priorities."""
    random = np.random.default_rng(seed)
    file = catalogue.scenario_file("ieee123-fault" if seed % 2 else "ieee123-blackout")
    scenario = tomllib.loads(file.read_text(encoding="utf-8"))
    script = catalogue.feeder_file("ieee123").read_text(encoding="utf-8")
    loads = [word for word in script.split() if word.startswith("Load.")]
    scenario["name"] = f"draw-{seed}"
    scenario["supply"]["kw"] = np.sort(random.uniform(200, 3800, 3)).round().tolist()
    scenario["loads"]["priority"] = {
        str(name): int(random.integers(2, 11)) for name in random.choice(loads, 8, replace=False)
    }
    return scenario


def few_load_cases() -> Iterator[Any]:
    others = Path(os.environ["COSIM_TEST_FEEDERS"])
    for master in ("ieee/13Bus/IEEE13Nodeckt.dss", "reconfiguration/civanlar16.dss"):
        load_kw = cosim.inspect(others / master).served_kw
        for share in np.linspace(0.15, 0.95, 9):
            yield {"feeder": str(others / master), "supply": {"kw": [round(share * load_kw)]}}


ABLATION = Ablation(
    departures, cases, most_seconds=600, settings={"max_iterations": _MOST_ITERATIONS}
)
SHORT_OF_SUPPLY = Ablation(
    lambda: {e: departures()[e] for e in ("The fallback", "The loads' slopes on the voltage")},
    lambda: map(drawn_scenario, range(20)),
    most_seconds=600,
)
FEW_LOADS = Ablation(
    lambda: {e: departures()[e] for e in ("Pulling large loads harder",)}, few_load_cases
)
LARGE_FEEDER = Ablation(
    large_feeder_departures,
    lambda: ["ieee8500-fault"],
    most_seconds=600,
    columns={
        "Error pu": lambda runs: f"{max(e.max_voltage_error_pu or 0 for e in runs[0].steps):.4f}"
    },
)
