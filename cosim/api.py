"""`run` and `validate`, behind both the command line and `import cosim`."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from controllers.agents.channel import Channel
from controllers.agents.context import Context
from controllers.base import Controller, Maker
from controllers.registry import CONTROLLERS, controller_class, papers_controller
from cosim.agents.agent import Agent
from cosim.agents.controller import OwnAgents, checked_agent
from cosim.result import Result
from cosim.runtime.hosting import open_teams
from cosim.studies import recording
from cosim.studies.arguments import (
    PlanSource,
    Progress,
    ScenarioSource,
    check_run_options,
    default_controller,
    posed_for,
    resolve_plan,
    resolve_scenario,
)
from cosim.studies.own_controller import Adapter, OwnController, checked_own, require_pickup
from cosim.studies.registry import open_study
from feeders.errors import InputError
from feeders.opendss.engine import Engine
from feeders.opendss.engines import DEFAULT_ENGINE, open_engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import Scenario
from validation.verdict import Replay

Own = OwnController | Agent | type[OwnController] | type[Agent]


def run(
    scenario: ScenarioSource,
    *,
    controller: str | Own | None = None,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    switches_only: bool = False,
    settings: Mapping[str, bool | int | float | str] | None = None,
    repair: bool = True,
    as_published: bool = False,
    seed: int = 0,
    engine: str = DEFAULT_ENGINE,
    time_limit_s: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    message_loss: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Plan a restoration, replay it in OpenDSS, and correct it until it holds.

    `scenario` is a built-in name, a TOML file, the same keys as a mapping, or a bare feeder.
    docs/python.md describes the other arguments.
    """
    started = time.monotonic()
    check_run_options(seed, time_limit_s)
    resolved = resolve_scenario(scenario, faults, supply_kw, switches, message_loss, switches_only)
    kind: Maker[Any, Controller]
    if controller is None or isinstance(controller, str):
        name = controller or (
            papers_controller(resolved)
            if as_published
            else default_controller(resolved, settings or ())
        )
        if name in CONTROLLERS:
            resolved = posed_for(resolved, scenario, list(CONTROLLERS[name].classes))
        if settings:
            merged = resolved.settings | {name: resolved.settings.get(name, {}) | dict(settings)}
            resolved = resolved.model_copy(update={"settings": merged})
        kind = controller_class(name, resolved, as_published)
    elif as_published:
        raise InputError("a controller of your own has no published form", field="as_published")
    else:
        name, kind = own_controller(controller, resolved)

    channel = Channel(resolved.communication, seed)
    # The matrices are so small that more threads only get in each other's way.
    with (
        open_engine(engine) as opened,
        open_teams(workers, scheduler) as team,
        threadpool_limits(limits=1),
    ):
        deadline = started + (time_limit_s or math.inf)
        context = Context(seed, deadline, progress or (lambda text: None), team, channel)
        context.progress("reading the feeder")
        outcome = open_study(resolved, opened).run(kind, context, repair and not as_published)
        context.progress("writing the switching sheet")
        fields = recording.outcome_fields(opened, outcome)
        versions = recording.versions(opened.version())
    names: dict[str, Any] = {"scenario": resolved.name, "controller": name}
    computing_seconds = sum(each.critical_seconds for each in context.teams)
    apart_seconds = round(computing_seconds + channel.waiting_seconds, 3)
    return Result(
        **names,
        **fields,
        plan=outcome.chosen.proposal.plan.model_copy(update=names),
        seconds=round(time.monotonic() - started, 3),
        as_published=as_published,
        seed=seed,
        engine=engine,
        versions=versions,
        message_rounds=channel.round,
        message_loss=resolved.communication.message_loss,
        latency_ms=resolved.communication.latency_ms,
        distributed_seconds=apart_seconds if channel.round else None,
    )


def own_controller(given: Own, scenario: Scenario) -> tuple[str, Maker[Any, Controller]]:
    """The name and the maker of a user's own controller, or of their own agents."""
    own = given() if isinstance(given, type) else given
    kind: Maker[Any, Controller]
    if isinstance(own, Agent):
        kind = partial(OwnAgents, checked_agent(own))
    else:
        kind = partial(Adapter, checked_own(own))
    require_pickup(scenario, type(own).__name__)
    return type(own).__name__, kind


def validate(
    scenario: ScenarioSource,
    plan: PlanSource,
    *,
    faults: Sequence[str] = (),
    supply_kw: Sequence[float] | None = None,
    switches: Sequence[str] = (),
    switches_only: bool = False,
    engine: str = DEFAULT_ENGINE,
) -> Result:
    """Replay anyone's plan in OpenDSS, and check every step.

    `plan` is a JSON file, a CSV switching order, the JSON's keys as a mapping, or a result's plan.
    """
    started = time.monotonic()
    resolved = resolve_scenario(scenario, faults, supply_kw, switches, switches_only=switches_only)
    given = resolve_plan(plan)
    with open_engine(engine) as opened, threadpool_limits(limits=1):
        study = open_study(resolved, opened)
        try:
            replayed = study.replay(given)
        except InputError as error:
            if not isinstance(plan, str | Path) or "of the plan" not in error.where:
                raise
            where = f"{plan}, {error.where.removesuffix(' of the plan')}"
            raise InputError(error.cause, error.element, error.field, where) from None
        return validated(resolved, given, replayed, opened, engine, started)


def validated(
    scenario: Scenario, plan: Plan, replayed: Replay, opened: Engine, engine: str, started: float
) -> Result:
    """The result of a plan that no controller of ours made."""
    return Result(
        **recording.replay_fields(opened, replayed, plan, {}),
        scenario=scenario.name,
        controller=plan.controller,
        converged=None,
        ending="validated",
        iterations=0,
        objective=replayed.cost,
        bound=None,
        plan=plan,
        seconds=round(time.monotonic() - started, 3),
        seed=0,
        engine=engine,
        versions=recording.versions(opened.version()),
    )
