"""Who may be switched when: (11) to (19) of Shen and others. It knows no load and no impedance."""

from dataclasses import dataclass

import numpy as np

from controllers.model.program import Builder, Role, sparse
from controllers.model.radiality import Switching, Wiring, add_switching
from feeders.arrays import Bools, Ints
from feeders.case import Case
from feeders.errors import InputError
from feeders.isolation import forced_steps, operations_per_step
from feeders.network import topology


@dataclass(frozen=True, eq=False)
class Schedule:
    wiring: Wiring
    steps: int
    dead_buses: Bools
    held_open: Bools
    held_closed: Bools  # by a lock
    forced: Bools  # the switches' states in the first steps, which leave no choice
    most_operations: int  # in each later step

    @property
    def isolated(self) -> Bools:
        """The switches' states once the forced steps are over."""
        return self.forced[-1] if len(self.forced) else self.wiring.normally_closed

    def add_states(self, builder: Builder) -> Switching:
        """(13) to (17), as the shared model has them."""
        free = np.zeros(len(self.held_open))
        return add_switching(builder, self.wiring, self.dead_buses, free > 0, free)

    def add_operations(self, builder: Builder, switching: Switching) -> Ints:
        """(11), (12) and (18). Returns whether each switch moves at each step."""
        wiring, closed, given = self.wiring, switching.closed, len(self.forced)
        bus, anywhere = wiring.switch_bus, wiring.zone_bus[:1]
        moved = builder.variables(Role.SHARE, bus, 0, 1)
        for sign in (1, -1):
            first = [(1, moved[:1]), (sign, closed[:1])]
            builder.rows(bus, first, lower=sign * wiring.normally_closed)
            builder.rows(bus, [(1, moved[1:]), (sign, closed[1:]), (-sign, closed[:-1])], lower=0)
        builder.equations(bus, [(1, closed[:given])], self.forced)
        builder.rows(bus, [(1, closed[given:])], self.held_closed, ~self.held_open)
        total = sparse([(0, switch, 1.0) for switch in range(len(bus))], (1, len(bus)))
        builder.rows(anywhere, [(total, moved[given:])], upper=self.most_operations)
        # A state worth reaching is worth reaching at once, so the idle steps come last.
        later = [(total, moved[given + 1 :]), (-self.most_operations * total, moved[given:-1])]
        builder.rows(anywhere, later, upper=0)
        return moved

    def operations(self, closed: Bools) -> int:
        """How many operations lead through these states."""
        return int(np.diff(np.vstack([self.wiring.normally_closed, closed]), axis=0).sum())


def arc_zones(wiring: Wiring) -> list[tuple[int, int, int]]:
    zone = wiring.zone_of_phase.tolist()
    return [(i, zone[arc.pairs[0][0]], zone[arc.pairs[0][1]]) for i, arc in enumerate(wiring.arcs)]


def make_schedule(case: Case, wiring: Wiring) -> Schedule:
    assert case.scenario.sequence is not None
    steps = forced_steps(case)
    if case.scenario.sequence.operations is not None:
        steps += [[]] * (case.steps - len(steps))
    moves = np.array([np.isin(wiring.switch_names, step) for step in steps], dtype=bool)
    moves = moves.reshape(len(steps), len(wiring.switch_names))
    forced = wiring.normally_closed ^ (np.cumsum(moves, axis=0) % 2 == 1)
    if case.scenario.sequence.operations is not None:
        for number, closed in enumerate(forced.tolist(), start=1):
            _require_sound(case, dict(zip(wiring.switch_names, closed, strict=True)), number)
    held_open = np.isin(wiring.switch_names, list(case.held_open))
    held_closed = np.isin(wiring.switch_names, list(case.locked_switches)) & ~held_open
    most = operations_per_step(case)
    return Schedule(wiring, case.steps, case.faulted_buses, held_open, held_closed, forced, most)


def _require_sound(case: Case, closed: dict[str, bool], step: int) -> None:
    """A given order that no dispatch could save is refused with its cause."""
    network = case.network
    closed = {each.name: each.normally_closed for each in network.switches} | closed
    roots = [node for source in case.working_sources for node in source.terminals[0]]
    forest = topology.reach(network, roots, closed)
    joined = topology.connected_buses(network, closed, network.node_bus[roots].tolist())
    dark = np.flatnonzero(joined[network.node_bus] & case.circuit.reachable & ~forest.reached)
    if (joined & case.faulted_buses).any():
        cause = "feeds a faulted zone"
    elif forest.closures:
        cause = "closes a loop or joins two sources"
    elif dark.size:
        cause = f"leaves phases of a live zone dark, such as {network.nodes[dark[0]]}"
    else:
        return
    raise InputError(f"step {step} {cause}", field="sequence.operations")
