"""The functions behind both the command line and `import cosim`."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from controllers.base import Context
from controllers.channel import Channel
from controllers.registry import controller_class
from cosim import recording
from cosim.result import Result
from cosim.studies import open_study
from feeders import catalogue
from feeders.engine import DEFAULT_ENGINE, open_engine
from feeders.errors import InputError
from feeders.scenario import Scenario, load_scenario
from feeders.schema import checked

ScenarioSource = str | Path | Mapping[str, Any]


def resolve_scenario(
    source: ScenarioSource,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
) -> Scenario:
    """A scenario, or a bare feeder, with what the caller adds to it."""
    if isinstance(source, Mapping):
        scenario = checked(Scenario, {"name": "scenario", **source})
    elif catalogue.is_feeder(source):
        scenario = Scenario(name=Path(source).stem, feeder=str(source))
    else:
        scenario = load_scenario(source)
    data = scenario.model_dump() | {"folder": scenario.folder}
    for key, names in (("faults", faults), ("switches", switches)):
        data[key] += [names] if isinstance(names, str) else names
    if supply_kw is not None:
        data["supply"]["kw"], data["steps"] = list(supply_kw), None
    return checked(Scenario, data)


def run(
    scenario: ScenarioSource,
    *,
    controller: str | None = None,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    settings: Mapping[str, bool | int | float | str] | None = None,
    repair: bool = True,
    seed: int = 0,
    engine: str = DEFAULT_ENGINE,
    time_limit_s: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Plan a restoration, replay it in OpenDSS, and correct it until it holds.

    `scenario` is a built-in name, a TOML file, the same keys as a mapping, or a bare feeder.
    docs/python.md describes the other arguments.
    """
    started = time.monotonic()
    if seed < 0:
        raise InputError("it cannot be negative", field="seed")
    if time_limit_s is not None and not time_limit_s > 0:
        raise InputError("it must be above zero", field="time limit")
    context = Context(seed, started + (time_limit_s or math.inf), progress or (lambda text: None))
    resolved = resolve_scenario(scenario, faults, supply_kw, switches)
    context.channel = Channel(resolved.communication, seed)
    name = controller or resolved.controller
    if settings:
        merged = resolved.settings | {name: resolved.settings.get(name, {}) | dict(settings)}
        resolved = resolved.model_copy(update={"settings": merged})
    kind = controller_class(name, resolved)

    context.progress("reading the feeder")
    # The matrices are so small that more threads only get in each other's way.
    with open_engine(engine) as opened, threadpool_limits(limits=1):
        outcome = open_study(resolved, opened).run(kind, context, repair)
        versions = recording.versions(opened.version())
    names: dict[str, Any] = {"scenario": resolved.name, "controller": name}
    return Result(
        **names,
        **recording.outcome_fields(outcome),
        plan=outcome.chosen.proposal.plan.model_copy(update=names),
        seconds=round(time.monotonic() - started, 3),
        seed=seed,
        engine=engine,
        versions=versions,
    )
