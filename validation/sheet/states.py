"""The states that the feeder passes through within a step, each solved in AC."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feeders.opendss.engine import Engine
from feeders.scenario.plan import Setting
from validation.checks import rules
from validation.checks.rules import Finding, Rule, check
from validation.replay.commands import fed_buses, step_commands
from validation.replay.step import ReplayedStep, replay_step
from validation.sheet.tasks import Kind, Task, Work, done

Done = frozenset[Task]


class Reading(NamedTuple):
    """What an operator should see, and the limits that are broken."""

    v_min_pu: float | None
    v_max_pu: float | None
    max_loading_pct: float | None
    findings: list[Finding]


def reading_of(step: ReplayedStep) -> Reading:
    state, findings = step.state, check(step, _CHECKS)
    volts = state.magnitudes_pu[state.live & step.forest.reached & state.network.node_is_primary]
    if not volts.size:
        return Reading(None, None, None, findings)
    loading_pct = float(step.loadings_pct.max(initial=0))
    return Reading(float(volts.min()), float(volts.max()), loading_pct, findings)


def _no_loop(step: ReplayedStep) -> Iterator[Finding]:
    return (each for each in rules.network_is_radial_and_fed(step) if each.rule == Rule.RADIALITY)


_CHECKS = (
    _no_loop,
    rules.voltages_are_in_band,
    rules.branches_are_within_rating,
    rules.supply_is_within_limits,
)


class States:
    """Of one step. A state depends on which tasks are done, and not on their order."""

    def __init__(
        self, engine: Engine, step: ReplayedStep, work: Work, known: ReplayedStep | None
    ) -> None:
        self._engine, self._step, self._start, self._known = engine, step, work.start, known
        isolating = step.case.isolating_switches
        self.isolation = frozenset(e for e in work.tasks if e.name in isolating and not e.value)
        self.solves = 0
        self._end = reading_of(step)
        self._live_parts: dict[Done, Done | None] = {}
        self._readings = {self._live_part(frozenset(work.tasks)): self._end}

    def reading(self, tasks: Done) -> Reading | None:
        """None while a fault is still joined to a source: protection holds it off then."""
        if (key := self._live_part(tasks)) is None:
            return None
        if key not in self._readings:
            # Of the states that are alike, the isolated one may have been solved already.
            tasks = self.isolation if key == self._live_part(self.isolation) else tasks
            self._readings[key] = reading_of(self._solved(done(self._start, tasks)))
        return self._readings[key]

    def broken(self, tasks: Done) -> list[Finding]:
        """The limits that the step's end keeps, and that the fault had not broken as badly."""
        reading = self.reading(tasks)
        new = [e for e in reading.findings if _key(e) not in self._at_the_end] if reading else []
        return [each for each in new if self._is_worse(each, self._at_the_start.get(_key(each)))]

    @cached_property
    def _at_the_end(self) -> set[tuple[str, int | None, str]]:
        return set(map(_key, self._end.findings))

    @cached_property
    def _at_the_start(self) -> dict[tuple[str, int | None, str], Finding]:
        reading = self.reading(self.isolation)
        return {_key(each): each for each in reading.findings} if reading else {}

    def _is_worse(self, now: Finding, before: Finding | None) -> bool:
        if before is None or now.value is None or before.value is None:
            return before is None
        limits, limit = self._step.case.scenario.limits, now.limit or 0.0
        slack = abs(before.value) * limits.intact_slack_pct / 100
        slack = limits.intact_slack_pu if now.rule == Rule.VOLTAGE else slack
        return abs(now.value - limit) > abs(before.value - limit) + slack

    def _live_part(self, tasks: Done) -> Done | None:
        """A task in a dead zone changes nothing, and needs no new solution."""
        if tasks not in self._live_parts:
            case = self._step.case
            setting = done(self._start, (each for each in tasks if each.kind is Kind.SWITCH))
            fed = fed_buses(case, setting)
            is_faulted = (fed & case.faulted_buses).any() or any(
                each.is_switch and setting.closed[each.name] and fed[each.buses[0]]
                for each in case.faults
            )
            part = frozenset(each for each in tasks if any(fed[bus] for bus in each.buses))
            self._live_parts[tasks] = None if is_faulted else part
        return self._live_parts[tasks]

    def _solved(self, setting: Setting) -> ReplayedStep:
        step, self.solves = self._step, self.solves + 1
        case, network = step.case, step.case.network
        shares = (setting.load_shares(network) * step.demand_factors).tolist()
        # One-phase switches close one after another, so a live bus may have a dark phase.
        roots = [node for source in case.working_sources for node in source.terminals[0]]
        dark = np.flatnonzero(~case.circuit.supplied(roots, setting.closed).reached)
        planned = step.planned_outputs_kva
        shaped = {n: kva for n, kva in step.setting.outputs_kva.items() if n not in planned}
        setting = replace(
            setting,
            outputs_kva=shaped | setting.outputs_kva,
            shares={load.name: share for load, share in zip(network.loads, shares, strict=True)},
            dead_nodes=frozenset(dark.tolist()),
        )
        if self._known and self._known.commands == (commands := step_commands(case, setting)):
            return ReplayedStep(
                case, step.number, setting, commands, self._known.state, step.before
            )
        return replay_step(self._engine, case, setting, step.before)


def _key(finding: Finding) -> tuple[str, int | None, str]:
    return finding.element, finding.phase, "" if finding.rule == Rule.SOLUTION else finding.what
