"""What the storm does, and who repairs it. Only the plant may read this."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from feeders.errors import InputError, suggestion
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.scenario.scenario import MAX_STEPS
from feeders.scenario.sections.storm import Event, StormSection
from feeders.storm.roads import Roads, build_roads
from feeders.units import find_bus


@dataclass(frozen=True, eq=False)
class Story:
    events: tuple[Event, ...]  # in order, names resolved; the first damages are events at minute 0
    depots: dict[str, str]  # of each crew
    roads: Roads

    @property
    def damages(self) -> list[str]:
        return [each.damage for each in self.events if each.kind == "new-damage"]


def find_name(name: str, known: Iterable[str], noun: str, field: str) -> str:
    spelled = {each.lower(): each for each in known}
    if name.lower() not in spelled:
        hint = suggestion(name, spelled.values())
        raise InputError(f"there is no such {noun}{hint}", name, field)
    return spelled[name.lower()]


def read_story(storm: StormSection, network: Network) -> Story:
    events = _events(storm, network)
    lines = {each.damage: each.line for each in events if each.line}
    _require_distinct([crew.name for crew in storm.crews], "two crews have this name")
    sites = [depot.name for depot in storm.depots] + list(lines)
    _require_distinct(sites, "two depots or damages have this name")

    buses: dict[str, Sequence[int]] = {
        depot.name: [] if depot.bus is None else [find_bus(depot.bus, network, "storm.depots")]
        for depot in storm.depots
    }
    depots = {
        crew.name: find_name(crew.depot, buses, f"depot for crew {crew.name}", "storm.crews")
        for crew in storm.crews
    }
    buses |= {name: network.branches[network.branch_index[to]].buses for name, to in lines.items()}
    story = Story(tuple(events), depots, build_roads(storm, network, buses))
    _require_an_end(story, storm.step_min)
    return story


def _events(storm: StormSection, network: Network) -> list[Event]:
    first = [
        Event(
            at_min=0,
            kind="new-damage",
            damage=each.name or each.line,
            line=each.line,
            repair_min=each.repair_min,
        )
        for each in storm.damages
    ]
    later = sorted(storm.events, key=lambda each: (each.at_min, each.kind != "new-damage"))
    damages = [each.damage for each in first + later if each.line]
    if not damages:
        raise InputError("there is nothing to repair", field="storm.damages")
    lines = Names.of((each for each in network.branches if each.name.startswith("Line.")), "line")
    events: list[Event] = []
    for number, event in enumerate(first + later):
        field = "storm.damages" if number < len(first) else "storm.events"
        if event.line:
            event = event.model_copy(update={"line": lines.find(event.line, field)})
        else:
            name = find_name(event.damage, damages, "damage", field)
            if not any(each.damage == name for each in events):
                raise InputError(f"it has not happened by minute {event.at_min:g}", name, field)
            event = event.model_copy(update={"damage": name})
        events.append(event)
    _require_distinct([each.line for each in events if each.line], "this line is damaged twice")
    _require_distinct(damages, "two damages have this name")
    return events


def _require_distinct(names: list[str], cause: str) -> None:
    lowered = [name.lower() for name in names]
    for name in names:
        if lowered.count(name.lower()) > 1:
            raise InputError(cause, name, "storm")


def _require_an_end(story: Story, step_min: float) -> None:
    """Refuses the storms that no crew could finish, whatever its orders."""
    roads, longest_min = story.roads, (MAX_STEPS - 1) * step_min
    nearest = np.min([roads.at(depot).minutes for depot in story.depots.values()], axis=0)
    for name in story.damages:
        own = [each for each in story.events if each.damage == name]
        road = [each for each in own if each.kind.startswith("road")]
        travel_min = float(nearest[roads.sites.index(name)])
        if np.isinf(travel_min):
            cause = "no crew can ever reach it, because no road joins it to a crew's depot"
            raise InputError(cause, name, "storm.travel_min")
        if road and road[-1].kind == "road-blocked":
            cause = f"its road is blocked at minute {road[-1].at_min:g} and never opens again"
            raise InputError(f"{cause}, so no crew could reach it", name, "storm.events")
        start_min = max(travel_min, own[0].at_min, road[-1].at_min if road else 0)
        soonest_min = start_min + min(each.repair_min or np.inf for each in own)
        if soonest_min > longest_min:
            raise InputError(
                f"it cannot be repaired before minute {soonest_min:,.0f}, and a run ends after "
                f"{MAX_STEPS} steps; check the times and km_per_unit, or raise step_min",
                name,
                "storm",
            )
