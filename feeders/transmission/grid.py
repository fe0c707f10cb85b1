"""A balanced transmission grid, read from three tables in per unit of 100 MVA."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.errors import InputError, suggestion
from feeders.files import find_file
from feeders.network import topology
from feeders.scenario.spreadsheet import Row, read_table

BASE_MVA = 100.0

_BUILT_IN = Path(__file__).parents[1] / "data" / "transmission"
_PLAIN_NAME = re.compile(r"[a-z0-9][a-z0-9\-]*")
_DEFAULT_DIP_HZ = 5.0


@dataclass(frozen=True, eq=False)
class Buses:
    names: list[str]
    kv: Floats
    load_mva: Complexes
    shunt_mvar: Floats  # what a capacitor gives at 1 pu; negative for a reactor
    priority: Floats
    restored: Bools  # whether the load is already back before the first step

    @cached_property
    def loaded(self) -> Ints:
        return np.flatnonzero(self.load_mva)

    @property
    def load_names(self) -> list[str]:
        return [f"Load.{self.names[bus]}" for bus in self.loaded]

    def find(self, name: str) -> int:
        key = name.strip().lower()
        if key not in self.names:
            raise InputError(f"the grid has no such bus{suggestion(key, self.names)}", name)
        return self.names.index(key)


@dataclass(frozen=True, eq=False)
class Branches:
    """Each is an ideal ratio at its start, and then a π section."""

    names: list[str]
    start: Ints
    end: Ints
    impedance_pu: Complexes
    charging_pu: Floats
    ratio: Floats
    rating_mva: Floats  # infinite where there is none


@dataclass(frozen=True, eq=False)
class Units:
    """The generators that hold a voltage. One with no MW is a synchronous condenser."""

    names: list[str]
    bus: Ints
    min_mw: Floats
    max_mw: Floats
    initial_mw: Floats
    ramp_mw_per_min: Floats
    min_mvar: Floats
    max_mvar: Floats
    dip_hz: Floats  # ε: how far the frequency dips for a sudden load of the unit's own size

    @property
    def slack(self) -> int:
        """The largest unit gives whatever the others' set points leave."""
        return int(self.max_mw.argmax())

    @property
    def stiffness_mw_per_hz(self) -> float:
        """The denominator of (29) without the unit that helps most, unless it is the only one."""
        each = self.max_mw / self.dip_hz
        return float(each.sum() - each.max() or each.max())

    def window_mw(self, before_mw: Floats, minutes: float) -> tuple[Floats, Floats]:
        """The least and the most that each unit can give after ramping for so long."""
        reach = self.ramp_mw_per_min * minutes
        return np.maximum(self.min_mw, before_mw - reach), np.minimum(
            self.max_mw, before_mw + reach
        )


@dataclass(frozen=True, eq=False)
class TransmissionGrid:
    buses: Buses
    branches: Branches
    units: Units

    @cached_property
    def admittance_pu(self) -> Complexes:
        each = self.branches
        series = 1 / each.impedance_pu
        own = series + 0.5j * each.charging_pu
        matrix = np.diag(1j * self.buses.shunt_mvar / BASE_MVA)
        np.add.at(matrix, (each.start, each.start), own / each.ratio**2)
        np.add.at(matrix, (each.end, each.end), own)
        np.add.at(matrix, (each.start, each.end), -series / each.ratio)
        np.add.at(matrix, (each.end, each.start), -series / each.ratio)
        return matrix


def read_grid(source: str, relative_to: Path = Path()) -> TransmissionGrid:
    """A built-in grid, or a folder with buses.csv, branches.csv and generators.csv."""
    built_in = sorted(path.parent.name for path in _BUILT_IN.glob("*/buses.csv"))
    folder = _BUILT_IN / source if source in built_in else find_file(source, relative_to)
    if folder is None or not folder.is_dir():
        cause = "a transmission scenario needs a built-in grid or a folder of grid tables here"
        raise InputError(cause + suggestion(source, built_in), source, "feeder")
    paths = [
        find_file(name, folder) or folder / name
        for name in ("buses.csv", "branches.csv", "generators.csv")
    ]
    buses = _buses(paths[0])
    branches, units = _branches(paths[1], buses), _units(paths[2], buses)
    island = topology.components(len(buses.names), zip(branches.start, branches.end, strict=True))
    for bus in np.flatnonzero(island != island[units.bus[units.slack]]):
        cause = "no branch joins this bus to the largest generator"
        raise InputError(cause, buses.names[bus], where=str(paths[1]))
    return TransmissionGrid(buses, branches, units)


def _buses(path: Path) -> Buses:
    optional = ("load_mw", "load_mvar", "shunt_mvar", "priority", "restored")
    rows = read_table(path, ("bus", "kv"), optional)
    names = [row.text("bus").lower() for row in rows]
    counts = Counter(names)
    for row, name in zip(rows, names, strict=True):
        if not _PLAIN_NAME.fullmatch(name):
            raise row.error("bus", f"{name} must be made of letters, digits and hyphens")
        if counts[name] > 1:
            raise row.error("bus", f"{name} stands twice")
        if row.text("restored", "0") not in ("0", "1"):
            raise row.error("restored", "write 0 or 1")
    return Buses(
        names,
        _above_zero(rows, "kv"),
        _column(rows, "load_mw", 0, least=0) + 1j * _column(rows, "load_mvar", 0),
        _column(rows, "shunt_mvar", 0),
        _above_zero(rows, "priority", 1),
        _column(rows, "restored", 0) > 0,
    )


def _branches(path: Path, buses: Buses) -> Branches:
    rows = read_table(path, ("from", "to", "x_pu"), ("r_pu", "b_pu", "ratio", "rating_mva"))
    if not rows:
        raise InputError("the grid has no branch", where=str(path))
    start, end = _bus_column(rows, "from", buses), _bus_column(rows, "to", buses)
    ratio, rating = _column(rows, "ratio", 0, least=0), _column(rows, "rating_mva", 0, least=0)
    ratio[ratio == 0] = 1  # as MATPOWER writes a line
    names, seen = [], Counter[str]()
    for row, one, other, turns in zip(rows, start, end, ratio, strict=True):
        if one == other:
            raise row.error("to", "both ends are the same bus")
        kind = "Line" if turns == 1 and buses.kv[one] == buses.kv[other] else "Transformer"
        name = f"{kind}.{buses.names[one]}:{buses.names[other]}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}:{seen[name]}")
    impedance = _column(rows, "r_pu", 0, least=0) + 1j * _above_zero(rows, "x_pu")
    charging = _column(rows, "b_pu", 0, least=0)
    return Branches(
        names, start, end, impedance, charging, ratio, np.where(rating > 0, rating, math.inf)
    )


def _units(path: Path, buses: Buses) -> Units:
    required = ("bus", "max_mw", "ramp_mw_per_h", "min_mvar", "max_mvar")
    rows = read_table(path, required, ("min_mw", "initial_mw", "dip_hz"))
    bus = _bus_column(rows, "bus", buses)
    units = Units(
        [f"Vsource.g{buses.names[each]}" for each in bus],
        bus,
        _column(rows, "min_mw", 0, least=0),
        _column(rows, "max_mw", least=0),
        _column(rows, "initial_mw", 0, least=0),
        _column(rows, "ramp_mw_per_h", least=0) / 60,
        _column(rows, "min_mvar"),
        _column(rows, "max_mvar"),
        _above_zero(rows, "dip_hz", _DEFAULT_DIP_HZ),
    )
    for index, row in enumerate(rows):
        if bus[index] in bus[:index]:
            raise row.error("bus", "this bus already has a generator; add the two into one row")
        if not units.min_mw[index] <= units.initial_mw[index] <= units.max_mw[index]:
            raise row.error("initial_mw", "it must lie between min_mw and max_mw")
        if units.min_mvar[index] > units.max_mvar[index]:
            raise row.error("min_mvar", "it cannot be above max_mvar")
    if not units.max_mw.any():
        raise InputError("no generator can give any MW", where=str(path))
    return units


def _column(
    rows: list[Row], column: str, default: float | None = None, least: float = -math.inf
) -> Floats:
    values = [row.number(column, default) for row in rows]
    for row, value in zip(rows, values, strict=True):
        if value < least:
            raise row.error(column, f"it cannot be below {least:g}")
    return np.array(values, dtype=float)


def _above_zero(rows: list[Row], column: str, default: float | None = None) -> Floats:
    values = _column(rows, column, default)
    for index in np.flatnonzero(values <= 0):
        raise rows[index].error(column, "it must be above zero")
    return values


def _bus_column(rows: list[Row], column: str, buses: Buses) -> Ints:
    found = []
    for row in rows:
        try:
            found.append(buses.find(row.text(column)))
        except InputError as error:
            raise InputError(error.cause, error.element, column, row.where) from None
    return np.array(found, dtype=int)
