"""Turns repaired lines and switch genes into radial islands, each with one source.

The paper's model has no radiality constraint. Here a gene only *allows* its switch to close. Supply
then grows outwards, through normal switches first, then ties, and a generator forms only where the
grid has not arrived. So every chromosome stands for a radial network, phase by phase.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from controllers.storm.problem import Island, StormModel

# Zones and closed switches as one set of bits, the zones first. The search decodes tens of
# thousands of states, and such sets are quick to join and to look up.
Bits = int


class _Feed(NamedTuple):
    """A switch, feeding in one direction."""

    gene: int
    switch: int
    line: int  # its place among the damaged lines, or -1
    parent: int  # a zone
    child: int
    zone_phases: tuple[int, ...]  # of the child


class Decoder:
    def __init__(self, model: StormModel) -> None:
        self.model = model
        wiring, grid = model.wiring, model.grid
        self.genes = [at for at, is_operable in enumerate(model.is_operable) if is_operable]
        self._zones = len(wiring.zone_bus)
        self._zone_of_phase: list[int] = wiring.zone_of_phase.tolist()
        damaged = [model.position.get(name, -1) for name in model.lines]
        self._plain_lines = [
            (line, *model.switch_zones[:, at].tolist(), self._bit(at))
            for line, at in enumerate(damaged)
            if at >= 0 and not model.is_operable[at]
        ]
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
                damaged.index(arc.switch) if arc.switch in damaged else -1,
                self._zone_of_phase[arc.pairs[0][0]],
                self._zone_of_phase[arc.pairs[0][1]],
                tuple(child for _, child in arc.pairs),
            )
            for arc in wiring.arcs
            if model.is_operable[arc.switch]
        ]
        self._feeds = sorted(feeds, key=rank)
        self._cover, self._island = cache(self._cover_anew), cache(self._island_anew)

    def _bit(self, switch: int) -> Bits:
        return 1 << self._zones + switch

    def islands(self, repaired: bytes, allowed: bytes) -> list[Island]:
        """One byte for each of the model's damaged lines, and one for each gene."""
        block = self._blocks(repaired)
        source_of = {block[zone]: zone for zone in self.model.source_zones}
        fed = {zone: bits for bits, zone in source_of.items()}
        feeds = [
            (block[parent], block[child], number)
            for number, (gene, _, line, parent, child, _) in enumerate(self._feeds)
            if allowed[gene] and (line < 0 or repaired[line]) and block[parent] != block[child]
        ]
        while True:
            for parent, child, number in feeds:
                if parent in source_of and child not in source_of:
                    source = source_of[parent]
                    closed = self._cover(child, number) or self._cover(
                        child, *[n for p, c, n in feeds if c == child and p & fed[source]]
                    )
                    if closed:
                        source_of[child] = source
                        fed[source] |= child | closed
                        break
            else:
                break
        formers = self.model.former_of_zone
        return [
            self._island(b) for zone, b in fed.items() if b >> self._zones or zone not in formers
        ]

    def _blocks(self, repaired: bytes) -> list[Bits]:
        """For each zone, all that the repaired lines join it to."""
        head, bits = list(range(self._zones)), [1 << zone for zone in range(self._zones)]
        for line, one, other, bit in self._plain_lines:
            if repaired[line]:
                while head[one] != one:
                    one = head[one]
                while head[other] != other:
                    other = head[other]
                if other < one:
                    one, other = other, one
                head[other] = one
                bits[one] |= bits[other] | bit
        for zone, above in enumerate(head):
            bits[zone] = bits[above]
        return bits

    def _cover_anew(self, block: Bits, *feeds: int) -> Bits:
        """Switches that feed each phase of a block exactly once; none if one would stay dark."""
        lines = self._island(block).switches
        pairs = [pair for at in lines for pair in self._zone_phase_pairs[at]]
        group = _labels(len(self._zone_of_phase), pairs)
        needed = {
            label for label, z in zip(group, self._zone_of_phase, strict=True) if block >> z & 1
        }
        needed -= {group[zone_phase] for zone_phase in self.model.wiring.self_fed}
        closed = 0
        for feed in map(self._feeds.__getitem__, feeds):
            groups = {group[zone_phase] for zone_phase in feed.zone_phases}
            if groups <= needed:
                needed -= groups
                closed |= self._bit(feed.switch)
        return 0 if needed else closed

    def _island_anew(self, bits: Bits) -> Island:
        digits = f"{bits:b}"[::-1]
        zones, switches = digits[: self._zones], digits[self._zones :]
        return Island(
            tuple([at for at, digit in enumerate(zones) if digit == "1"]),
            tuple([at for at, digit in enumerate(switches) if digit == "1"]),
        )


def _labels(size: int, pairs: Sequence[tuple[int, int]]) -> list[int]:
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
