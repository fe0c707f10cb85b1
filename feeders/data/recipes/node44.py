"""The 44-node system in both papers' variants. Nodes are in the numbering of López and others."""

from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.optimize import least_squares

from feeders.data.recipes.writer import Tables

# Published: López and others, Table I. The zones' nodes follow from its switches.
_ZONES = ((2, 5), (6, 9), (10, 14), (16, 20), (21, 24), (25, 31), (33, 36), (37, 39), (40, 44))
_SOURCES = (1, 15, 32)
_LOADS_KW = dict.fromkeys((3, 6, 9, 11, 13, 16, 22, 26, 29, 33), 100) | {38: 200, 41: 200, 43: 200}
_CLOSED = ((1, 2), (5, 6), (8, 10), (15, 16), (19, 21), (22, 25), (32, 33), (35, 37), (38, 40))
_TIES = ((4, 17), (9, 24), (14, 31), (18, 34), (23, 39), (30, 44))

# Ours.
_KV = 13.8
_LOPEZ_OHM = 0.5 + 0.5j
_SHEN_GENERATORS = (12, 42)  # his zones 3 and 9

# Fitted to Shen and others, Section 5.1 and Tables 1 and 4.
_KVAR_PER_KW = 0.2
_WEAK_TIE_AMPS = 14.0  # it carries 300 kW, and is worse than shedding 47 kW at 400 kW
_ZONE_GROUP = (0, 0, 0, 1, 2, 3, 4, 4, 4)  # zones whose lines share one impedance, with R = X
_LOSSES_KW = (12, 15, 20)  # of feeder 3; of feeder 2 in scenario 1, and in the others
_LOWEST_PU = (0.965, 0.959, 0.950)  # in scenarios 1 and 3; in step 3 of scenario 2


def lopez() -> Tables:
    tables = Tables("Loads; generators; switches and their limits: published. The rest: ours.")
    _add_buses(tables, {node: str(node) for node in range(1, 45)}, 0, {7: 30, 28: 30})
    for pair in (*_CLOSED, *_TIES):
        amps = (2000 if pair[0] in _SOURCES else 1000) / 3**0.5 / _KV
        tables.branch(*pair, 0j, switch="open" if pair in _TIES else "closed", amps=round(amps, 2))
    for first, last in _ZONES:
        for pair in pairwise(range(first, last + 1)):
            tables.branch(*pair, _LOPEZ_OHM)
    return tables


def shen() -> Tables:
    """He does not number the sources, and his tie 11-25 stands in place of 14-31."""
    tables = Tables("Loads and switches: published. Impedances; kvar and amps: fitted.")
    others = [node for node in range(1, 45) if node not in _SOURCES]
    name = {node: f"s{number}" for number, node in enumerate(_SOURCES, start=1)}
    name |= {node: str(number) for number, node in enumerate(others, start=1)}
    _add_buses(tables, name, _KVAR_PER_KW, dict.fromkeys(_SHEN_GENERATORS, 100))
    ties = [(12, 27) if pair == (14, 31) else pair for pair in _TIES]
    for pair in (*_CLOSED, *ties):
        state = "open" if pair in ties else "closed"
        amps = _WEAK_TIE_AMPS if pair == (9, 24) else ""
        tables.branch(name[pair[0]], name[pair[1]], 0j, switch=state, amps=amps)
    for (start, end), ohm in _lines(fitted_ohms()).items():
        tables.branch(name[start], name[end], ohm)
    return tables


def _add_buses(
    tables: Tables, name: dict[int, str], kvar_per_kw: float, generators_kw: dict[int, int]
) -> None:
    for node in range(1, 45):
        source = max(each for each in _SOURCES if each <= node)
        zone = sum(source < first <= node for first, _ in _ZONES)
        # Each zone stands a little apart, so that a switch never lies along a line.
        tables.bus(name[node], x=node - source, y=-4 * _SOURCES.index(source) - zone % 2)
        if node in _SOURCES:
            tables.bus(name[node], source_kv=_KV)
        if node in _LOADS_KW:
            tables.bus(name[node], kw=_LOADS_KW[node], kvar=kvar_per_kw * _LOADS_KW[node])
        if node in generators_kw:
            tables.bus(name[node], generator_kw=generators_kw[node])


def _lines(group_ohms: Sequence[float]) -> dict[tuple[int, int], complex]:
    return {
        pair: group_ohms[group] * (1 + 1j)
        for group, (first, last) in zip(_ZONE_GROUP, _ZONES, strict=True)
        for pair in pairwise(range(first, last + 1))
    }


def fitted_ohms() -> list[float]:
    """Five resistances, such that Shen's printed states give six of his printed figures."""

    def misfit(ohms: Sequence[float]) -> list[float]:
        feeder_2 = _CLOSED[3:6]
        losses, lowest = np.transpose(
            [
                _power_flow(ohms, _CLOSED[6:], {42: 100}),
                _power_flow(ohms, [*feeder_2, (9, 24), (8, 10)], {12: 100}),
                _power_flow(ohms, [*feeder_2, (9, 24), (12, 27)], {}),
                _power_flow(ohms, [*feeder_2, (8, 10), (12, 27)], {6: 23.5 + 4.7j, 9: 23.5 + 4.7j}),
            ]
        )
        return [*(losses[:3] - _LOSSES_KW), *(1000 * (lowest[1:] - _LOWEST_PU))]

    return [round(ohm, 2) for ohm in least_squares(misfit, np.ones(5)).x.tolist()]


def _power_flow(
    ohms: Sequence[float], switches: Sequence[tuple[int, int]], given_kva: dict[int, complex]
) -> tuple[float, float]:
    """The losses in kW and the lowest voltage of the tree that the first switch feeds."""
    ohm = {frozenset(pair): z for pair, z in (_lines(ohms) | dict.fromkeys(switches, 0j)).items()}
    tree = list(nx.bfs_edges(nx.Graph(map(tuple, ohm)), switches[0][0]))
    kv = np.full(45, _KV, dtype=complex)
    kva = [_LOADS_KW.get(n, 0) * (1 + 1j * _KVAR_PER_KW) - given_kva.get(n, 0) for n in range(45)]
    for _ in range(20):
        amps = np.conj(np.divide(kva, kv))  # times √3, which cancels
        for parent, child in reversed(tree):
            amps[parent] += amps[child]
        for parent, child in tree:
            kv[child] = kv[parent] - ohm[frozenset((parent, child))] * amps[child] / 1000
    losses = sum(ohm[frozenset(pair)].real * abs(amps[pair[1]]) ** 2 for pair in tree)
    return losses / 1000, float(np.abs(kv).min() / _KV)
