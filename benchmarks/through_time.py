"""Restoration through time: `python -m benchmarks.through_time FOLDER [PART ...]`.

The parts are `built-in`, `cold-load`, `onm` and `ieee9500`. The last two need the folder of other
people's feeders. Seconds are CPU time, without the engine's own process, and then the clock's.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cosim
from feeders.scenario.scenario import load_scenario

ONM_SWITCHES = ("671692", "671700", "701702", "703800", "800801")
# As the file writes them. OpenDSS fills each again, since kWhrated follows kWhstored there.
ONM_STORED_PCT = {"Battery_mg1a": 12.5, "Battery_mg1b": 10, "Battery_mg1c": 50}
ONM_FORMING = ["Generator.675", *ONM_STORED_PCT]


def timed(label: str, scenario: Any, **options: Any) -> cosim.Result:
    started = time.process_time()
    result = cosim.run(scenario, **options)
    cpu_seconds, line = time.process_time() - started, result.timeline
    assert line is not None
    print(
        f"{label}: {result.verdict}, objective {result.objective:,.0f}, {line.served_kwh:,.0f} kWh "
        f"served and {line.unserved_kwh:,.0f} not, {cpu_seconds:.1f} s, {result.seconds:.1f} s",
        *(result.details[key] for key in ("status", "plan_from") if key in result.details),
        sep=", ",
    )
    return result


def built_in(_: Path) -> None:
    for name in ("ieee123-microgrids", "ieee123-cold-load"):
        result = timed(name, name)
        print("  on EPRI's engine:", cosim.validate(name, result.plan, engine="epri").verdict)
        central = timed("  central", name, controller="central")
        for label, value in (("plan", central.objective), ("bound", central.bound)):
            if value and result.objective:
                print(f"  gap to its {label}: {100 * (1 - result.objective / value):.2f}%")


def cold_load(_: Path) -> None:
    scenario = load_scenario("ieee123-cold-load")
    careless = timed("planned without cold load", scenario.model_copy(update={"cold_load": None}))
    replayed = cosim.validate(scenario, careless.plan)
    failing = [step.number for step in replayed.steps if step.violations]
    worst = max(step.source_kw / (step.supply_kw or 1) for step in replayed.steps)
    print(f"  under cold load it fails at steps {failing}, with up to {worst:.2f} times the supply")


def onm_scenario(feeders: Path, folder: Path) -> dict[str, Any]:
    """As in PowerModelsONM's events and settings. Each unit gets the voltage of its bus."""
    commands = [
        f'Redirect "{(feeders / "onm-ieee13/ieee13_feeder.dss").resolve().as_posix()}"',
        "Edit Generator.675 kv=4.16",
        *(f"Edit Storage.{name} kv=4.16" for name in ONM_STORED_PCT),
        *(f"Open Line.{name} 1" for name in ONM_SWITCHES),
    ]
    (folder / "opened.dss").write_text("\n".join(commands), encoding="utf-8")
    return {
        "feeder": str(folder / "opened.dss"),
        "steps": 8,
        "time": {"start_hour": 0},
        "islands": {"forming": ONM_FORMING},
        "storage": [{"name": name, "stored_pct": pct} for name, pct in ONM_STORED_PCT.items()],
        "loads": {"switchable": False},
        "limits": {"operations_per_step": 1, "v_min_pu": 0.9, "v_max_pu": 1.1},
    }


def onm(feeders: Path) -> None:
    with TemporaryDirectory() as folder:
        for controller in ("branch-exchange", "central"):
            result = timed(controller, onm_scenario(feeders, Path(folder)), controller=controller)
            assert result.timeline is not None
            for step, unserved_kw in zip(result.steps, result.timeline.unserved_kw, strict=True):
                done = ", ".join(f"{each.action} {each.name}" for each in step.switched) or "-"
                print(f"  step {step.number}: {done}; {unserved_kw:,.0f} kW unserved")


def ieee9500(feeders: Path) -> None:
    scenario = {
        "feeder": str(feeders / "ieee9500/Master-bal-initial-config.dss"),
        "steps": 6,
        "time": {"grid_back_min": 360},
        "islands": {"forming": ["SteamGen1", "LNGEngine1800", "Diesel620", "MicroTurb-1"]},
    }
    result = timed("IEEE 9500", scenario)
    print(result.table("islands").drop(columns="zones").to_string(index=False))


PARTS: dict[str, Callable[[Path], None]] = {
    "built-in": built_in,
    "cold-load": cold_load,
    "onm": onm,
    "ieee9500": ieee9500,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
