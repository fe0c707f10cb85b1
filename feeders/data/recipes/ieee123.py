"""The balanced IEEE 123 with two sources of Shen and others, from the published feeder."""

from pathlib import Path

import numpy as np

from feeders.case import feeder_script
from feeders.data.recipes.writer import Tables
from feeders.network.elements import Branch, BranchKind
from feeders.opendss.reading.loading import load_circuit

# Published: Shen and others, Table 2 and Section 5.2.
_CLOSED = ("s1-149", "s2-300", "13-18", "13-152", "18-135", "97-197", "72-76")
_TIES = ("151-300", "39-66", "54-94", "60-160")
_GENERATORS_KW = {"48": 100, "105": 15, "86": 80}  # in his zones 3, 5 and 7; the buses are ours

_KV = 4.16
_LEFT_OUT = ("150", "150r", "61s", "610")  # the substation, and an unloaded transformer


def two_sources() -> Tables:
    """His model has no regulator and no capacitor, so they are left out."""
    network = load_circuit(feeder_script("ieee123", Path())).network
    tables = Tables("IEEE 123 made balanced: ours. Switches and generator sizes: published.")
    # A regulator's output, such as 9r, is merged with its input.
    names = [bus.name if bus.name in _LEFT_OUT else bus.name.rstrip("r") for bus in network.buses]
    for name, bus in zip(names, network.buses, strict=True):
        if name == bus.name and name not in _LEFT_OUT and bus.position:
            loads = [load for load in network.loads if names[load.buses[0]] == name]
            tables.bus(name, x=bus.position[0], y=bus.position[1])
            if loads:
                tables.bus(name, kw=sum(e.kw for e in loads), kvar=sum(e.kvar for e in loads))
    tables.bus("s1", source_kv=_KV, x=100, y=1500)
    tables.bus("s2", source_kv=_KV, x=3245, y=4250)
    for name, kw in _GENERATORS_KW.items():
        tables.bus(name, generator_kw=kw)

    lines = {
        "-".join(names[bus] for bus in each.buses): each
        for each in network.branches
        if each.kind is BranchKind.LINE and not any(names[bus] in _LEFT_OUT for bus in each.buses)
    }
    for name in dict.fromkeys([*_CLOSED, *_TIES, *lines]):
        start, end = name.split("-")
        line = lines.get(name)
        ohm = 0j if line is None or line.is_switch else _positive_sequence_ohm(line)
        state = "open" if name in _TIES else "closed" if name in _CLOSED else ""
        tables.branch(start, end, ohm, switch=state, amps=line.emergency_amps if line else "")
    return tables


def _positive_sequence_ohm(line: Branch) -> complex:
    """The mean self impedance less the mean mutual one. A one-phase line has no mutual one."""
    width = len(line.terminals[0])
    ohms = np.linalg.inv(-line.admittance_s[:width, width:])
    mutual = (ohms.sum() - ohms.trace()) / max(width * (width - 1), 1)
    return complex(ohms.trace() / width - mutual)
