"""The figures of docs/storm.md: `python -m benchmarks.storm [STUDY ...]`.

The studies are cases, spread, dispatch, search and replan. Times are CPU seconds.
"""

import statistics
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from controllers.agents.context import Context, Effort
from controllers.model.lindistflow import Formulation
from controllers.model.program import Program, Role
from controllers.solvers import highs
from controllers.storm.central import solve_window, with_topology
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.coordination import Coordination, DmpcSettings
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.window import Window
from controllers.storm.problem import Island, StormModel
from cosim.studies.stepwise.storm import StormStudy
from feeders.arrays import Floats
from feeders.data import storms
from feeders.opendss.engines import open_engine
from feeders.scenario.scenario import load_scenario
from feeders.storm.situation import Situation

CASES = [f"ieee123-storm-{number}" for number in range(1, 6)]
FURTHER_SEEDS = range(6, 26)
PUBLISHED_SAVING_PCT = (20.1, 17.1, 19.4, 10.2, 11.7)
FEWEST_JOBS = 3  # a window with fewer is trivial
OPTIMAL_WITHIN = 1e-3


def _run(scenario: dict[str, Any], controller: str, events: bool = True) -> float:
    storm = scenario["storm"] if events else scenario["storm"] | {"events": []}
    result = cosim.run(scenario | {"storm": storm}, controller=controller)
    if not (result.holds and result.converged):
        print(f"  {controller}: {result.verdict}, converged {result.converged}")
    assert result.objective is not None
    return result.objective


def _saving_pct(designed: float, real_time: float) -> float:
    return 100 * (1 - real_time / designed)


def cases() -> None:
    print("case, pre-designed, real time, saving %, published %; both again without events")
    for name, published in zip(CASES, PUBLISHED_SAVING_PCT, strict=True):
        scenario = load_scenario(name).model_dump()
        costs = [_run(scenario, c, e) for e in (True, False) for c in ("pre-designed", "dmpc")]
        print(
            f"{name} {costs[0]:.1f} {costs[1]:.1f} {_saving_pct(*costs[:2]):.1f} {published}; "
            f"{costs[2]:.1f} {costs[3]:.1f} {_saving_pct(*costs[2:]):.1f}"
        )


def spread() -> None:
    """Four more storms of each case's size."""
    base, network, savings = load_scenario(CASES[0]).model_dump(), storms.ieee123(), []
    for seed in FURTHER_SEEDS:
        size = storms.CASES[(seed - 1) % len(storms.CASES)]
        scenario = base | {"storm": storms.draw(network, size, seed)}
        designed, real_time = (_run(scenario, each) for each in ("pre-designed", "dmpc"))
        savings.append(_saving_pct(designed, real_time))
        print(
            f"seed {seed}, {size.damages} damages: {designed:.1f} {real_time:.1f} {savings[-1]:.1f}"
        )
    quartiles = np.percentile(savings, [0, 25, 50, 75, 100]).round(1)
    print(f"saving %: mean {statistics.mean(savings):.1f}, quartiles {quartiles}")


@dataclass
class Log:
    """What `dmpc` was asked in one run."""

    windows: list[tuple[StormModel, Situation]] = field(default_factory=list)
    priced: list[tuple[StormModel, int, Sequence[Island]]] = field(default_factory=list)
    applied: list[tuple[StormModel, Formulation, Sequence[Island]]] = field(default_factory=list)
    replans_s: list[float] = field(default_factory=list)


@cache
def _logged(name: str) -> Log:
    log, starts = Log(), []

    class Watched(Dmpc):
        def adopt(self, model: StormModel) -> None:
            def served(level: int, islands: Sequence[Island]) -> Floats | None:
                log.priced.append((model, level, islands))
                return self.coordination.served(level, islands)

            super().adopt(model)
            self.island_costs = IslandCosts(model, served)

        def observe(self, situation: Situation) -> None:
            starts.append(time.process_time())
            super().observe(situation)
            log.windows.append((self.island_costs.model, situation))

        def dispatch(
            self, formulation: Formulation, islands: Sequence[Island]
        ) -> tuple[Floats, bool]:
            log.applied.append((self.island_costs.model, formulation, islands))
            return super().dispatch(formulation, islands)

    with open_engine() as engine:
        StormStudy(load_scenario(name), engine).run(Watched, Context(), repair=True)
    log.replans_s = np.diff([*starts, time.process_time()]).tolist()
    return log


def replan() -> None:
    """Each step's search, dispatch, replays and corrections."""
    print(f"{CASES[0]}, seconds for each step:", np.round(_logged(CASES[0]).replans_s, 1))


def _distributed(log: Log, aitken: bool) -> tuple[list[float], int, float]:
    """The log's dispatches once more: their costs, the local solves, and the seconds."""
    effort, started, costs = Effort(), time.process_time(), []
    agents = Coordination(DmpcSettings(aitken=aitken), Context(), effort)
    for model in dict.fromkeys(model for model, _ in log.windows):
        agents.settle(model)
        for _, level, islands in (each for each in log.priced if each[0] is model):
            served = agents.served(level, islands)
            costs.append(
                np.nan if served is None else model.feeder.outage_costs(level).sum() - served.sum()
            )
        for _, formulation, islands in (each for each in log.applied if each[0] is model):
            x, _ = agents.dispatch(formulation, islands)
            costs.append(formulation.program.cost_of(x) * model.cost_unit)
    return costs, effort.iterations * agents.driver.size, time.process_time() - started


def _central(log: Log) -> tuple[list[float], list[bool]]:
    """The same dispatches in HiGHS, and which of them have whole taps and capacitors."""

    def cost(model: StormModel, program: Program, islands: Sequence[Island], whole: bool) -> float:
        program = with_topology(program, model.topology(islands))
        integer = whole & (program.variables.role == Role.SETTING)
        x = highs.solve(program, gap=1e-6, seconds=120, integer=integer).x
        return np.nan if x is None else program.cost_of(x) * model.cost_unit

    costs, is_whole = [], []
    for model in dict.fromkeys(model for model, _ in log.windows):
        for _, level, islands in (each for each in log.priced if each[0] is model):
            program = model.dispatch(level, model.uncorrected(), with_margin=False).program
            costs.append(cost(model, program, islands, False))
            is_whole.append(False)
        for _, formulation, islands in (each for each in log.applied if each[0] is model):
            costs.append(cost(model, formulation.program, islands, True))
            is_whole.append(True)
    return costs, is_whole


def dispatch() -> None:
    """DMPC against HiGHS, and Aitken's step against none, on the very same dispatches."""
    columns: list[list[Any]] = [[], [], [], []]
    totals = np.zeros(4)
    for name in CASES:
        log = _logged(name)
        (fast, *fast_effort), (plain, *plain_effort) = (_distributed(log, a) for a in (True, False))
        for column, values in zip(columns, (fast, plain, *_central(log)), strict=True):
            column += values
        totals += (efforts := [*fast_effort, *plain_effort])
        print(name, "Aitken {} solves {:.1f} s, standard {} solves {:.1f} s".format(*efforts))
    print("all: Aitken {:.0f} solves {:.1f} s, standard {:.0f} solves {:.1f} s".format(*totals))
    with_aitken, without, central, is_whole = map(np.array, columns)
    for label, which in (("continuous", ~is_whole), ("whole taps", is_whole)):
        for method, costs in (("Aitken", with_aitken), ("standard", without)):
            gap, best = np.abs(costs - central)[which], central[which]
            lossy = best > 1e-3
            print(
                f"{label}, {method}: {which.sum()} dispatches, {gap.sum() / best.sum():.3%} in all;"
                f" of {lossy.sum()} that lose load, worst {(gap[lossy] / best[lossy]).max():.2%}, "
                f"{(gap[lossy] > 0.01 * best[lossy]).sum()} beyond 1%; worst ${gap.max():.3f}"
            )


def search() -> None:
    """Ten seeds, with no warm start, against the window's MILP."""
    for name in CASES:
        for model, situation in _logged(name).windows:
            if len(situation.jobs) < FEWEST_JOBS:
                continue
            started = time.process_time()
            exact = solve_window(model, situation, gap=1e-5, seconds=60)
            seconds, costs = time.process_time() - started, []
            planner, steps = Dmpc(model.feeder, Context()), model.feeder.window_steps
            planner.adopt(model)
            window = Window(planner.island_costs, situation, steps)
            for seed in range(10):
                planner.rng = np.random.default_rng(seed)
                best = planner.search(window, *planner.greedy_seeds(situation, steps))
                costs.append(window.cost(best))
            optimum = exact.cost if exact.status is highs.Status.OPTIMAL else exact.bound
            assert optimum is not None
            is_known = exact.status is highs.Status.OPTIMAL
            hits = sum(cost <= optimum * (1 + OPTIMAL_WITHIN) + 0.01 for cost in costs)
            print(
                f"{name} step {situation.step + 1}, {len(situation.jobs)} jobs: MILP {optimum:.2f} "
                f"({exact.status}, {seconds:.0f} s), search {min(costs):.2f} to {max(costs):.2f}, "
                + (f"{hits} of 10" if is_known else "the MILP's figure is only a bound")
            )


if __name__ == "__main__":
    studies = {each.__name__: each for each in (replan, cases, spread, dispatch, search)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"There is no study {unknown.pop()}; choose from {', '.join(studies)}.")
    with threadpool_limits(limits=1):
        for chosen in sys.argv[1:] or studies:
            print(f"# {chosen}")
            studies[chosen]()
