"""A zone controller. It holds its zone's data, and sends only border values and sums of money."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controllers.sequence.hierarchical.curves import Diagram, Estimator
from controllers.sequence.hierarchical.dispatch import Way, ZoneDispatch
from controllers.sequence.hierarchical.zone_model import ZoneModel
from controllers.solvers.subproblem import LocallyInfeasibleError
from feeders.arrays import Floats, Ints

# A zone, the switch that feeds it, and each switch that it feeds with the curve beyond that.
CurveRequest = tuple[int, int, list[tuple[int, Floats]]]


class Offer(NamedTuple):
    """What the coordinator knows of a zone before any power flows."""

    gain: float  # the most that being live for a step can save
    demand_pu: complex
    can_export: bool


class Task(NamedTuple):
    """A state of the zone's switches, in which to find a dispatch."""

    island: int
    version: int  # of the zone's model
    zones: Ints
    closed_ids: Ints  # the P of each conducting switch beside them
    shared_ids: Ints
    weights: Floats


class Report(NamedTuple):
    excess: float  # the dispatch's cost beyond the zone's best
    firm_shed_pu: float


def answer_size(values: int) -> int:
    return 1 + values + values**2


class ZoneController:
    def __init__(self, model: ZoneModel, diagrams: dict[int, Diagram]) -> None:
        self._models = {0: model}
        self._estimators = {zone: Estimator(each) for zone, each in diagrams.items()}
        self._dispatches: dict[int, ZoneDispatch | None] = {}
        self._tries: dict[int, dict[Way | None, ZoneDispatch]] = {}  # None before any rounding

    def offers(self) -> list[Offer]:
        return [self._offer(self._models[0].within(np.array([each]))) for each in self._estimators]

    def curves(self, requests: Sequence[CurveRequest]) -> list[Floats]:
        return [self._estimators[zone].curve(feeder, fed) for zone, feeder, fed in requests]

    def _offer(self, model: ZoneModel) -> Offer:
        variables, devices = model.program.variables, model.draws.any(axis=1) & model.owned
        lower, upper = variables.lower[devices, None], variables.upper[devices, None]
        draws = model.draws[devices]
        is_load = draws[:, :1] > 0
        least = np.where(is_load, draws * upper, np.minimum(draws * lower, draws * upper))
        demand = np.clip(variables.start, variables.lower, variables.upper)[devices] @ draws
        return Offer(-_least_cost(model), complex(*demand), bool((least.sum(axis=0) < 0).any()))

    def learn(self, model: ZoneModel, version: int) -> None:
        """The zone's model as one replayed state has corrected it."""
        self._models[version] = model

    def begin(self, tasks: Sequence[Task]) -> None:
        for task in tasks:
            model = self._models[task.version].within(task.zones)
            try:
                shared, closed = map(model.ids.searchsorted, (task.shared_ids, task.closed_ids))
                self._dispatches[task.island] = ZoneDispatch(model, shared, task.weights, closed)
            except LocallyInfeasibleError:
                self._dispatches[task.island] = None

    def solve(self, request: tuple[Floats, Sequence[tuple[int, int]]]) -> Floats:
        """(30). For each island, of which it is told the number of border values: ρ and the
        targets come in. Whether the zone has a dispatch, its values and their slopes go out."""
        inbox, islands = request
        answers, start = [], 0
        for island, values in islands:
            rho, target = float(inbox[start]), inbox[start + 1 : start + 1 + values]
            answer, dispatch = np.zeros(answer_size(values)), self._dispatches[island]
            if dispatch is not None:
                with suppress(LocallyInfeasibleError):
                    x = dispatch.solve(target, rho)
                    answer = np.concatenate([[1], x, dispatch.slopes().ravel()])
            answers.append(answer)
            start += 1 + values
        return np.concatenate(answers)

    def round(self, islands: Sequence[int], rank: int | None, way: Way) -> list[int]:
        """Try one more way. Returns the first try with the same values: 0 if it moves no device."""
        numbers = []
        for island in islands:
            tries = self._tries.setdefault(island, {None: self._dispatch(island)})
            self._dispatches[island] = tries[way] = tries[None].rounded(rank, way)
            numbers.append([tries[way].is_like(each) for each in tries.values()].index(True))
        return numbers

    def choose(self, islands: Sequence[int], way: Way | None) -> list[bool]:
        """End the tries with this one, or with none."""
        for island in islands:
            self._dispatches[island] = self._tries.pop(island)[way]
        return [True] * len(islands)

    def report(self, islands: Sequence[int]) -> list[Report]:
        return [
            Report(
                float(each.model.program.variables.cost @ each.x) - _least_cost(each.model),
                float(each.model.firm_pu @ (1 - each.x)),
            )
            for each in map(self._dispatch, islands)
        ]

    def decisions(self, islands: Sequence[int]) -> list[tuple[Ints, Floats]]:
        """Its part of the plan."""
        dispatches = map(self._dispatch, islands)
        return [(each.model.ids[each.model.owned], each.x[each.model.owned]) for each in dispatches]

    def _dispatch(self, island: int) -> ZoneDispatch:
        dispatch = self._dispatches[island]
        assert dispatch is not None
        return dispatch


def _least_cost(model: ZoneModel) -> float:
    """With no losses and no limits. A firm load counts as served, whatever that costs."""
    variables = model.program.variables
    is_cheap_high = (variables.cost < 0) | (model.firm_pu > 0)
    best = np.where(is_cheap_high, variables.upper, variables.lower)
    priced = variables.cost != 0
    return float(variables.cost[priced] @ best[priced])
