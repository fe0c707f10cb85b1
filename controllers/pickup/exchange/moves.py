"""Reads from the prices which changes of a switching are worth a trial."""

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

import numpy as np

from controllers.pickup.exchange.area.agent import Prices
from controllers.pickup.exchange.area.decisions import NEGLIGIBLE
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import FINE
from feeders.arrays import Floats

NONE = -1


class Move(NamedTuple):
    """Of gangs."""

    close: int = NONE
    open: int = NONE

    @property
    def is_exchange(self) -> bool:
        return NONE not in self


Walk = list[Move]  # to be tried in turn


def promising_walks(
    diagram: Diagram, switching: Switching, reports: list[Prices], load_kw: Floats, holds: bool
) -> list[Walk]:
    """The likeliest first. `holds` says whether any dispatch of this switching keeps the limits."""
    price, load_below = _prices(diagram, reports), _below(switching, load_kw)
    closings, exchanges, undoing = [], [], list[Walk]()
    for gang, block, other in diagram.open_ends(switching):
        if other not in switching.feeding:
            closings.append((price[gang, block], Move(close=gang)))
        elif way := diagram.way_up(switching, other, block):
            # Load moves from the dear side to the cheap one, as far as the open point moves.
            walk = [Move(gang, switching.feeding[each][0]) for each in way]
            saving = price[gang, other] - price[gang, block]
            if saving * load_below[way[-1]] > FINE:
                exchanges.append((-saving, walk))
            if diagram.gangs[gang].normally_closed:
                undoing += [[e] for e in walk if not diagram.gangs[e.open].normally_closed]
    return [
        [move for _, move in sorted(closings)],
        *(walk for _, walk in sorted(exchanges)),
        *undoing,
        *([Move(open=gang)] for gang in _cuts(diagram, switching, reports, holds)),
    ]


def _prices(diagram: Diagram, reports: list[Prices]) -> dict[tuple[int, int], float]:
    """Of a kVA, at each end of each gang, as the mean over its phases."""
    quotes = defaultdict(list)
    for report in reports:
        for end, quote in zip(report.switch_ends.tolist(), report.of_power.tolist(), strict=True):
            quotes[diagram.gang_end(*divmod(end, 2))].append(quote)
    return defaultdict(float, {end: fmean(each) for end, each in quotes.items()})


def _cuts(diagram: Diagram, switching: Switching, reports: list[Prices], holds: bool) -> list[int]:
    """A dead block has no limits. So one that serves nothing, and yet has a scarce limit, is
    worth cutting off; and so is any block where the limits cannot be kept."""
    served, limiting = np.zeros(diagram.blocks), set()
    for report in reports:
        np.add.at(served, diagram.zone_block[report.zones], report.served)
        limiting.update(diagram.zone_block[report.limiting_zones].tolist())
    below = _below(switching, served)
    ways = (diagram.way_up(switching, block, diagram.root) for block in limiting)
    idle = {each for way in ways for each in way if below[each] < NEGLIGIBLE}
    blocks = idle if holds else set(switching.feeding) - {diagram.root}
    return [switching.feeding[each][0] for each in sorted(blocks, key=lambda e: (below[e], e))]


def _below(switching: Switching, values: Floats) -> list[float]:
    """Each live block's value, with those of all that it feeds."""
    totals: list[float] = values.tolist()
    for block, (_, parent) in reversed(switching.feeding.items()):
        if parent >= 0:
            totals[parent] += totals[block]
    return totals
