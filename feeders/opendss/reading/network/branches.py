"""Reads lines, transformers and their tap changers."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import InputError, listed
from feeders.network.elements import (
    GROUND,
    Branch,
    BranchKind,
    Regulator,
)
from feeders.opendss.classes import TRANSFORMERS, class_of
from feeders.opendss.commands import edit
from feeders.opendss.engine import numbers
from feeders.opendss.reading.network.inventory import BRANCHES, Inventory, Placed
from feeders.opendss.reading.network.ratings import read_ratings

_KM = {
    "km": 1,
    "m": 1e-3,
    "cm": 1e-5,
    "mm": 1e-6,
    "mi": 1.609344,
    "kft": 0.3048,
    "ft": 3.048e-4,
    "in": 2.54e-5,
}


def read_branches(
    inventory: Inventory, primary: list[bool], extra_switches: Collection[str]
) -> Iterator[Branch]:
    prepared = inventory.prepared
    names = [name for name in inventory.wired if name.startswith(("Line.", *TRANSFORMERS))]
    names += [
        name
        for name in (
            *(n for n in inventory.wired if class_of(n) in BRANCHES[-2:]),
            *inventory.unmodelled,
        )
        if not inventory.is_shunt(name)
    ]
    ratings = read_ratings(inventory.engine, [n for n in names if class_of(n) in BRANCHES])
    _note_ratings(inventory, ratings.derived, ratings.default)
    lengths = dict(inventory.each("Line", "length", "units"))
    windings = {n: a for kind in TRANSFORMERS for n, a in inventory.each(kind, "kvs", "kvas")}
    scales = {answers: _winding_scales(*answers) for answers in set(windings.values())}
    if not (is_finite := np.isfinite(inventory.engine.largest_siemens(names))).all():
        raise InputError("its impedance is not a finite number", names[int(is_finite.argmin())])
    for name, admittance in zip(names, inventory.engine.admittances(names), strict=True):
        placed = inventory.placed(name)
        if name.startswith("AutoTrans."):
            placed, admittance = _as_wye_windings(placed, admittance)
        normal_amps, emergency_amps = ratings.amps.get(name, (math.inf, math.inf))
        ends = prepared.device_ends.get(name, ())
        is_open = name in prepared.open_lines
        is_marked = name in prepared.marked_switches and primary[placed["buses"][0]]
        length, unit = lengths.get(name, ("0", "km"))
        opened = () if is_open else inventory.opened.get(name, ())
        yield Branch(
            **placed,
            kind=BranchKind.TRANSFORMER if name in windings else BranchKind.LINE,
            admittance_s=admittance if inventory.scale == 1 else inventory.scale * admittance,
            normal_amps=inventory.scale * normal_amps,
            emergency_amps=inventory.scale * emergency_amps,
            is_switch=is_open or is_marked or name in extra_switches,
            normally_closed=not is_open,
            length=float(length) * _KM.get(unit, 1.0),
            has_unit=unit in _KM,
            exposed_end=1 - min(ends) if len(ends) == 1 else None,
            winding_scales=scales[windings[name]] if name in windings else (),
            open_conductors=tuple(map(tuple, opened)),
        )


def _note_ratings(inventory: Inventory, derived: list[str], default: list[str]) -> None:
    if derived:
        finding = "The file gives one rating only, and the other is derived from it"
        inventory.prepared.notes.append(f"{finding}: {listed(derived)}.")
    if default:
        lines = "1 line has" if len(default) == 1 else f"{len(default):,} lines have"
        finding = f"{lines} no rating but OpenDSS's default, 400 A and 600 A in an emergency"
        inventory.prepared.notes.append(f"{finding}: {listed(default)}.")


def read_regulators(inventory: Inventory) -> Iterator[Regulator]:
    for name, controls in inventory.controls("RegControl", "transformer", "Transformer.").items():
        if name not in inventory.wiring or name in inventory.out_of_service:
            continue
        winding = int(inventory.engine.ask(controls[:1], "tapwinding")[0][0])
        inventory.engine.run([edit(name, f"wdg={winding}")])
        low, high, count = map(
            float, inventory.engine.ask([name], "mintap", "maxtap", "numtaps")[0]
        )
        if count > 0 and high > low:
            step = (high - low) / count
            lowest, highest = math.ceil((low - 1) / step - 1e-6), int((high - 1) / step + 1e-6)
            yield Regulator(name, winding, step, lowest, highest, tuple(controls))


def _winding_scales(kv_list: str, kva_list: str) -> tuple[float, ...]:
    """A winding counts on its own only if it is smaller than winding 1; else its scale is 0."""
    kvs, kvas = numbers(kv_list), numbers(kva_list)
    others = zip(kvs[1:], kvas[1:], strict=True)
    return 1.0, *(kv / kvs[0] * kvas[0] / kva if 0 < kva < kvas[0] else 0 for kv, kva in others)


def _as_wye_windings(placed: Placed, admittance: Complexes) -> tuple[Placed, Complexes]:
    """An autotransformer's series winding ends at terminal 2, though OpenDSS lists it under 1."""
    first, *others = placed["terminals"]
    phases = len(first) // 2
    onto = np.eye(len(admittance))
    onto[:, phases : 2 * phases] = onto[:, 2 * phases : 3 * phases]
    terminals = (first[:phases] + (GROUND,) * phases, *others)
    return {**placed, "terminals": terminals}, onto @ admittance @ onto.T
