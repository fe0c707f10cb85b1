"""Reads from the prices which changes of a switching are worth a trial."""

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

import numpy as np

from controllers.pickup.exchange.area.agent import Prices
from controllers.pickup.exchange.area.decisions import FORCED, NEGLIGIBLE
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import FINE
from feeders.arrays import Floats

_MOST_CUTS = 5  # to mend an overload, from one switching


class Move(NamedTuple):
    """Of gangs."""

    close: tuple[int, ...] = ()
    open: tuple[int, ...] = ()
    is_exchange: bool = False  # which leaves every block live


Walk = list[Move]  # to be tried in turn


class Stakes(NamedTuple):
    """Of each block, and of an operation."""

    load_kw: Floats
    worth: Floats
    per_kw: float  # the score of a weighted kW


class Leads:
    """Of one switching whose dispatch has settled. Each method gives the likeliest first."""

    def __init__(
        self, diagram: Diagram, switching: Switching, reports: list[Prices], stakes: Stakes
    ) -> None:
        self._diagram, self._switching, self._stakes = diagram, switching, stakes
        self._price = _prices(diagram, reports)
        self._served, self._limiting = np.zeros(diagram.blocks), set[int]()
        for report in reports:
            np.add.at(self._served, diagram.zone_block[report.zones], report.served)
            self._limiting.update(diagram.zone_block[report.limiting_zones].tolist())

    def closings(self, also_singly: bool) -> Walk:
        """Each picks up a dead part; or only its first block."""
        ends = sorted(
            (self._price[gang, block], gang, other)
            for gang, block, other in self._diagram.open_ends(self._switching)
            if other not in self._switching.feeding
        )
        moves = [Move((gang,)) for _, gang, _ in ends]
        for _, gang, block in ends if also_singly else ():
            moves.append(
                Move((gang,), tuple(e for e in self._diagram.gangs_at(block) if e != gang))
            )
        return moves

    def exchanges(self) -> list[Walk]:
        """Load moves from the dear side to the cheap one; or two switches go back to normal."""
        diagram, feeding = self._diagram, self._switching.feeding
        load_kw, paying, undoing = self._below(self._stakes.load_kw), [], list[Walk]()
        for gang, block, other in diagram.open_ends(self._switching):
            if other in feeding and (way := diagram.way_up(self._switching, other, block)):
                walk = [Move((gang,), (feeding[each][0],), True) for each in way]
                saving = self._price[gang, other] - self._price[gang, block]
                if saving * load_kw[way[-1]] > FINE:
                    paying.append((-saving, walk))
                if diagram.gangs[gang].normally_closed:
                    undoing += [[e] for e in walk if not diagram.gangs[e.open[0]].normally_closed]
        return [*(walk for _, walk in sorted(paying)), *undoing]

    def idle_cuts(self, everywhere: bool) -> list[Walk]:
        """A dead block has no limits, so one that has a scarce limit and serves nothing can go."""
        diagram, served = self._diagram, self._below(self._served)
        ways = (diagram.way_up(self._switching, block, diagram.root) for block in self._limiting)
        blocks = {each for way in ways for each in way if served[each] < NEGLIGIBLE}
        if everywhere:
            blocks = set(self._switching.feeding) - {diagram.root}
        return [[self._cut(each)] for each in sorted(blocks, key=lambda e: (served[e], e))]

    def relieving_cuts(self, forced: float) -> Walk:
        """Where loads that may not be shed had to be: the parts that would make room for them."""
        feeding, stakes = self._switching.feeding, self._stakes
        room = FORCED * (stakes.worth - self._served)
        for block, (gang, _) in feeding.items():
            room[block] = max(room[block], self._price[gang, block] * stakes.load_kw[block])
        relief, lost = np.minimum(self._below(room), FORCED * forced), self._below(stakes.worth)
        blocks = [each for each in feeding if each != self._diagram.root and relief[each] > 0]
        likeliest = sorted(blocks, key=lambda each: lost[each] - relief[each])[:_MOST_CUTS]
        enough = [each for each in blocks if relief[each] == FORCED * forced]
        smallest = sorted(enough, key=lost.__getitem__)[:2]
        return [self._cut(each) for each in dict.fromkeys(likeliest + smallest)]

    def _cut(self, block: int) -> Move:
        return Move(open=(self._switching.feeding[block][0],))

    def _below(self, values: Floats) -> list[float]:
        """Each live block's value, with those of all that it feeds."""
        totals: list[float] = values.tolist()
        for block, (_, parent) in reversed(self._switching.feeding.items()):
            if parent >= 0:
                totals[parent] += totals[block]
        return totals


def _prices(diagram: Diagram, reports: list[Prices]) -> dict[tuple[int, int], float]:
    """Of a kVA, at each end of each gang, as the mean over its phases."""
    quotes = defaultdict(list)
    for report in reports:
        for end, quote in zip(report.switch_ends.tolist(), report.of_power.tolist(), strict=True):
            quotes[diagram.gang_end(*divmod(end, 2))].append(quote)
    return defaultdict(float, {end: fmean(each) for end, each in quotes.items()})
