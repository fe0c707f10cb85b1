"""Two claims of the paper, by its own method."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.storm.runs import RANDOM, all_to_one, optimal_cost, start, study, without_replay
from controllers.agents.context import Context, Effort
from controllers.solvers import highs
from controllers.storm.central import solve_window
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import DmpcSettings
from controllers.storm.dmpc.published import PublishedCoordination, PublishedDmpc
from controllers.storm.dmpc.window import Window
from controllers.storm.islands import Decoder
from controllers.storm.problem import Island
from feeders.storm.situation import Situation

_STATES = 30  # of each storm
_FEWEST_JOBS = 3  # a window with fewer is trivial
_OPTIMAL_WITHIN = 1e-3


def aitken(*chosen: str) -> None:
    """(8a) to (8c) against (10), on seeded random states of the lines and switches."""
    totals, costs = np.zeros((2, 2)), list[list[float]]()
    for storm in chosen or RANDOM:
        model = start(storm)[0]
        decoder, rng = Decoder(model), np.random.default_rng(0)
        states: list[Sequence[Island]] = [
            decoder.islands(
                (rng.random(len(model.lines)) < share).tobytes(),
                (rng.random(len(decoder.genes)) < 0.9).tobytes(),
            )
            for share in np.linspace(0, 0.8, _STATES)
        ]
        columns = [[optimal_cost(model, model.on_paper(0), each, whole=False) for each in states]]
        for total, is_on in zip(totals, (True, False), strict=True):
            agents = PublishedCoordination(
                DmpcSettings(aitken=is_on), Context(), effort := Effort()
            )
            agents.settle(model)
            started, whole = time.process_time(), model.feeder.outage_costs(0).sum()
            served = [agents.served(0, each) for each in states]
            columns.append([np.nan if each is None else whole - each.sum() for each in served])
            total += effort.iterations, time.process_time() - started
        costs += np.transpose(columns).tolist()
    best, *both = np.transpose(costs)
    for label, (rounds, seconds), found in zip(("Aitken", "standard"), totals, both, strict=True):
        gaps = np.abs(found - best)
        print(
            f"{label}: {len(best)} dispatches, {rounds:.0f} rounds of solves, {seconds:.1f} s; "
            f"from HiGHS {gaps.sum() / best.sum():.2%} in all, at worst ${gaps.max():.2f}"
        )
    print(f"between the two: {np.abs(both[0] - both[1]).sum() / best.sum():.2%} in all")


def optimum(*chosen: str) -> None:
    """Ten searches of each window, from random routes alone, against its MILP."""
    for storm in chosen or RANDOM[2:]:
        planner = Dmpc(study(storm).feeder, Context())
        without_replay(storm, planner, partial(_window, storm, planner))


def _window(storm: str, run: Dmpc, situation: Situation) -> None:
    if len(situation.jobs) < _FEWEST_JOBS:
        return
    model, steps = run.island_costs.model, run.feeder.window_steps
    exact = solve_window(model, situation, gap=1e-5, seconds=60)
    if exact.cost is None or exact.status is not highs.Status.OPTIMAL:
        print(f"{storm}, step {situation.step + 1}: HiGHS did not solve it")
        return
    paper, ours = PublishedDmpc(model.feeder, Context()), Dmpc(model.feeder, Context())
    paper.adopt(model)
    ours.adopt(model)
    priced, bounded = (Window(c, situation, steps) for c in (paper.prices, ours.island_costs))
    one_crew, costs = all_to_one(ours, situation, steps), []
    for seed in range(10):
        paper.rng, ours.rng = np.random.default_rng(seed), np.random.default_rng(seed)
        found = paper.evolve(priced, one_crew), ours.search(bounded, one_crew)
        for state in bounded.states(found[0]):  # the error of (9) is not the search's
            ours.island_costs.price(state)
        costs.append([bounded.costs(each)[0] for each in found])
    hits = (np.array(costs) <= exact.cost * (1 + _OPTIMAL_WITHIN) + 0.01).sum(axis=0)
    print(
        f"{storm}, step {situation.step + 1}, {len(situation.jobs)} jobs, MILP {exact.cost:.2f}: "
        f"of 10, as published {hits[0]} and ours {hits[1]}; worst {np.max(costs, axis=0).round(2)}",
        flush=True,
    )
