"""Turns repaired lines and switch genes into radial islands, each with one source.

The paper's model has no radiality constraint. Here a gene only *allows* its switch to close. Supply
then grows outwards, through normal switches first, then ties, and a generator forms only where the
grid has not arrived. So every chromosome stands for a radial network, phase by phase.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from controllers.storm.problem import Island, StormModel


class _Feed(NamedTuple):
    """A switch, feeding in one direction."""

    gene: int
    switch: int
    parent: int  # a zone
    child: int
    zone_phases: tuple[int, ...]  # of the child


class _Blocks(NamedTuple):
    """Zones, and their zone phases, as the lines in service join them."""

    of_zone: list[int]
    zones: dict[int, list[int]]
    lines: dict[int, list[int]]
    group: list[int]  # of each zone phase
    unfed: dict[int, set[int]]  # the groups of zone phases that a block needs a switch for
    out: set[int]  # the unrepaired lines


class Decoder:
    def __init__(self, model: StormModel) -> None:
        self.model = model
        wiring, grid = model.wiring, model.grid
        self.genes = [at for at, is_operable in enumerate(model.is_operable) if is_operable]
        self._damaged = [model.position.get(name, -1) for name in model.lines]
        self._zone_of_phase: list[int] = wiring.zone_of_phase.tolist()
        self._zone_pairs: list[list[int]] = model.switch_zones.T.tolist()
        of_node = wiring.node_zone_phase.tolist()
        self._zone_phase_pairs = [
            [(of_node[grid.link_start[k]], of_node[grid.link_end[k]]) for k in grid.links_of[index]]
            for index in grid.switches
        ]
        rating = {model.position[f.breaker]: f.generator.max_kw for f in model.feeder.formers}

        def rank(feed: _Feed) -> tuple[bool, float, bool]:
            at = feed.switch
            return at in rating, -rating.get(at, 0), not wiring.normally_closed[at]

        feeds = [
            _Feed(
                self.genes.index(arc.switch),
                arc.switch,
                self._zone_of_phase[arc.pairs[0][0]],
                self._zone_of_phase[arc.pairs[0][1]],
                tuple(child for _, child in arc.pairs),
            )
            for arc in wiring.arcs
            if model.is_operable[arc.switch]
        ]
        self._feeds = sorted(feeds, key=rank)
        self._blocks = lru_cache(maxsize=256)(self._join)

    def islands(self, repaired: bytes, allowed: bytes) -> list[Island]:
        """One byte for each of the model's damaged lines, and one for each gene."""
        blocks = self._blocks(repaired)
        block = blocks.of_zone
        root = {block[zone]: zone for zone in self.model.source_zones}
        switches: dict[int, list[int]] = {zone: [] for zone in root.values()}
        feeds = [
            (block[feed.parent], block[feed.child], feed)
            for feed in self._feeds
            if allowed[feed.gene] and feed.switch not in blocks.out
        ]
        while True:
            feeds = [each for each in feeds if each[1] not in root]
            for parent, child, _ in feeds:
                if parent in root:
                    own = (f for p, c, f in feeds if c == child and root.get(p) == root[parent])
                    if closed := _cover(blocks, child, own):
                        root[child] = root[parent]
                        switches[root[parent]] += closed
                        break
            else:
                break

        zones: dict[int, list[int]] = {zone: [] for zone in switches}
        for fed, source in root.items():
            zones[source] += blocks.zones[fed]
            switches[source] += blocks.lines.get(fed, ())
        return [
            Island(tuple(sorted(zones[source])), tuple(sorted(switches[source])))
            for source in zones
            if switches[source] or source not in self.model.former_of_zone
        ]

    def _join(self, repaired: bytes) -> _Blocks:
        states = list(zip(self._damaged, repaired, strict=True))
        operable = self.model.is_operable
        closed = [at for at, is_back in states if is_back and at >= 0 and not operable[at]]
        block = _labels(len(self.model.wiring.zone_bus), [self._zone_pairs[at] for at in closed])
        pairs = [pair for at in closed for pair in self._zone_phase_pairs[at]]
        group = _labels(len(self._zone_of_phase), pairs)
        out = {at for at, is_back in states if not is_back}
        joined = _Blocks(block, {}, {}, group, {each: set() for each in block}, out)
        for zone, label in enumerate(block):
            joined.zones.setdefault(label, []).append(zone)
        for at in closed:
            joined.lines.setdefault(block[self._zone_pairs[at][0]], []).append(at)
        self_fed = {group[zone_phase] for zone_phase in self.model.wiring.self_fed}
        for label, zone in zip(group, self._zone_of_phase, strict=True):
            if label not in self_fed:
                joined.unfed[block[zone]].add(label)
        return joined


def _cover(blocks: _Blocks, block: int, feeds: Iterable[_Feed]) -> list[int]:
    """Switches that feed each phase of a block exactly once; none if a phase would stay dark."""
    needed, closed = set(blocks.unfed[block]), []
    for feed in feeds:
        groups = {blocks.group[zone_phase] for zone_phase in feed.zone_phases}
        if groups <= needed:
            needed -= groups
            closed.append(feed.switch)
            if not needed:
                return closed
    return []


def _labels(size: int, pairs: Iterable[Sequence[int]]) -> list[int]:
    """As `topology.components`, which is far slower on graphs this small."""
    label = list(range(size))
    for one, other in pairs:
        while label[one] != one:
            one = label[one]
        while label[other] != other:
            other = label[other]
        label[max(one, other)] = min(one, other)
    for item in range(size):
        label[item] = label[label[item]]
    return label
