"""The switching diagram: which zones each switch joins, and on which phases. It has no figures.

A *gang* is the switches between two zones that move together. A *block* is a zone, or several
that no plan parts: all with a source, those that a locked switch joins, or those on a loop of the
intact feeder.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.pickup.exchange.zone_phases import ZonePhases
from feeders.arrays import Bools, Ints
from feeders.case import Case
from feeders.network import topology


class Gang(NamedTuple):
    switches: tuple[int, ...]
    ends: tuple[int, int]  # blocks
    can_feed: tuple[bool, bool]  # each end, on every phase
    normally_closed: bool
    cost_kw: float


class Switching(NamedTuple):
    """A radial state. Between two dead blocks, a gang is in its normal state."""

    closed: frozenset[int]
    feeding: dict[int, tuple[int, int]]  # each live block's gang and parent, parents first


class Diagram:
    def __init__(self, case: Case) -> None:
        network, zone = case.network, case.circuit.bus_zone.tolist()
        self._switches = switches = network.switches
        self._held = np.array([each.normally_closed for each in switches] + [True])
        self._costs_kw, count = case.switch_costs_kw, max(zone) + 1
        joined = [(zone[each.buses[0]], count) for each in case.working_sources]
        between: dict[tuple[bool, frozenset[int]], list[int]] = {}
        for number, switch in enumerate(switches):
            if switch.name in case.held_open:
                self._held[number] = False
            elif switch.name in case.locked_switches:
                joined.append((zone[switch.buses[0]], zone[switch.buses[1]]))
            elif not case.faulted_buses[switch.buses[0]]:
                ends = frozenset(zone[bus] for bus in switch.buses)
                between.setdefault((switch.normally_closed, ends), []).append(number)

        closed = [tuple(ends) for is_closed, ends in between if is_closed and len(ends) == 2]
        joined += _on_loops(closed, topology.components(count + 1, joined).tolist())
        blocks = topology.components(count + 1, joined)
        self.zone_block: Ints = blocks[:-1]
        self.root, self.blocks = int(blocks[-1]), int(blocks.max()) + 1
        self._bus_block = self.zone_block[case.circuit.bus_zone]
        self._phases = ZonePhases(case, self._bus_block)
        self.gangs = [gang for each in between.values() for gang in self._ganged(each)]
        self._at: list[list[tuple[int, int, bool]]] = [[] for _ in range(self.blocks)]
        for number, gang in enumerate(self.gangs):
            for side in (0, 1):
                self._at[gang.ends[side]].append(
                    (number, gang.ends[1 - side], gang.can_feed[1 - side])
                )
        self._gang_of = {each: n for n, gang in enumerate(self.gangs) for each in gang.switches}
        self._normal = frozenset(n for n, each in enumerate(self.gangs) if each.normally_closed)
        self.plain = self.settled(self._normal)

    def _ganged(self, numbers: list[int]) -> Iterator[Gang]:
        """Ties on the same phases are alternatives. Those on different phases close together."""
        switches = [self._switches[each] for each in numbers]
        one, other = ends = tuple(self._bus_block[list(switches[0].buses)].tolist())
        if one == other:
            return
        is_closed, fed = switches[0].normally_closed, self._phases.fed_by(switches, other)
        if is_closed or len(fed) == len(set(fed)) or len(numbers) == 1:
            feeds_one, feeds_other = (self._phases.can_feed(switches, each) for each in ends)
            cost_kw = float(self._costs_kw[numbers].sum())
            yield Gang(tuple(numbers), (one, other), (feeds_one, feeds_other), is_closed, cost_kw)
        else:
            yield from (gang for each in numbers for gang in self._ganged([each]))

    def gang_end(self, switch: int, end: int) -> tuple[int, int]:
        """A switch's gang, or -1 if it has none; and the block at this end."""
        block = int(self._bus_block[self._switches[switch].buses[end]])
        return self._gang_of.get(switch, -1), block

    def settled(self, closed: frozenset[int]) -> Switching:
        """Follows the closed gangs from the sources, and opens each that cannot feed its block."""
        feeding, queue, beside_live = {self.root: (-1, -1)}, [self.root], set()
        for block in queue:
            for gang, other, can_feed in self._at[block]:
                beside_live.add(gang)
                if can_feed and gang in closed and other not in feeding:
                    feeding[other] = gang, block
                    queue.append(other)
        feeders = {gang for gang, _ in feeding.values()} - {-1}
        return Switching(self._normal - beside_live | feeders, feeding)

    def with_closed(self, closed: Bools) -> Switching:
        """With each switch as given, even between dead blocks."""
        gangs = frozenset(n for n, each in enumerate(self.gangs) if closed[each.switches[0]])
        return Switching(gangs, self.settled(gangs).feeding)

    def reachable(self) -> list[int]:
        return list(self.settled(frozenset(range(len(self.gangs)))).feeding)

    def operations(self, closed: frozenset[int]) -> int:
        """Beyond those that isolate the faults."""
        return sum(len(self.gangs[each].switches) for each in closed ^ self._normal)

    def cost_kw(self, closed: frozenset[int]) -> float:
        return sum(self.gangs[each].cost_kw for each in closed ^ self._normal)

    def ties(self, switching: Switching) -> frozenset[int]:
        return switching.closed - self._normal

    def opened(self, switching: Switching) -> frozenset[int]:
        return self._normal - switching.closed

    def gangs_at(self, block: int) -> list[int]:
        return [gang for gang, _, _ in self._at[block]]

    def states(self, switching: Switching) -> tuple[Bools, Bools]:
        """Whether each switch is closed, and then True for plain branches; each zone live."""
        closed, live = self._held.copy(), np.zeros(self.blocks, dtype=bool)
        for gang in switching.closed ^ self._normal:
            closed[list(self.gangs[gang].switches)] = gang in switching.closed
        live[list(switching.feeding)] = True
        return closed, live[self.zone_block]

    def open_ends(self, switching: Switching) -> Iterator[tuple[int, int, int]]:
        """Each open gang at a live block, with that block, and the other one that it could feed."""
        for block in switching.feeding:
            for gang, other, can_feed in self._at[block]:
                if can_feed and gang not in switching.closed:
                    yield gang, block, other

    def way_up(self, switching: Switching, block: int, meeting: int) -> list[int]:
        """The blocks from this one towards its source, short of those that also feed `meeting`."""
        shared = set()
        while meeting >= 0:
            shared.add(meeting)
            meeting = switching.feeding[meeting][1]
        way = []
        while block not in shared:
            way.append(block)
            block = switching.feeding[block][1]
        return way

    def in_steps(self, goal: Switching, first: int, most: int) -> list[Switching]:
        """The states on the way to the goal, with `first` operations and then `most` in a step."""
        state, states, left = self._normal, [], first
        while pending := sorted(state ^ goal.closed):
            # A tie closes as soon as that closes no loop, and a switch opens only to let one close.
            gang = min(pending, key=lambda each: self._haste(state, each, goal))
            if (needed := len(self.gangs[gang].switches)) > left:
                if left == most:
                    return []
                states.append(Switching(state, self.settled(state).feeding))
                left = most
            else:
                state, left = state ^ {gang}, left - needed
        return [*states, goal]

    def _haste(self, state: frozenset[int], gang: int, goal: Switching) -> int:
        live = self.settled(state ^ {gang}).feeding
        if gang in state:
            ties = (self.gangs[each].ends for each in goal.closed - state)
            return 1 if any((one in live) != (other in live) for one, other in ties) else 2
        feeders = {each for each, _ in live.values()}
        closed = (each for each in state | {gang} if set(self.gangs[each].ends) & live.keys())
        return 0 if feeders.issuperset(closed) else 3


def _on_loops(edges: list[tuple[int, ...]], label: list[int]) -> list[tuple[int, int]]:
    """The edges that lie on a loop, where ends with one label count as one."""
    at: dict[int, list[tuple[int, int]]] = {}
    for number, (one, other) in enumerate(edges):
        at.setdefault(label[one], []).append((number, label[other]))
        at.setdefault(label[other], []).append((number, label[one]))
    ways: dict[int, frozenset[int]] = {}  # the edges from each end to its tree's root
    looped: set[int] = set()
    for root in (each for each in at if each not in ways):
        ways[root], queue = frozenset(), [root]
        for end in queue:
            for number, other in at[end]:
                if other not in ways:
                    ways[other] = ways[end] | {number}
                    queue.append(other)
                elif number not in ways[end]:
                    looped |= ways[end] ^ ways[other] | {number}
    return [(edges[each][0], edges[each][1]) for each in looped]
