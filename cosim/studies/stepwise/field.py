"""The crews in the field: they drive, wait and repair in continuous time, as events come."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.results import records
from feeders.errors import InputError
from feeders.scenario.sections.storm import Event
from feeders.storm.roads import Place
from feeders.storm.situation import BLOCKED_MIN, Job, Situation
from feeders.storm.story import Story, find_name

_INSTANT_MIN = 1e-9


@dataclass
class _Damage:
    line: str
    repair_min: float
    is_blocked: bool = False
    started_min: float | None = None
    is_repaired: bool = False


@dataclass
class _Crew:
    place: Place
    path: list[Place]
    route: list[str] = field(default_factory=list)
    repairing: str | None = None
    timetable: list[records.CrewActivity] = field(default_factory=list)

    def log(
        self, kind: Literal["travel", "repair", "wait"], site: str, start: float, end: float
    ) -> None:
        start, end = round(start, 3), round(end, 3)
        if end <= start:
            return
        last = self.timetable[-1] if self.timetable else None
        if last and (last.kind, last.site, last.end_min) == (kind, site, start):
            start = self.timetable.pop().start_min
            if kind == "travel":
                self.path.pop()
        if kind == "travel":
            self.path.append(self.place)
        activity = records.CrewActivity(kind=kind, site=site, start_min=start, end_min=end)
        self.timetable.append(activity)


class Field:
    def __init__(self, story: Story, step_min: float) -> None:
        self.story, self.step_min = story, step_min
        self.step = 0
        self._minute = 0.0
        self._coming = deque(story.events)
        self._damages: dict[str, _Damage] = {}
        starts = {name: story.roads.at(depot) for name, depot in story.depots.items()}
        self._crews = {name: _Crew(start, [start]) for name, start in starts.items()}
        self._run_until(0.0)

    @property
    def lines(self) -> tuple[str, ...]:
        """Every line that has been damaged so far."""
        return tuple(each.line for each in self._damages.values())

    @property
    def unrepaired(self) -> list[str]:
        return [each.line for each in self._damages.values() if not each.is_repaired]

    @property
    def outstanding(self) -> list[str]:
        """The lines that are out now, or that the storm has yet to damage."""
        return self.unrepaired + [each.line for each in self._coming if each.line]

    def situation(self) -> Situation:
        waiting = {name: d for name, d in self._damages.items() if d.started_min is None}
        roads, crews = self.story.roads, self._crews.values()
        sites = np.array([roads.sites.index(name) for name in waiting], dtype=int)
        delay = BLOCKED_MIN * np.array([each.is_blocked for each in waiting.values()])
        left = {
            c.repairing: self._finish_min(c.repairing) - self._minute for c in crews if c.repairing
        }
        return Situation(
            step=self.step,
            lines=self.lines,
            jobs=tuple(Job(name, each.line, each.repair_min) for name, each in waiting.items()),
            under_repair={self._damages[name].line: minutes for name, minutes in left.items()},
            crews=tuple(self._crews),
            busy_min=np.array([left[each.repairing] if each.repairing else 0.0 for each in crews]),
            reach_min=np.array([each.place.minutes[sites] for each in crews]) + delay,
            between_min=roads.minutes[np.ix_(sites, sites)] + delay,
        )

    def order(self, routes: Mapping[str, Sequence[str]]) -> list[str]:
        """Give crews new routes. Returns the damages in them that have not happened yet."""
        given = {
            find_name(crew, self._crews, "crew", "crews"): [
                find_name(name, self.story.damages, "damage", "crews") for name in route
            ]
            for crew, route in routes.items()
        }
        named = [name for route in given.values() for name in route]
        if twice := next((name for name in named if named.count(name) > 1), None):
            raise InputError("it stands twice in the routes", twice, "crews")
        for name, crew in self._crews.items():
            route = given.get(name, [each for each in crew.route if each not in named])
            crew.route = [
                each
                for each in route
                if each in self._damages and self._damages[each].started_min is None
            ]
        return [name for name in named if name not in self._damages]

    def advance(self) -> None:
        self.step += 1
        self._run_until(self.step * self.step_min)

    def crews(self) -> list[records.Crew]:
        def path(crew: _Crew) -> list[records.Position]:
            points = np.round([each.position for each in crew.path], 6)
            return [(x, y) for x, y in points.tolist()] if np.isfinite(points).all() else []

        return [
            records.Crew(
                name=name, depot=self.story.depots[name], timetable=crew.timetable, path=path(crew)
            )
            for name, crew in self._crews.items()
        ]

    def _run_until(self, end_min: float) -> None:
        while self._coming and self._coming[0].at_min <= end_min + _INSTANT_MIN:
            event = self._coming.popleft()
            self._work_until(event.at_min)
            self._fire(event)
        self._work_until(end_min)

    def _fire(self, event: Event) -> None:
        if event.line and event.repair_min:
            self._damages[event.damage] = _Damage(event.line, event.repair_min)
        elif event.repair_min:
            self._damages[event.damage].repair_min = event.repair_min
        else:
            self._damages[event.damage].is_blocked = event.kind == "road-blocked"

    def _finish_min(self, name: str) -> float:
        damage = self._damages[name]
        assert damage.started_min is not None
        return damage.started_min + damage.repair_min

    def _work_until(self, end_min: float) -> None:
        for crew in self._crews.values():
            now: float | None = self._minute
            while now is not None:
                now = self._next_task(crew, now, end_min)
        self._minute = end_min

    def _next_task(self, crew: _Crew, now: float, end_min: float) -> float | None:
        """When the crew is free for another task; None if this one fills the time."""
        if crew.repairing:
            finish = max(self._finish_min(crew.repairing), now)
            crew.log("repair", crew.repairing, now, min(finish, end_min))
            if finish > end_min + _INSTANT_MIN:
                return None
            self._damages[crew.repairing].is_repaired, crew.repairing = True, None
            return finish
        if not crew.route or now >= end_min:
            return None
        site, roads = crew.route[0], self.story.roads
        needed = roads.minutes_to(crew.place, site)
        if np.isfinite(needed):
            crew.place = roads.moved(crew.place, site, end_min - now)
            crew.log("travel", site, now, min(now + needed, end_min))
            now += needed
        if now >= end_min:
            return None
        # A blocked road stops the crew just short of the site.
        if np.isinf(needed) or self._damages[site].is_blocked:
            crew.log("wait", site, now, end_min)
            return None
        self._damages[site].started_min, crew.repairing = now, crew.route.pop(0)
        return now
