"""Travel between depots and damages: in straight lines, or by a table of times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from feeders.arrays import Floats
from feeders.errors import InputError, suggestion
from feeders.network.network import Network
from feeders.scenario.sections.storm import StormSection


@dataclass(frozen=True, eq=False)
class Place:
    """Where a crew is, at a site or between sites."""

    minutes: Floats  # to each site
    position: Floats  # NaN without coordinates


@dataclass(frozen=True, eq=False)
class Roads:
    sites: tuple[str, ...]  # depots and damages
    positions: Floats
    minutes: Floats  # between sites
    minutes_per_unit: float | None  # None where a table gives the times

    def at(self, site: str) -> Place:
        index = self.sites.index(site)
        return Place(self.minutes[index], self.positions[index])

    def minutes_to(self, place: Place, site: str) -> float:
        return float(place.minutes[self.sites.index(site)])

    def moved(self, place: Place, site: str, minutes: float) -> Place:
        """Where a crew is after driving towards a site for so long."""
        goal, needed = self.at(site), self.minutes_to(place, site)
        if minutes >= needed:
            return goal
        position = place.position + (goal.position - place.position) * minutes / needed
        if self.minutes_per_unit is not None:
            return Place(np.hypot(*(self.positions - position).T) * self.minutes_per_unit, position)
        # A table knows no side roads, so the crew can only turn back or drive on.
        return Place(np.minimum(minutes + place.minutes, needed - minutes + goal.minutes), position)


def build_roads(storm: StormSection, network: Network, buses: Mapping[str, Sequence[int]]) -> Roads:
    """`buses` gives the buses of each site, which lies midway between them."""
    sites = tuple(buses)
    positions = np.full((len(sites), 2), np.nan)
    for index, site in enumerate(sites):
        if known := [p for bus in buses[site] if (p := network.buses[bus].position)]:
            positions[index] = np.mean(known, axis=0)
        elif not storm.travel_min:
            cause = "its place has no coordinates" if buses[site] else "it names no bus"
            raise InputError(f"{cause}, and storm.travel_min gives no travel times", site, "storm")
    if storm.travel_min:
        return Roads(sites, positions, _table(storm.travel_min, sites), None)
    pace = 60 * (storm.km_per_unit or _km_per_unit(network)) / storm.speed_kmh
    apart = positions[:, None] - positions
    return Roads(sites, positions, np.hypot(apart[..., 0], apart[..., 1]) * pace, pace)


def _table(given: Mapping[str, Mapping[str, float]], sites: tuple[str, ...]) -> Floats:
    """A time holds both ways unless both are given. Other pairs take the quickest chain."""
    index = {site.lower(): number for number, site in enumerate(sites)}
    direct = np.full((len(sites), len(sites)), np.inf)
    for start, row in given.items():
        for name in (start, *row):
            if name.lower() not in index:
                cause = f"there is no such depot or damage{suggestion(name, sites)}"
                raise InputError(cause, name, "storm.travel_min")
        for end, minutes in row.items():
            direct[index[start.lower()], index[end.lower()]] = minutes
    direct = np.where(np.isfinite(direct), direct, direct.T)
    return np.asarray(shortest_path(csgraph_from_dense(direct, null_value=np.inf)))


def _km_per_unit(network: Network) -> float:
    """The scale at which the drawing matches the lines' lengths."""
    ratios = []
    for line in network.branches:
        one, other = (network.buses[bus].position for bus in (line.buses[0], line.buses[-1]))
        if line.has_unit and line.length and one and other and one != other:
            ratios.append(line.length / np.hypot(*np.subtract(one, other)))
    if not ratios:
        cause = "the lines' lengths have no unit, so the scale of the coordinates must be given"
        raise InputError(cause, field="storm.km_per_unit")
    return float(np.median(ratios))
