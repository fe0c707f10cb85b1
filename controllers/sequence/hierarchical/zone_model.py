"""Cuts one step of the problem into the parts that the zone controllers hold: (26) and (27)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from controllers.agents.areas import partition
from controllers.agents.clustering import cluster_buses
from controllers.model.program import Program, Role
from controllers.sequence.problem import SequenceFormulation, SequenceProblem
from controllers.solvers.central import fixed
from controllers.solvers.rounding import rounding_tiers
from feeders.arrays import Bools, Floats, Ints, Sparse
from feeders.scenario.plan import normal_setting

_MOST_SINGLE_BUSES = 12  # under one controller
_ROOM_IN_TAPS = 0.5  # what rounding can move a voltage by


@dataclass(frozen=True, eq=False)
class ZoneModel:
    """A controller's live zones at one step. Indices are its own, and costs are in units of the
    price scale."""

    program: Program
    ids: Ints  # the name by which all know each variable
    owned: Bools
    ports: Ints  # a row for each conductor of its switches: P, Q, and the gap if it holds that
    draws: Floats  # for each variable, the P and the Q that the zone takes with it
    firm_pu: Floats  # for each variable, the load that may not be shed
    ranks: Ints  # the turn in which a capacitor or tap is rounded; -1 for other variables
    room_u: Floats  # to keep clear of the limits of each squared voltage behind a free regulator
    squares: Ints
    square_flows: Sparse
    square_losses_pu: Floats
    widths: Floats
    segments: int
    variable_zone: Ints
    row_zone: Ints

    def within(self, zones: Ints) -> "ZoneModel":
        """As if its other zones were a neighbour's."""
        owned = self.owned & np.isin(self.variable_zone, zones)
        rows, variables = np.isin(self.row_zone, zones), self.program.variables
        program = Program(
            replace(variables, cost=variables.cost * owned), self.program.rows.take(rows)
        )
        model = replace(self, program=program, owned=owned, row_zone=self.row_zone[rows])
        return replace(model, firm_pu=self.firm_pu * owned, ranks=np.where(owned, self.ranks, -1))


def zone_holders(problem: SequenceProblem) -> Ints:
    """Each zone's controller. Neighbouring zones of one bus share theirs.

    ADMM passes news on by one controller in an iteration, so where every line is a switch, a
    controller for each bus would take hundreds of iterations for each island.
    """
    grid, wiring = problem.grid, problem.wiring
    first_nodes = np.unique(grid.node_bus, return_index=True)[1]
    buses = np.bincount(wiring.node_zone[first_nodes])
    size = min(1.5 * math.sqrt(buses.sum()), _MOST_SINGLE_BUSES)
    cluster = cluster_buses(grid, math.ceil(buses.sum() / size))[wiring.zone_bus]
    labels = np.where(buses == 1, -1 - cluster, np.arange(len(buses))).tolist()
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([numbers[each] for each in labels])


def port_ids(problem: SequenceProblem, formulation: SequenceFormulation) -> Ints:
    """For each link, the variables that two zones share where it is a switch: P, Q and U."""
    flow = formulation.flow
    return np.transpose([flow.p[0], flow.q[0], flow.u[0, problem.grid.link_start]])


def zone_models(
    problem: SequenceProblem, formulation: SequenceFormulation, holders: Ints
) -> list[ZoneModel]:
    grid, wiring, losses, flow = problem.grid, problem.wiring, problem.losses, formulation.flow
    count = len(formulation.program.variables)
    bus_zone = np.zeros(len(grid.network.buses), dtype=int)
    bus_zone[grid.node_bus] = wiring.node_zone

    firm_pu, ranks, draws = np.zeros(count), np.full(count, -1), np.zeros((count, 2))
    firm_pu[flow.shares[0]] = problem.firm * np.abs(grid.load_pu)
    tiers = rounding_tiers(grid.network, normal_setting(grid.network).closed)[1]
    ranks[flow.capacitors[0]], ranks[flow.taps[0]] = 0, tiers.clip(min=1)
    room_u = np.zeros(count)
    if problem.case.scenario.controls.taps == "free":
        step_pu = max((each.step_pu for each in grid.network.regulators), default=0)
        room_u[flow.u[0]] = 2 * _ROOM_IN_TAPS * step_pu * grid.behind_regulator
    draws[flow.shares[0]] = np.transpose([grid.load_pu.real, grid.load_pu.imag])
    draws[flow.capacitors[0], 1] = grid.stage_pu.imag
    draws[flow.generator_p[0], 0] = draws[flow.generator_q[0], 1] = -1
    powers = np.append(flow.p, flow.q)
    flows = losses.flow_matrix @ sp.eye_array(count, format="csr")[powers]
    square_losses = abs(losses.draw).sum(axis=0)
    links = np.flatnonzero(wiring.link_switch >= 0)
    ports = np.transpose([flow.p[0, links], flow.q[0, links], formulation.gaps[0]])

    models = []
    bus_holder = holders[bus_zone]
    for holder, area in enumerate(partition(_without_switching(problem, formulation), bus_holder)):
        ids, lossy = area.ids, np.flatnonzero(bus_holder[losses.bus] == holder)
        local = np.full(count, -1)
        local[ids] = np.arange(len(ids))
        models.append(
            ZoneModel(
                area.program,
                ids,
                area.owned,
                local[ports[local[ports[:, 0]] >= 0]],
                draws[ids],
                firm_pu[ids],
                ranks[ids],
                room_u[ids],
                local[formulation.squares[0, lossy]],
                flows[lossy][:, ids],
                square_losses[lossy],
                losses.widths[lossy],
                losses.segments,
                bus_zone[area.program.variables.bus],
                bus_zone[area.program.rows.bus],
            )
        )
    return models


def _without_switching(problem: SequenceProblem, formulation: SequenceFormulation) -> Program:
    """The rows of (28) are the coordinator's. What is left holds for a zone that is live."""
    switching, variables = formulation.switching, formulation.program.variables
    rows = formulation.program.rows
    marks = np.zeros(len(variables))
    marks[switching.closed] = marks[switching.feeds] = 1
    stay = (abs(rows.matrix) @ marks == 0) & (abs(rows.matrix) @ ~variables.integer > 0)
    stay |= (rows.defines >= 0) | (abs(rows.matrix) @ (variables.role == Role.SETTING) > 0)
    scaled = replace(variables, cost=variables.cost / problem.prices.scale)
    return fixed(Program(scaled, rows.take(stay)), variables.role == Role.TOPOLOGY, 1 - marks)
