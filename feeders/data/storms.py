"""Draws the storms on IEEE 123. `python -m feeders.data.storms` writes the five built-in ones.

Fu, Núñez and De Schutter publish how many damages, crews, depots and events each case has, but
show the places only in pictures. Each case's seed is its number.

The targeted storms need the pre-designed plan, so `python -m benchmarks.storm write` writes those.
"""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feeders.case import build_case
from feeders.network.network import Network
from feeders.scenario.scenario import Scenario


class Size(NamedTuple):
    damages: int
    crews: int
    depots: int
    repair_changes: int
    blocked_roads: int
    new_damages: int


class Repair(NamedTuple):
    """As the pre-designed plan has it."""

    damage: int
    start_min: float
    end_min: float


# Published: Table I, Table II, and Section V-A.
CASES = (
    Size(18, 5, 3, 1, 1, 1),
    Size(14, 5, 3, 3, 2, 0),
    Size(10, 4, 2, 2, 3, 1),
    Size(8, 3, 2, 1, 2, 0),
    Size(5, 3, 1, 0, 2, 1),
)
REPAIR_MIN = (15, 10, 18, 9, 9, 12, 9, 6, 6, 10, 12, 9, 9, 6, 15, 12, 6, 12)
GENERATOR_KW = (200, 250, 200, 250)
NEW_REPAIR_MIN = 12
# Ours: the drawing is stretched to about 15 km, as the distances in Section V-B suggest.
KM_PER_UNIT = 0.003

_HEADING = """\
# Written by feeders/data/storms.py.
# Published (Fu, Núñez and De Schutter, "A real-time distributed post-disaster restoration planning
# strategy for distribution networks"): the counts of Table I, the repair times of Table II, the
# generators' ratings, the speed, and the events of case 1.
# Ours, and synthetic: every place, the map's scale, the load costs, and the other cases' events.
format = 1
description = "IEEE 123 after a storm: {0.damages} damages and {0.crews} crews (synthetic places)"
feeder = "ieee123"
controller = "dmpc"

[limits]
allow_intact_voltages = false

[storm]
"""
_TARGETED_HEADING = """\
# Written by benchmarks/storm/targeted.py. Synthetic, and TARGETED: it is ieee123-storm-{1} with its
# blocked roads and longer repairs aimed at the repairs that the pre-designed plan depends on most.
# It is built to favour planning again, so it is no evidence of what a typical storm saves.
format = 1
description = "Storm {1}, with events aimed at the pre-designed plan (synthetic, targeted)"
""" + _HEADING[_HEADING.index("feeder =") :]


def draw(network: Network, size: Size, seed: int) -> dict[str, Any]:
    """A `[storm]` table. The generators and the load costs are the same in every storm."""
    placed = [i for i, bus in enumerate(network.buses) if bus.position and bus.name.isdigit()]
    phases = np.bincount(network.node_bus[network.node_is_primary], minlength=len(network.buses))
    trunk = [network.buses[bus].name for bus in placed if phases[bus] == 3]
    lines = [b.name for b in network.branches if b.name.startswith("Line.") and not b.is_switch]

    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed)
    hosts = fixed.choice(trunk, len(GENERATOR_KW), replace=False).tolist()
    loaded = sorted({network.buses[load.buses[0]].name for load in network.loads}, key=int)
    costs = fixed.uniform(0.1, 1.0, len(loaded)).round(2).tolist()
    hit = rng.choice(lines, size.damages + size.new_damages, replace=False).tolist()
    depots = rng.choice(placed, size.depots, replace=False).tolist()

    events = []
    for index in rng.choice(size.damages, size.repair_changes, replace=False).tolist():
        minutes = REPAIR_MIN[index] * float(rng.choice([0.5, 2.0]))
        events.append(_event(int(rng.integers(5, 36)), "repair-time", index, repair_min=minutes))
    for index in rng.choice(size.damages, size.blocked_roads, replace=False).tolist():
        start, lasts = int(rng.integers(5, 36)), int(rng.integers(10, 31))
        events += [_event(start, "road-blocked", index), _event(start + lasts, "road-open", index)]
    for index in range(size.damages, len(hit)):
        at = int(rng.integers(15, 46))
        events.append(_event(at, "new-damage", index, line=hit[index], repair_min=NEW_REPAIR_MIN))
    return {
        "km_per_unit": KM_PER_UNIT,
        "damages": [
            {"name": f"d{i + 1}", "line": hit[i], "repair_min": REPAIR_MIN[i]}
            for i in range(size.damages)
        ],
        "depots": [
            {"name": f"depot{i + 1}", "bus": network.buses[bus].name}
            for i, bus in enumerate(depots)
        ],
        "crews": [
            {"name": f"crew{i + 1}", "depot": f"depot{i % size.depots + 1}"}
            for i in range(size.crews)
        ],
        "generators": [
            {"name": f"dg{i + 1}", "bus": hosts[i], "kw": kw} for i, kw in enumerate(GENERATOR_KW)
        ],
        "events": sorted(events, key=lambda each: each["at_min"]),
        "load_costs": {f"Bus.{bus}": cost for bus, cost in zip(loaded, costs, strict=True)},
    }


def _event(at_min: int, kind: str, index: int, **more: Any) -> dict[str, Any]:
    return {"at_min": at_min, "kind": kind, "damage": f"d{index + 1}", **more}


def _published_events(new_line: str) -> list[dict[str, Any]]:
    """Section V-B. The shorter repair is found between minutes 10 and 20."""
    return [
        _event(15, "repair-time", 17, repair_min=6),
        _event(35, "road-blocked", 9),
        _event(45, "road-open", 9),
        _event(45, "new-damage", 18, line=new_line, repair_min=NEW_REPAIR_MIN),
    ]


def aimed_events(critical: Sequence[Repair], size: Size, seed: int) -> list[dict[str, Any]]:
    """The first repairs' roads are blocked as their crews arrive; the next take twice as long."""
    rng, events = np.random.default_rng([seed, 1]), []
    for rank, repair in enumerate(critical[: size.blocked_roads + size.repair_changes]):
        index = repair.damage
        if rank < size.blocked_roads:
            start = int(rng.integers(1, max(math.ceil(repair.start_min), 2)))
            end = math.ceil(repair.start_min) + int(rng.integers(10, 31))
            events += [_event(start, "road-blocked", index), _event(end, "road-open", index)]
        else:
            at = int(rng.integers(1, math.ceil(repair.end_min)))
            events.append(_event(at, "repair-time", index, repair_min=2 * REPAIR_MIN[index]))
    return events


def built_in(network: Network, number: int, critical: Sequence[Repair] = ()) -> str:
    """With the repairs, the most critical first, the targeted storm. Its new damages stay."""
    storm = draw(network, CASES[number - 1], seed=number)
    if number == 1:
        (new_line,) = (each["line"] for each in storm["events"] if "line" in each)
        storm["events"] = _published_events(new_line)
    if critical:
        events = [each for each in storm["events"] if "line" in each]
        events += aimed_events(critical, CASES[number - 1], number)
        storm["events"] = sorted(events, key=lambda each: each["at_min"])
    costs = storm.pop("load_costs")
    text = [f"km_per_unit = {storm.pop('km_per_unit')}"]
    for key, rows in storm.items():
        cells = (", ".join(f"{k} = {json.dumps(v)}" for k, v in row.items()) for row in rows)
        text += [f"{key} = [", *(f"  {{ {each} }}," for each in cells), "]"]
    text += ["", "[storm.load_costs]", *(f'"{name}" = {cost}' for name, cost in costs.items())]
    heading = _TARGETED_HEADING if critical else _HEADING
    return heading.format(CASES[number - 1], number) + "\n".join(text) + "\n"


def ieee123() -> Network:
    return build_case(Scenario(feeder="ieee123")).network


if __name__ == "__main__":
    feeder = ieee123()
    for case in range(1, len(CASES) + 1):
        path = Path(__file__).parent / "scenarios" / f"ieee123-storm-{case}.toml"
        path.write_text(built_in(feeder, case), encoding="utf-8")
