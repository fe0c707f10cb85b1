"""Where each bus is drawn: at its coordinates, or at a computed place if it has none.

Points are complex numbers here. The work grows about linearly with the number of buses.
"""

import cmath
import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.results.records import Layout, Position
from feeders.arrays import Complexes, Floats

SIZE = 1000.0  # of the drawing's longer side
_LEAST_KNOWN_SHARE = 0.1  # of the primary buses; fewer coordinates say little about the shape
_SCHEMATIC_HEIGHT = 0.55  # over the width
_GOLDEN_ANGLE = 2.39996


class Forest(NamedTuple):
    order: list[int]  # each bus after its parent
    parents: list[int]  # -1 at a root, and where it is not reached
    distances: list[float]  # from the root; NaN where it is not reached


def shortest_paths(
    size: int, edges: Iterable[tuple[int, int, float]], groups: Iterable[dict[int, float]]
) -> Forest:
    """Each group of roots, with their starting distances, takes what the earlier ones left."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(size)]
    for one, other, length in edges:
        neighbours[one].append((other, length))
        neighbours[other].append((one, length))
    forest, reached = Forest([], [-1] * size, [np.nan] * size), [False] * size
    for roots in groups:
        queue = sorted((distance, -1, bus) for bus, distance in roots.items())
        while queue:
            distance, parent, bus = heapq.heappop(queue)
            if reached[bus]:
                continue
            reached[bus], forest.parents[bus], forest.distances[bus] = True, parent, distance
            forest.order.append(bus)
            for other, length in neighbours[bus]:
                if not reached[other]:
                    heapq.heappush(queue, (distance + length, bus, other))
    return forest


@dataclass(frozen=True, eq=False)
class Placement:
    x: Floats
    y: Floats
    is_schematic: bool  # the feeder's own coordinates are not used
    note: str
    origin: complex
    scale: float

    def of(self, positions: Sequence[Position]) -> tuple[Floats, Floats]:
        """Points in the feeder's coordinates, on the drawing."""
        points = (np.array([complex(*each) for each in positions]) - self.origin) * self.scale
        return points.real.round(2), points.imag.round(2)


def place(layout: Layout, ties: Collection[int] = ()) -> Placement:
    """`ties` are the branches that a computed layout should leave out of its tree, if it can."""
    known = _known_points(layout)
    primary = np.array(layout.bus_is_primary)
    has_point = ~np.isnan(known)
    is_schematic = bool(
        np.unique(known[has_point]).size < 2
        or has_point[primary].sum() < _LEAST_KNOWN_SHARE * primary.sum()
    )
    points, note = known, ""
    if is_schematic or not has_point.all():
        forest = _spanning_forest(layout, ties, by_source=is_schematic)
        points = _schematic(forest) if is_schematic else _completed(known, forest)
    if is_schematic:
        note = "Computed layout, not to scale."
    elif missing := int((primary & ~has_point).sum()):
        note = f"Places computed for {missing:,} of {primary.sum():,} primary buses."
    origin = complex(points.real.min(), points.imag.min())
    scale = SIZE / (_extent(points) or 1)
    points = (points - origin) * scale
    return Placement(points.real.round(2), points.imag.round(2), is_schematic, note, origin, scale)


def _spanning_forest(layout: Layout, ties: Collection[int], by_source: bool) -> Forest:
    """One tree for each source that has a feeder of its own, or one for all that is joined."""
    size, pairs = len(layout.buses), list(enumerate(layout.branch_buses))
    edges = [(one, other, size if index in ties else 1) for index, (one, other) in pairs]
    # A source alone behind a tie is a standby generator, and is drawn beside its feeder.
    wired = {bus for index, buses in pairs if index not in ties for bus in buses}
    roots = [bus for bus in layout.source_buses if by_source and bus in wired]
    others = ({bus: 0.0} for bus in (*layout.source_buses, *range(size)))
    return shortest_paths(size, edges, [dict.fromkeys(roots, 0.0), *others])


def _extent(points: Complexes) -> float:
    return float(max(np.ptp(points.real), np.ptp(points.imag)))


def _known_points(layout: Layout) -> Complexes:
    points = np.array([complex(*(each or (np.nan, 0))) for each in layout.bus_positions])
    points[~np.isfinite(points)] = np.nan
    # Exports write 0, 0 for "unknown", which would shrink the real feeder to a dot.
    others = points[~np.isnan(points) & (points != 0)]
    if others.size > 2 and np.abs(others).min() > 3 * _extent(others):
        points[points == 0] = np.nan
    return points


def _children(forest: Forest) -> dict[int, list[int]]:
    """Each bus's children, the one with the longest path beyond it first. The roots are -1's."""
    heights = [0] * len(forest.parents)
    children: dict[int, list[int]] = defaultdict(list)
    for bus in reversed(forest.order):
        children[bus].sort(key=lambda child: (-heights[child], child))
        heights[bus] = 1 + heights[children[bus][0]] if children[bus] else 0
        children[forest.parents[bus]].append(bus)
    children[-1].reverse()
    return children


def _single_line(root: int, children: dict[int, list[int]]) -> dict[int, complex]:
    """The longest path runs straight, and each lateral takes the nearest free row beside it.

    Laterals are laid from the far end back, so no line crosses another.
    """
    points: dict[int, complex] = {}
    taken: dict[int, dict[int, int]] = {1: defaultdict(int), -1: defaultdict(int)}
    # A path's first bus, its column, its side of the trunk (0 for either), and its lean.
    waiting = [(root, 0, 0, 0.0)]
    while waiting:
        head, first, side, lean = waiting.pop()
        path = [head]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        columns, row = range(first, first + len(path)), 0
        if head != root:
            rows = {s: 1 + max(taken[s][c] for c in columns) for s in ([side] if side else [1, -1])}
            side = min(rows, key=rows.__getitem__)
            row = rows[side]
            taken[side].update(dict.fromkeys(columns, row))
        for bus, column in zip(path, columns, strict=True):
            points[bus] = complex(column + lean, side * row)
            laterals = children[bus][1:]
            sides = [side] if side or len(laterals) == 1 else [1, -1]
            for rank, child in enumerate(laterals):
                # The inner laterals of one bus lean, to let the outermost pass.
                leaning = lean + 0.4 * (1 - lean) * (rank >= len(sides))
                waiting.append((child, column, sides[rank % len(sides)], leaning))
            lean = 0.0
    return points


def _schematic(forest: Forest) -> Complexes:
    """One single-line diagram for each tree, one below the other."""
    children = _children(forest)
    points, floor = np.zeros(len(forest.parents), dtype=complex), 0.0
    for root in children[-1]:
        tree = _single_line(root, children)
        drawn = np.array(list(tree.values()))
        points[list(tree)] = drawn + 1j * (floor - drawn.imag.max())
        floor -= np.ptp(drawn.imag) + 2
    stretch = _SCHEMATIC_HEIGHT * max(np.ptp(points.real), 1) / max(np.ptp(points.imag), 1)
    points.imag *= min(stretch, 3)
    return points


def _completed(known: Complexes, forest: Forest) -> Complexes:
    """Spread the buses that lie between known ones, and hang the rest on their neighbours."""
    children, parents = _children(forest), np.array(forest.parents)
    given = known[~np.isnan(known)]
    extent = _extent(given)
    lengths = np.abs(known - known[parents])[parents >= 0]
    lengths = lengths[lengths > 0]
    hop = 0.5 * float(np.median(lengths)) if lengths.size else extent / 50

    ahead: dict[int, tuple[int, complex]] = {}  # hops to the nearest known bus beyond, its point
    for bus in reversed(forest.order):
        if not cmath.isnan(known[bus]):
            ahead[bus] = 0, known[bus]
        elif found := [ahead[child] for child in children[bus] if child in ahead]:
            hops, target = min(found, key=lambda each: each[0])
            ahead[bus] = hops + 1, target

    points, spare = known.copy(), complex(given.real.min(), given.imag.min())
    for bus in forest.order:
        if not cmath.isnan(points[bus]):
            continue
        parent = forest.parents[bus]
        if bus in ahead:
            hops, target = ahead[bus]
            start = points[parent] if parent >= 0 else target - hop * (hops + 1)
            points[bus] = start + (target - start) / (hops + 1)
            continue
        tree = _single_line(bus, children)
        drawn = np.array(list(tree.values())) + 1
        drawn *= min(hop, 0.25 * extent / np.abs(drawn).max())
        if parent >= 0:
            points[list(tree)] = points[parent] + drawn * cmath.exp(1j * _GOLDEN_ANGLE * bus)
        else:  # joined to nothing known, so it goes below the feeder
            points[list(tree)] = spare + drawn - 1j * (drawn.imag.max() + extent / 20)
            spare += drawn.real.max()
    return points
