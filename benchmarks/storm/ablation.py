"""Each of our departures from the paper, turned off in turn."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from itertools import pairwise
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.storm.runs import RANDOM, SEEDS, in_ac, start, study, without_replay
from controllers.agents.context import Context, Effort
from controllers.model.lindistflow import Formulation
from controllers.model.program import Role
from controllers.solvers import highs
from controllers.storm import controller
from controllers.storm.central import with_topology
from controllers.storm.dmpc import controller as bilevel
from controllers.storm.dmpc import coordination, search, window
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination, DmpcSettings
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.problem import Island, StormModel
from feeders.errors import NoPlanError
from feeders.storm.situation import Situation

Change = Callable[[], AbstractContextManager[Any]]


def _set(owner: object, name: str, value: object) -> Change:
    return partial(patch.object, owner, name, value)


def first_plans(*chosen: str) -> None:
    for label, change in (
        ("refitted", nullcontext),
        ("lossless", _set(controller, "MOST_REFITS", 0)),
    ):
        with change():
            runs = [in_ac(storm, Dmpc, repair=False).chosen.replay for storm in chosen or RANDOM]
        steps = [step for run in runs for step in run.steps]
        print(
            f"{label}: {sum(run.holds for run in runs)} of {len(runs)} runs and "
            f"{sum(not each for run in runs for each in run.findings)} of {len(steps)} steps hold; "
            f"worst voltage error {max(each.max_voltage_error_pu or 0 for each in steps):.4f} pu"
        )


class _OnTheBound(Dmpc):
    """With no agent in the search. A bound depends on no run, so runs can share them."""

    def adopt(self, model: StormModel) -> None:
        self.island_costs = _bounds(model)

    def power_flow(self, model: StormModel) -> None:
        return None


@cache
def _bounds(model: StormModel) -> IslandCosts:
    return IslandCosts(model, lambda level, islands: np.full(len(model.wiring.zone_bus), np.inf))


@cache
def _judge(model: StormModel) -> Callable[[int, tuple[Island, ...]], float]:
    """A step's cost on the lossless model, by HiGHS."""

    @cache
    def cost(level: int, islands: tuple[Island, ...]) -> float:
        return optimal_cost(model, model.on_paper(level), islands, whole=False)

    return cost


def optimal_cost(
    model: StormModel, of: Formulation, islands: Sequence[Island], whole: bool
) -> float:
    program = with_topology(of.program, model.topology(islands))
    integer = whole & (program.variables.role == Role.SETTING)
    x = highs.solve(program, gap=1e-6, seconds=120, integer=integer).x
    return np.nan if x is None else program.cost_of(x) * model.cost_unit


def _decisions(storm: str, kind: type[Dmpc], seed: int) -> tuple[float, float, int, int]:
    """The first window's cost, the run's, its steps, and how often a switch of the feeder moves."""
    planner = kind(study(storm).feeder, Context(seed))
    costs, closed, planned = list[float](), list[set[str]](), list[float]()

    def note(situation: Situation) -> None:
        model, islands = planner.island_costs.model, planner.decision.islands
        costs.append(_judge(model)(model.feeder.level(situation.step), tuple(islands)))
        planned.append(planner.decision.window_cost or 0.0)
        names, on = model.wiring.switch_names, (at for each in islands for at in each.switches)
        closed.append({names[at] for at in on if model.is_operable[at]})

    without_replay(storm, planner, note)
    moves = sum(len(a ^ b) for a, b in pairwise(closed))
    return planned[0], sum(costs), len(costs), moves


@contextmanager
def _fifty_generations() -> Iterator[None]:
    with (
        patch.object(search, "MOST_GENERATIONS", 50),
        patch.object(search, "patience", lambda _: 50),
    ):
        yield


def _only_the_nearest(self: Dmpc, situation: Situation, steps: int) -> Any:
    return _GREEDY(self, situation, steps)[:1]


_GREEDY = Dmpc.greedy_seeds
_UPPER: dict[str, Change] = {
    "none": nullcontext,
    "crew operators": _set(search, "between_crews", lambda children, rng: children),
    "weighted greedy seeds": _set(Dmpc, "greedy_seeds", _only_the_nearest),
    "stopping when idle": _fifty_generations,
    "haste": _set(window, "HASTE", 0),
    "cost of an open gene": _set(window, "OPEN_GENE", 0),
    "present switches": _set(bilevel, "best_switching", lambda window, start: start),
}


def upper_level(*chosen: str) -> None:
    """On the lossless model. The agents are left out of the search, which is far quicker."""
    print("turned off: first windows $, runs $, steps, switch moves (sums over the storms)")
    with patch.object(controller, "StormModel", cache(StormModel)):
        for label, change in _UPPER.items():
            with change():
                _decided(label, _OnTheBound, chosen)


def agents_prices(*chosen: str) -> None:
    """The first row of `upper_level`, with the agents in the search."""
    with patch.object(controller, "StormModel", cache(StormModel)):
        _decided("none, with the agents' prices", Dmpc, chosen)


def _decided(label: str, kind: type[Dmpc], chosen: Sequence[str]) -> None:
    runs = [[_decisions(storm, kind, seed) for storm in chosen or RANDOM] for seed in SEEDS[:3]]
    sums = np.sum(runs, axis=1)
    errors = sums.std(axis=0, ddof=1) / len(sums) ** 0.5
    cells = (f"{m:.1f} ± {e:.1f}" for m, e in zip(sums.mean(axis=0), errors, strict=True))
    print(f"{label}:", ", ".join(cells), flush=True)


def cold_search(*chosen: str) -> None:
    """The first window from random routes alone, which shows what the breeding is worth."""
    for storm in chosen or ("2", "3"):
        model, situation = start(storm)
        planner = _OnTheBound(model.feeder, Context())
        planner.adopt(model)
        first = window.Window(planner.island_costs, situation, model.feeder.window_steps)
        for label in ("none", "crew operators"):
            costs = []
            with _UPPER[label]():
                for seed in range(10):
                    planner.rng = np.random.default_rng(seed)
                    costs.append(first.costs(planner.search(first, all_to_one(planner, first)))[0])
            print(f"{storm}, {label}: mean ${np.mean(costs):.1f}, worst ${max(costs):.1f}")


def all_to_one(planner: Dmpc, of: window.Window) -> window.Chromosomes:
    """A start that is of no use: the first crew repairs everything."""
    routes = [list(range(len(of.situation.jobs))), *([] for _ in of.situation.crews[1:])]
    return window.Chromosomes.of(routes, planner.all_allowed(of.steps))


_LOWER: dict[str, Change] = {
    "none": nullcontext,
    "Aitken's step turned on": _set(Coordination, "aitken_by_default", True),
    "rising γ": _set(coordination, "_PATIENCE", 10**9),
    **{
        f"way {way}": _set(coordination, "WAYS", [w for w in coordination.WAYS if w != way])
        for way in coordination.WAYS
    },
}


def lower_level(*chosen: str) -> None:
    """The applied dispatches of the runs once more, against HiGHS with whole taps."""
    asked: dict[str, list[tuple[StormModel, Formulation, Sequence[Island]]]] = {}

    class Watched(Dmpc):
        def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> Any:
            asked.setdefault(storm, []).append((self.island_costs.model, formulation, islands))
            return super().dispatch(formulation, islands)

    for storm in chosen or RANDOM[2:]:
        in_ac(storm, Watched)
    best = np.array([optimal_cost(*each, whole=True) for run in asked.values() for each in run])
    print(f"turned off: of {len(best)} dispatches, ${best.sum():.1f} in HiGHS")
    for label, change in _LOWER.items():
        effort, results, started = Effort(), list[tuple[float, bool]](), time.process_time()
        with change():
            for run in asked.values():
                agents = Coordination(DmpcSettings(), Context(), effort)
                for model, formulation, islands in run:
                    if getattr(agents, "model", None) is not model:
                        agents.settle(model)
                    try:
                        x, agreed = agents.dispatch(formulation, islands)
                        results.append((formulation.program.cost_of(x) * model.cost_unit, agreed))
                    except NoPlanError:
                        results.append((np.nan, False))
        costs, agreed_on = np.transpose(results)
        print(
            f"{label}: {effort.iterations} iterations, {(agreed_on == 0).sum()} not agreed, "
            f"${np.nansum(np.abs(costs - best)):.2f} from HiGHS, "
            f"{time.process_time() - started:.0f} s",
            flush=True,
        )
