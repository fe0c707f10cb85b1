"""What one step costs in each state of the lines and switches, remembered island by island.

Nothing links one step's dispatch to the next, or one island's to another's. Until the subsystems
have dispatched an island, it counts with the most that its generators could serve.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from controllers.storm.islands import Decoder
from controllers.storm.problem import Island, StormModel
from feeders.arrays import Floats

State = tuple[int, bytes]  # the profiles' level; a byte for each damaged line, then for each gene
# The outage cost of the load that is served in each zone; None where no dispatch was found.
ServedLoad = Callable[[int, Sequence[Island]], Floats | None]


class IslandCosts:
    def __init__(self, model: StormModel, dispatch: ServedLoad) -> None:
        self.model, self.decoder, self._dispatch = model, Decoder(model), dispatch
        self._number: dict[tuple[int, Island], int] = {}
        self._islands: list[Island] = []
        self._served: list[float] = []
        self._is_priced: list[bool] = []
        self._numbers: dict[State, list[int]] = {}
        self._ceiling = cache(partial(_Ceiling, model))
        self._whole = cache(lambda level: float(model.feeder.outage_costs(level).sum()))

    def costs(self, level: int, states: Sequence[bytes]) -> list[float]:
        """Exact where `price` has been called; a lower bound elsewhere."""
        whole, served = self._whole(level), self._served.__getitem__
        cost = {each: whole - sum(map(served, self._parts(level, each))) for each in set(states)}
        return [cost[each] for each in states]

    def most_served(self, level: int, island: Island) -> float:
        return self._ceiling(level).of(island)

    def islands(self, state: State) -> list[Island]:
        return [self._islands[each] for each in self._parts(*state)]

    def is_priced(self, state: State) -> bool:
        return all(self._is_priced[each] for each in self._parts(*state))

    def price(self, state: State) -> None:
        """Have the subsystems dispatch the islands that are new."""
        if new := [each for each in self._parts(*state) if not self._is_priced[each]]:
            self._price(state[0], new)

    def _price(self, level: int, numbers: list[int]) -> None:
        served = self._dispatch(level, [self._islands[each] for each in numbers])
        for number in numbers:
            if served is None and len(numbers) > 1:
                self._price(level, [number])
                continue
            # An island that cannot be held is worse than a dark one.
            zones = list(self._islands[number].zones)
            saved = -self._whole(level) if served is None else served[zones].sum()
            self._served[number] = min(self._served[number], float(saved))
            self._is_priced[number] = True

    def _parts(self, level: int, state: bytes) -> list[int]:
        found = self._numbers.get((level, state))
        if found is None:
            lines = len(self.model.lines)
            islands = self.decoder.islands(state[:lines], state[lines:])
            found = self._numbers[level, state] = [self._enter(level, each) for each in islands]
        return found

    def _enter(self, level: int, island: Island) -> int:
        number = self._number.setdefault((level, island), len(self._islands))
        if number == len(self._islands):
            self._islands.append(island)
            self._served.append(self.most_served(level, island))
            self._is_priced.append(False)
        return number


class _Ceiling:
    """The most that an island could serve if only its generators' kW on each phase counted."""

    def __init__(self, model: StormModel, level: int) -> None:
        self.model, grid, feeder = model, model.grid, model.feeder
        costs = feeder.outage_costs(level)
        zones = len(model.wiring.zone_bus)
        self._zone_cost = np.bincount(model.load_zone, costs * grid.loads.attached, zones).tolist()

        on_phase = np.equal.outer([1, 2, 3], grid.network.node_phase[grid.nodes]) * 1.0
        demand = grid.load_pu * feeder.load_factors[level]
        order = np.argsort(-feeder.cost_per_kwh, kind="stable")
        self._load_zone = model.load_zone[order]
        self._demand = ((on_phase @ grid.loads.split) * demand).real[:, order]
        self._unit_cost = feeder.cost_per_kwh[order] * grid.base_kva * feeder.step_min / 60
        most_kw = feeder.generator_factors[level] * [g.max_kw for g in grid.network.generators]
        self._supply = (on_phase @ grid.generators.split).real * most_kw / grid.base_kva
        self._supply_zone = model.wiring.node_zone[grid.generators.node]

    def of(self, island: Island) -> float:
        if self.model.former_of_zone.keys().isdisjoint(island.zones):
            return float(sum(map(self._zone_cost.__getitem__, island.zones)))
        inside = np.zeros(len(self._zone_cost), dtype=bool)
        inside[list(island.zones)] = True
        demand = self._demand * inside[self._load_zone]
        supply = self._supply @ inside[self._supply_zone] - np.minimum(demand, 0).sum(axis=1)
        demand = np.maximum(demand, 0)
        served = np.clip(supply[:, None] - demand.cumsum(axis=1) + demand, 0, demand)
        return float(served.sum(axis=0) @ self._unit_cost)
