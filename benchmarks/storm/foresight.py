"""A planner who knows every event in advance. It shows how much there is to save.

It keeps the rules of the others, so no crew sets out for a damage that has yet to happen. It is a
search, the best of several, and so no bound.
"""

import math
from dataclasses import replace
from itertools import takewhile

import numpy as np

from controllers.agents.context import Context
from controllers.storm.controller import Decision
from controllers.storm.dmpc.controller import PreDesigned
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.window import Chromosomes, Window, crew_at
from controllers.storm.problem import StormModel
from cosim.studies.stepwise.field import Field
from feeders.arrays import Bools, Floats
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import Situation
from feeders.storm.story import Story

_SEARCHES = 3
_SPARE_STEPS = 3


def all_at_once(story: Story, step_min: float) -> Situation:
    damages = (each.model_copy(update={"at_min": 0}) for each in story.events if each.line)
    return Field(replace(story, events=tuple(damages)), step_min).situation()


class TrueWindow(Window):
    """Times the routes through the events, as the field does."""

    def __init__(self, costs: IslandCosts, story: Story, steps: int) -> None:
        step_min = costs.model.feeder.step_min
        super().__init__(costs, all_at_once(story, step_min), steps)
        self._events = [(story.damages.index(each.damage), each) for each in story.events]
        happens = np.array([each.at_min for each in story.events if each.line])
        self._known_min = step_min * np.ceil(happens / step_min)

    def finish_min(self, chromosomes: Chromosomes) -> Floats:
        order, situation = chromosomes.damages, self.situation
        crew, rows = crew_at(order, chromosomes.cuts), np.arange(len(order))
        is_first = np.diff(crew, axis=1, prepend=-1) > 0
        repair = np.array([job.repair_min for job in situation.jobs])
        finish, end = np.zeros(order.shape), np.zeros(len(order))
        for place, job in enumerate(order.T):
            first, onward = situation.reach_min[crew[:, place], job], order[:, place - 1]
            travel = np.where(is_first[:, place], first, situation.between_min[onward, job])
            start = np.maximum(end * ~is_first[:, place], self._known_min[job]) + travel
            blocked_min: dict[int, float] = {}
            for damage, event in self._events:
                if event.kind == "road-blocked":
                    blocked_min[damage] = event.at_min
                elif event.kind == "road-open":
                    waits = (job == damage) & (start >= blocked_min.pop(damage, np.inf))
                    start = np.where(waits, np.maximum(start, event.at_min), start)
            end = start + repair[job]
            for damage, event in self._events:
                if event.kind == "repair-time" and event.repair_min:
                    changed = np.maximum(start + event.repair_min, event.at_min)
                    end = np.where((job == damage) & (end > event.at_min), changed, end)
            finish[rows, job] = end
        return finish

    def in_service(self, finish_min: Floats) -> Bools:
        return super().in_service(finish_min) | (self._starts_min[:, None] < self._known_min)


class Foresight(PreDesigned):
    def __init__(self, story: Story, feeder: StormFeeder, context: Context) -> None:
        super().__init__(feeder, context)
        whole = all_at_once(story, feeder.step_min)
        planner = PreDesigned(feeder, context)
        planner.adopt(StormModel(feeder, whole.lines))
        quickest = planner.quickest(whole, 1)
        last_min = TrueWindow(planner.island_costs, story, 1).finish_min(quickest).max()
        steps = math.ceil(last_min / feeder.step_min) + _SPARE_STEPS
        window = TrueWindow(planner.island_costs, story, steps)
        start = planner.quickest(whole, steps)
        found = Chromosomes.joined(*(planner.search(window, start) for _ in range(_SEARCHES)))
        best = found.routes(int(window.fitness(found).argmin()))
        self._orders = [[whole.jobs[job].name for job in route] for route in best]
        self._seen: set[str] = set()

    def decide(self, situation: Situation) -> Decision:
        place = {job.name: index for index, job in enumerate(situation.jobs)}
        self._seen.update(place)
        known = [takewhile(self._seen.__contains__, route) for route in self._orders]
        routes = [[place[name] for name in route if name in place] for route in known]
        return Decision(routes, self.switch(situation, self.all_allowed(1)[0])[1])
