"""A synthetic storm on any built-in feeder that has coordinates, seeded by its size."""

import numpy as np

from feeders.case import build_case
from feeders.data.storms import CASES, GENERATOR_KW, REPAIR_MIN
from feeders.scenario.scenario import Scenario

_SIZE = CASES[3]
_ACROSS_KM = 15
_IEEE123_KW = 3490  # the generators keep their share of the load


def drawn_storm(feeder: str, damages: int) -> Scenario:
    """With the crews of the paper's case 4, and no events. The damage is on three-phase lines."""
    network, rng = build_case(Scenario(feeder=feeder)).network, np.random.default_rng(damages)
    phases = np.bincount(network.node_bus[network.node_is_primary], minlength=len(network.buses))
    lines = [
        each
        for each in network.branches
        if each.name.startswith("Line.") and not each.is_switch and min(phases[[*each.buses]]) == 3
    ]
    order = (lines[at] for at in rng.permutation(len(lines)))
    hit = [next(order).name for _ in range(damages)]
    buses = (network.buses[each.buses[-1]].name for each in order)
    across = np.ptp([bus.position for bus in network.buses], axis=0).max()
    scale = sum(load.kw for load in network.loads) / _IEEE123_KW
    storm = {
        "km_per_unit": _ACROSS_KM / float(across),
        "damages": [{"line": line, "repair_min": REPAIR_MIN[n]} for n, line in enumerate(hit)],
        "depots": [{"name": f"depot{n}", "bus": next(buses)} for n in range(_SIZE.depots)],
        "crews": [
            {"name": f"crew{n}", "depot": f"depot{n % _SIZE.depots}"} for n in range(_SIZE.crews)
        ],
        "generators": [
            {"name": f"dg{n}", "bus": next(buses), "kw": round(kw * scale)}
            for n, kw in enumerate(GENERATOR_KW)
        ],
    }
    return Scenario.model_validate({"feeder": feeder, "controller": "dmpc", "storm": storm})
