"""Partitions a programme among agents, so that each holds its own area's data and no more."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program, Role, Rows, Variables
from feeders.arrays import Bools, Floats, Ints

_SMALLEST_FLOW_PU = 0.02
_SMALLEST_DEVICE_PU = 1e-4
# Fitted once, for fewest iterations over faults in each zone of IEEE 123 and on IEEE 8500.
_POWER_WEIGHT, _VOLTAGE_WEIGHT, _TAP_WEIGHT, _LOAD_WEIGHT = 2.0, 30.0, 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Area:
    """An area's rows, its own variables, and blank copies of the others that its rows name."""

    program: Program
    ids: Ints  # the name by which all agents know each variable
    owned: Bools
    shared_with: dict[int, Ints]  # for each neighbour, the variables that both hold


def partition(program: Program, bus_area: Ints) -> list[Area]:
    variables, rows = program.variables, program.rows
    count = int(bus_area.max()) + 1
    owner = bus_area[variables.bus]
    own_variables, own_rows = _groups(owner, count), _groups(bus_area[rows.bus], count)
    matrices = [rows.matrix[each] for each in own_rows]
    ids = [np.union1d(m.indices, own) for m, own in zip(matrices, own_variables, strict=True)]
    starts = np.cumsum([0, *map(len, ids)])
    holds = sp.csr_array((np.ones(starts[-1]), np.concatenate(ids), starts))
    neighbours = (holds @ holds.T).tolil().rows

    areas = []
    for area, (held, mine, matrix) in enumerate(zip(ids, own_rows, matrices, strict=True)):
        owned = owner[held] == area
        local = variables.take(held)
        is_flag = local.role == Role.TOPOLOGY
        local = replace(
            local,
            lower=np.where(owned, local.lower, np.where(is_flag, 0.0, -np.inf)),
            upper=np.where(owned, local.upper, np.where(is_flag, 1.0, np.inf)),
            cost=local.cost * owned,
        )
        columns = np.searchsorted(held, matrix.indices)
        local_rows = Rows(
            sp.csr_array((matrix.data, columns, matrix.indptr), shape=(len(mine), len(held))),
            rows.lower[mine],
            rows.upper[mine],
            rows.bus[mine],
            np.where(rows.defines[mine] >= 0, np.searchsorted(held, rows.defines[mine]), -1),
            rows.lazy[mine],
            None if rows.rounding_margin is None else rows.rounding_margin[:, mine],
        )
        shared_with: dict[int, Ints] = {
            int(other): np.flatnonzero(np.isin(held, ids[other]))
            for other in neighbours[area]
            if other != area
        }
        areas.append(Area(Program(local, local_rows), held, owned, shared_with))
    return areas


def penalty_weights(variables: Variables) -> Floats:
    """ρ's factor for each variable, such that one price moves all by a like share of their size."""
    role = variables.role
    flow = np.maximum(variables.size, _SMALLEST_FLOW_PU)
    device = np.maximum(variables.size, _SMALLEST_DEVICE_PU)
    span = np.where(role == Role.SETTING, np.maximum(variables.upper - variables.lower, 1), 1)
    setting = np.where(span > 1, _TAP_WEIGHT, 1.0)
    return np.select(
        [role == Role.POWER, role == Role.VOLTAGE, role == Role.TOPOLOGY],
        [_POWER_WEIGHT / flow, _VOLTAGE_WEIGHT * flow, 1.0],
        np.where(role == Role.SETTING, setting, _LOAD_WEIGHT) * device / span,
    )


def _groups(labels: Ints, count: int) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))
