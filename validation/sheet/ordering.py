"""Puts a step's tasks into an order in which no state on the way breaks a limit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

from feeders.opendss.engine import Engine
from validation.checks.rules import Finding, Rule
from validation.replay.step import ReplayedStep
from validation.sheet.states import Done, Reading, States, reading_of
from validation.sheet.tasks import Kind, Task, Work, back_fed_regulators

# A switch, the devices at one place, or the loads of a zone that all go the same way.
Group = tuple[Task, ...]

# The AC solutions that a search may take. For a mere warning, a large feeder gets fewer.
_MOST_SOLVES, _FEWEST_SOLVES, _NODE_SOLVES_FOR_A_WARNING = 200, 6, 15_000


class Turn(NamedTuple):
    tasks: Group
    reading: Reading | None  # once they are done; None where that state is not solved


class Ordered(NamedTuple):
    turns: list[Turn]
    findings: list[Finding]


def ordered(
    engine: Engine, step: ReplayedStep, work: Work, known: ReplayedStep | None = None
) -> Ordered:
    """`known` is a state that has been solved already, and that may lie on the way."""
    order = _natural_order(step, work)
    if step.setting.order is not None:
        order = _given_order(step.setting.order, order)
    # A transmission step is a ramp, which has no states in between.
    if step.state.failure or step.case.scenario.problem == "transmission" or len(order) < 2:
        last = [Turn(group, reading_of(step)) for group in order[-1:]]
        return Ordered([*(Turn(group, None) for group in order[:-1]), *last], [])

    states = States(engine, step, work, known)
    if step.setting.order is None:
        order = _Search(step, work, states).best(order)
    readings: dict[int, Reading | None] = {}
    worst: dict[tuple[str, int | None, str], Finding] = {}
    for place, tasks in _solved_places(order):
        readings[place] = states.reading(tasks)
        for each in states.broken(tasks):
            key = each.element, each.phase, each.what
            if key not in worst or _excess(each) > _excess(worst[key]):
                what = f"{each.what} {_moment(order, place)}"
                worst[key] = replace(each, rule=Rule.INTERMEDIATE, what=what)
    turns = [Turn(group, readings.get(place)) for place, group in enumerate(order)]
    return Ordered(turns, list(worst.values()))


def _natural_order(step: ReplayedStep, work: Work) -> list[Group]:
    """Isolate from the source outwards, shed, set the devices, open, close, and pick up load."""
    case, zone = step.case, step.case.circuit.bus_zone
    is_fed_first = case.fed_after_isolation
    # Of the buses at the step's end, so that each closing feeds one more zone.
    depth = {bus: n for n, bus in enumerate(case.network.node_bus[step.forest.order].tolist())}
    first_at = {(each.kind, each.buses): each.name for each in reversed(work.tasks)}

    def rank(task: Task) -> tuple[int, float, str]:
        if task.kind is Kind.LOAD:
            how_much = "part" if task.value % 1 else "all"
            return 1 if _sheds(task, work) else 5, zone[task.buses[0]], how_much
        if task.kind is not Kind.SWITCH:
            kinds = [Kind.TAP, Kind.CAPACITOR, Kind.GENERATOR]
            return 2, kinds.index(task.kind), first_at[task.kind, task.buses]
        if task.value:
            return 4, max(depth.get(bus, math.inf) for bus in task.buses), task.name
        if task.name in case.isolating_switches:
            return 0, not is_fed_first[list(task.buses)].any(), task.name
        return 3, 0, task.name

    return [tuple(group) for _, group in groupby(sorted(work.tasks, key=rank), rank)]


def _sheds(task: Task, work: Work) -> bool:
    return task.kind is Kind.LOAD and task.value < work.start.shares.get(task.name, 1.0)


def _given_order(turns: dict[str, int], natural: list[Group]) -> list[Group]:
    """Tasks stay together only if they follow one another."""
    tasks = [(task, number) for number, group in enumerate(natural) for task in group]
    tasks.sort(key=lambda each: turns.get(each[0].name, len(turns)))
    return [tuple(task for task, _ in run) for _, run in groupby(tasks, lambda each: each[1])]


def _is_switch(group: Group) -> bool:
    return group[0].kind is Kind.SWITCH


def _solved_places(order: list[Group]) -> Iterator[tuple[int, Done]]:
    """Just before and just after each switch operation, and at the end."""
    tasks: Done = frozenset()
    for place, group in enumerate(order):
        tasks = tasks.union(group)
        if place == len(order) - 1 or any(map(_is_switch, order[place : place + 2])):
            yield place, tasks


def _moment(order: list[Group], place: int) -> str:
    is_after = _is_switch(order[place])
    switch = order[place if is_after else place + 1][0]
    verb = "closes" if switch.value else "opens"
    return f"{'after' if is_after else 'just before'} {switch.name} {verb}"


def _excess(finding: Finding) -> float:
    """As a share of the limit. A state with no solution outweighs any other."""
    if finding.value is None or finding.limit is None:
        return 1e6
    return abs(finding.value - finding.limit) / (abs(finding.limit) or 1.0)


class _Search:
    """Isolation stays first. Every opening, and the tap of a regulator that will be fed backwards,
    come before any closing; so does all shedding, under a rationed supply. The rest may move."""

    def __init__(self, step: ReplayedStep, work: Work, states: States) -> None:
        self._states, self._early = states, set(back_fed_regulators(step))
        if step.case.scenario.supply.kw or step.case.scenario.supply.kvar:
            self._early.update(each.name for each in work.tasks if _sheds(each, work))
        self._most_solves = _MOST_SOLVES
        if not step.case.scenario.limits.intermediate_states:
            affordable = _NODE_SOLVES_FOR_A_WARNING // len(step.case.network.nodes)
            self._most_solves = min(max(affordable, _FEWEST_SOLVES), _MOST_SOLVES)

    def best(self, order: list[Group]) -> list[Group]:
        least = self._cost(order, math.inf)
        most_solves = self._states.solves + self._most_solves
        while least:
            for other in filter(self._is_safe, self._neighbours(order)):
                if self._states.solves >= most_solves:
                    return order
                if (cost := self._cost(other, least)) < least:
                    order, least = other, cost
                    break
            else:
                break
        return order

    def _cost(self, order: list[Group], enough: float) -> float:
        cost = 0.0
        for _, tasks in _solved_places(order):
            if (cost := cost + sum(map(_excess, self._states.broken(tasks)))) >= enough:
                break
        return cost

    def _neighbours(self, order: list[Group]) -> Iterator[list[Group]]:
        """All the devices moved together, then all of one kind, and then each group alone."""
        first = sum(group[0] in self._states.isolation for group in order)
        head, free = order[:first], order[first:]
        devices = [each for each in free if each[0].kind not in (Kind.SWITCH, Kind.LOAD)]
        movable = [each for each in devices if each[0].name not in self._early]
        kinds = ([each for each in movable if each[0].kind is kind] for kind in Kind)
        alone = ([each] for each in sorted(free, key=lambda group: group[0].kind is Kind.LOAD))
        for moved in filter(None, (movable, devices, *kinds, *alone)):
            rest = [each for each in free if each not in moved]
            gaps = [0, *(place + 1 for place, each in enumerate(rest) if _is_switch(each))]
            for gap in reversed(gaps):
                yield [*head, *rest[:gap], *moved, *rest[gap:]]

    def _is_safe(self, order: list[Group]) -> bool:
        tasks = (each for group in order for each in group)
        kept = (e for e in tasks if e.kind is Kind.SWITCH or e.name in self._early)
        closes = [each.kind is Kind.SWITCH and bool(each.value) for each in kept]
        return all(earlier <= later for earlier, later in pairwise(closes))
