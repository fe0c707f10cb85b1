"""Each departure of our search from the paper's, turned off in turn."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from unittest.mock import patch

import numpy as np

from benchmarks.storm.runs import (
    DRAWN,
    RANDOM,
    SEEDS,
    Change,
    optimal_cost,
    setting,
    study,
    without_replay,
)
from controllers.agents.context import Context
from controllers.storm import controller
from controllers.storm.dmpc import controller as bilevel
from controllers.storm.dmpc import costs, genetic, search, window
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination
from controllers.storm.islands import Decoder
from controllers.storm.problem import Island, StormModel
from feeders.storm.situation import Situation


@contextmanager
def _fifty_generations() -> Iterator[None]:
    with (
        patch.object(search, "MOST_GENERATIONS", genetic.GENERATIONS),
        patch.object(search, "patience", lambda _: genetic.GENERATIONS),
    ):
        yield


_CHANGES: dict[str, Change] = {
    "nothing": nullcontext,
    "crew operators": setting(search, "between_crews", lambda children, rng: children),
    "stopping when idle": _fifty_generations,
    "haste": setting(window, "HASTE", 0),
    "cost of an open switch": setting(window, "OPEN_GENE", 0),
    "present switches": setting(bilevel, "best_switching", lambda window, start: start),
    "agents' prices": setting(
        Coordination, "served", lambda self, *_: np.full(len(self.model.wiring.zone_bus), np.inf)
    ),
}


def ablation(*chosen: str) -> None:
    """On the lossless model, as means of three seeds, ± their standard error."""
    print("turned off: first windows $, runs $, steps, switch moves, generations (all summed)")
    with (
        patch.object(controller, "StormModel", cache(StormModel)),
        patch.object(costs, "Decoder", _remembering),
        patch.object(Dmpc, "power_flow", lambda self, model: None),
    ):
        for storms in [chosen] if chosen else [RANDOM, DRAWN]:
            print(*storms)
            for label, change in _CHANGES.items():
                with change():
                    print(f"  {label}: {_row(storms)}", flush=True)


def _row(storms: Sequence[str]) -> str:
    sums = np.sum([[_decisions(storm, seed) for storm in storms] for seed in SEEDS[:3]], axis=1)
    errors = sums.std(axis=0, ddof=1) / len(sums) ** 0.5
    return ", ".join(f"{m:.1f} ± {e:.1f}" for m, e in zip(sums.mean(axis=0), errors, strict=True))


def _decisions(storm: str, seed: int) -> tuple[float, float, int, int, int]:
    planner = Dmpc(study(storm).feeder, Context(seed))
    step_costs, closed, planned = list[float](), list[set[str]](), list[float]()

    def note(situation: Situation) -> None:
        model, islands = planner.island_costs.model, planner.decision.islands
        step_costs.append(_judge(model)(model.feeder.level(situation.step), tuple(islands)))
        planned.append(planner.decision.window_cost or 0.0)
        names, on = model.wiring.switch_names, (at for each in islands for at in each.switches)
        closed.append({names[at] for at in on if model.is_operable[at]})

    with patch.object(genetic, "bred", wraps=genetic.bred) as bred:
        without_replay(storm, planner, note)
    moves = sum(len(a ^ b) for a, b in pairwise(closed))
    return planned[0], sum(step_costs), len(step_costs), moves, bred.call_count


@cache
def _remembering(model: StormModel) -> Decoder:
    """Islands depend on no run, so runs can share them."""
    decoder = Decoder(model)
    decoder.islands = cache(decoder.islands)  # type: ignore[method-assign]
    return decoder


@cache
def _judge(model: StormModel) -> Callable[[int, tuple[Island, ...]], float]:
    """A step's cost on the lossless model, by HiGHS."""

    @cache
    def cost(level: int, islands: tuple[Island, ...]) -> float:
        return optimal_cost(model, model.on_paper(level), islands, whole=False)

    return cost
