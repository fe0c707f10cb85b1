"""A synthetic stand-in for the 948-node system of Shen and others, whose data are not public.

Published, in Section 5.3: the counts, the generators' sizes and six of their zones, the switches
around zone 48, two ties, and the lowest voltage after restoration. The rest is drawn from a seed.
"""

import cmath
import random
from itertools import pairwise

import networkx as nx

from feeders.data.recipes.writer import Tables

SEED = 948

_NODES, _ZONES, _TIE_COUNT = 948, 85, 10
_GENERATORS_KW = dict.fromkeys((40, 47, 51, 55, 83, 85), 50)
_SMALL_GENERATORS, _SMALL_GENERATOR_KW = 3, 20
_PARENTS = {48: 25, 50: 48, 49: 48, 51: 49}  # 52 to 55 lie somewhere behind 49 too
_TIES = ((32, 49), (50, 85))

# Ours. Zone 48 is on his feeder 2, and zone 85 on his feeder 1.
_FEEDERS = (
    (*range(1, 12), *range(75, 86)),
    (*range(12, 26), *range(48, 56)),
    tuple(range(26, 48)),
    tuple(range(56, 75)),
)
_KV = 13.8
_AMPS = 300
_OHM_PER_KM = 0.35 + 0.4j
_KVAR_PER_KW = 0.4
_MEAN_KM = 0.21  # fitted, so that the lowest voltage after the printed restoration is 0.975 pu


def stand_in(seed: int = SEED) -> Tables:
    # Only `random()` is promised to give the same numbers in every release of Python.
    draw = random.Random(seed).random

    def one_of(options: list[int]) -> int:
        return options[int(draw() * len(options))]

    tables = Tables("SYNTHETIC: a seeded stand-in; not the real 948-node system.")
    sizes = dict.fromkeys(range(1, _ZONES + 1), 4)
    for _ in range(_NODES - len(_FEEDERS) - sum(sizes.values())):
        sizes[one_of(list(sizes))] += 1
    ends = [1 + sum(sizes[z] for z in range(1, zone)) for zone in range(1, _ZONES + 2)]
    nodes = {zone: list(range(*span)) for zone, span in enumerate(pairwise(ends), start=1)}

    tree = nx.DiGraph()
    for number, zones in enumerate(_FEEDERS, start=1):
        tables.bus(f"s{number}", source_kv=_KV)
        tree.add_edge("substation", f"s{number}")
        for place, zone in enumerate(zones):
            parent = _PARENTS.get(zone)
            if parent is None and place:
                parent = one_of([z for z in zones[:place][-3:] if zone < 52 or z not in (48, 50)])
            start = one_of(nodes[parent][2:]) if parent else f"s{number}"
            name = f"z{parent}-z{zone}" if parent else f"{start}-z{zone}"
            tables.branch(start, nodes[zone][0], 0j, switch="closed", amps=_AMPS, name=name)
            tree.add_edge(start, nodes[zone][0])

    ties = list(_TIES)
    feeder_of = {zone: number for number, zones in enumerate(_FEEDERS) for zone in zones}
    free = [zone for zone in nodes if not 48 <= zone <= 55 and zone not in (32, 85)]
    while len(ties) < _TIE_COUNT:
        one, other = sorted((one_of(free), one_of(free)))
        if feeder_of[one] != feeder_of[other]:
            ties.append((one, other))
            free = [zone for zone in free if zone not in (one, other)]
    for one, other in ties:
        pair = one_of(nodes[one]), one_of(nodes[other])
        tables.branch(*pair, 0j, switch="open", amps=_AMPS, name=f"z{one}-z{other}")

    for members in nodes.values():
        for place, node in enumerate(members):
            kw = round(4 + 16 * draw()) if draw() < 0.6 else 0
            tables.bus(node, **({"kw": kw, "kvar": _KVAR_PER_KW * kw} if kw else {}))
            if place:
                start = one_of(members[:place][-3:])
                tables.branch(start, node, _OHM_PER_KM * _MEAN_KM * (0.5 + draw()), amps=_AMPS)
                tree.add_edge(start, node)
    generators = dict(_GENERATORS_KW)
    for _ in range(_SMALL_GENERATORS):
        generators[one_of([zone for zone in free if zone not in generators])] = _SMALL_GENERATOR_KW
    for zone, kw in generators.items():
        tables.bus(one_of(nodes[zone]), generator_kw=kw)
    _lay_out(tables, tree)
    return tables


def _lay_out(tables: Tables, tree: nx.DiGraph) -> None:
    """For drawing only: rings around the substation, with an equal angle for each leaf."""
    depth = nx.shortest_path_length(tree, "substation")
    order = list(nx.dfs_postorder_nodes(tree, "substation"))[:-1]
    leaves = [node for node in order if not tree[node]]
    turn = {leaf: place / len(leaves) for place, leaf in enumerate(leaves)}
    for node in order:
        if tree[node]:
            turn[node] = sum(turn[child] for child in tree[node]) / len(tree[node])
        position = cmath.rect(depth[node] + 2, 2 * cmath.pi * turn[node])
        tables.bus(node, x=round(position.real, 1), y=round(position.imag, 1))
