"""Finds the repairs that a pre-designed plan depends on most, and writes the targeted storms."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.storm.runs import RANDOM, start
from controllers.agents.context import Context
from controllers.storm.dmpc.controller import PreDesigned
from controllers.storm.dmpc.window import Window
from feeders.data import storms

DELAY_MIN = 30


def critical_repairs(storm: str) -> list[storms.Repair]:
    """By what the plan loses if the repair, and all that its crew does later, is held up."""
    model, situation = start(storm)
    planner = PreDesigned(model.feeder, Context(seed=0))
    planner.adopt(model)
    plan = planner.predesign(situation)
    steps = plan.allowed.shape[1] + round(DELAY_MIN / model.feeder.step_min)
    plan = replace(plan, allowed=planner.all_allowed(steps)[None])
    window = Window(planner.island_costs, situation, steps)
    (ends,) = window.finish_min(plan)
    costs = {}
    for route in plan.routes(0):
        for place, job in enumerate(route):
            delays = DELAY_MIN * np.isin(np.arange(len(ends)), route[place:])
            costs[job] = round(window.costs(plan, (ends + delays)[None])[0], 2)
    return [
        storms.Repair(job, ends[job] - situation.jobs[job].repair_min, ends[job])
        for job in sorted(costs, key=lambda job: -costs[job])
    ]


def write(*chosen: str) -> None:
    for storm in chosen or RANDOM:
        text = storms.built_in(storms.ieee123(), int(storm), critical_repairs(storm))
        path = Path(storms.__file__).parent / "scenarios" / f"ieee123-storm-{storm}-targeted.toml"
        path.write_text(text, encoding="utf-8")
