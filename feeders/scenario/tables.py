"""Turns a folder of bus and branch tables into a balanced three-phase OpenDSS circuit."""

import re
from collections.abc import Iterator
from pathlib import Path

from feeders.errors import InputError, suggestion
from feeders.files import find_file
from feeders.network.topology import components
from feeders.opendss.script import Script
from feeders.scenario.spreadsheet import Row, read_table

_SMALLEST_OHM = 1e-4  # OpenDSS cannot solve a branch or a source without impedance
_NAME = re.compile(r"[A-Za-z0-9_\-:()+#/]+")
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0{1,2}")  # as a spreadsheet may save bus 7: 7.0
_SWITCH_STATES = {"closed": True, "open": False, "-": None}
_ANY_VOLTAGE = "model=1 vminpu=0.7 vmaxpu=1.3"

_BUS_COLUMNS = ("bus", "kw", "kvar", "source_kv")
_MORE_BUS_COLUMNS = ("source_pu", "generator_kw", "generator_kvar", "capacitor_kvar", "x", "y")
_BUS_ALIASES = {"node": "bus", "p_kw": "kw", "load_kw": "kw", "q_kvar": "kvar", "load_kvar": "kvar"}
_BRANCH_COLUMNS = ("from", "to", "r_ohm", "x_ohm")
_MORE_BRANCH_COLUMNS = ("name", "switch", "amps")
_BRANCH_ALIASES = {"from_bus": "from", "to_bus": "to", "r_ohms": "r_ohm", "x_ohms": "x_ohm"}


def read_tables(folder: Path) -> Script:
    """docs/tables.md describes the columns."""
    bus_file, branch_file = _file(folder, "buses.csv"), _file(folder, "branches.csv")
    buses = _by_name(read_table(bus_file, _BUS_COLUMNS, _MORE_BUS_COLUMNS, _BUS_ALIASES))
    branches = read_table(branch_file, _BRANCH_COLUMNS, _MORE_BRANCH_COLUMNS, _BRANCH_ALIASES)
    sources = [bus for bus, row in buses.items() if _amount(row, "source_kv")]
    if not sources:
        cause = "no bus is a source; give one its line-to-line voltage"
        raise InputError(cause, field="source_kv", where=str(bus_file))
    if not branches:
        raise InputError("the table has no branch", where=str(branch_file))
    ends = [_ends(row, buses) for row in branches]
    touched = {bus for pair in ends for bus in pair}
    if stray := next((bus for bus in buses if bus not in touched), None):
        raise buses[stray].error("bus", f"no branch starts or ends at bus {stray}")
    bus_kv = _voltage_levels(buses, ends, sources)

    script = Script()
    for number, bus in enumerate(sources):
        script.add(_source(bus, buses[bus], is_first=number == 0), buses[bus].where)
    names: set[str] = set()
    for row, pair in zip(branches, ends, strict=True):
        for command in _line(row, pair, names):
            script.add(command, row.where)
    for bus, row in buses.items():
        for command in _devices(bus, row, bus_kv[bus]):
            script.add(command, row.where)
        if row.text("x", "") or row.text("y", ""):
            script.coordinates[bus] = row.number("x"), row.number("y")
    levels = " ".join(map(repr, sorted(set(bus_kv.values()))))
    script.add(f"Set voltagebases=[{levels}]", str(bus_file))
    return script


def _file(folder: Path, name: str) -> Path:
    found = find_file(name, folder)
    if found is None:
        cause = f"the folder has no {name}; name a folder of tables, or an OpenDSS master file"
        raise InputError(cause, where=str(folder))
    return found


def _name(row: Row, column: str, default: str | None = None) -> str:
    name = row.text(column, default)
    if whole := _WHOLE_NUMBER.fullmatch(name):
        return whole[1]
    if not _NAME.fullmatch(name):
        raise row.error(column, f"{name!r} is no OpenDSS name; use only A-Z, digits and _-:()+#/")
    return name.lower()


def _amount(row: Row, column: str, default: float | None = 0.0) -> float:
    value = row.number(column, default)
    if value < 0:
        raise row.error(column, f"it cannot be negative, as {value:g} is")
    return value


def _by_name(rows: list[Row]) -> dict[str, Row]:
    buses: dict[str, Row] = {}
    for row in rows:
        if (bus := _name(row, "bus")) in buses:
            raise row.error("bus", f"bus {bus} already has a row")
        buses[bus] = row
    return buses


def _ends(row: Row, buses: dict[str, Row]) -> tuple[str, str]:
    start, end = _name(row, "from"), _name(row, "to")
    for column, bus in (("from", start), ("to", end)):
        if bus not in buses:
            raise row.error(column, f"the bus table has no bus {bus}{suggestion(bus, buses)}")
    if start == end:
        raise row.error("to", f"the branch starts and ends at bus {end}")
    return start, end


def _voltage_levels(
    buses: dict[str, Row], ends: list[tuple[str, str]], sources: list[str]
) -> dict[str, float]:
    """The tables have no transformer, so each bus has the voltage of the sources it can reach."""
    index = {bus: position for position, bus in enumerate(buses)}
    labels = components(len(buses), ((index[start], index[end]) for start, end in ends)).tolist()
    level: dict[int, float] = {}
    for bus in sources:
        kv = buses[bus].number("source_kv")
        if not 0.1 <= kv <= 1000:
            raise buses[bus].error("source_kv", f"{kv:g} kV is not between 0.1 and 1,000 kV")
        if (other := level.setdefault(labels[index[bus]], kv)) != kv:
            cause = (
                f"branches join this source to one of {other:g} kV; use source_pu for set points"
            )
            raise buses[bus].error("source_kv", cause)
    for (bus, row), label in zip(buses.items(), labels, strict=True):
        if label not in level:
            raise row.error("bus", f"no branches lead from a source to bus {bus}")
    return {bus: level[label] for bus, label in zip(buses, labels, strict=True)}


def _source(bus: str, row: Row, is_first: bool) -> str:
    pu = row.number("source_pu", 1.0)
    if not 0.7 <= pu <= 1.3:
        raise row.error("source_pu", f"{pu:g} is not between 0.7 and 1.3 pu")
    name = "Circuit.tables" if is_first else f"Vsource.at_{bus}"
    stiff = f"z1=[0 {_SMALLEST_OHM}] z0=[0 {_SMALLEST_OHM}]"
    return f'New "{name}" bus1="{bus}" basekv={row.number("source_kv")!r} pu={pu!r} {stiff}'


def _line(row: Row, ends: tuple[str, str], names: set[str]) -> Iterator[str]:
    name = _name(row, "name", "-".join(ends))
    if name in names:
        raise row.error("name", f"another branch is already called {name}; give each its own name")
    names.add(name)
    state = row.text("switch", "-").lower()
    if state not in _SWITCH_STATES:
        raise row.error("switch", f"write closed, open or nothing, not {state}")
    closed = _SWITCH_STATES[state]
    r, x = _amount(row, "r_ohm", None), row.number("x_ohm")
    if abs(complex(r, x)) < _SMALLEST_OHM:
        r, x = _SMALLEST_OHM, 0.0
    amps = _amount(row, "amps")
    yield (
        f'New "Line.{name}" bus1="{ends[0]}" bus2="{ends[1]}" phases=3 '
        f"switch={'no' if closed is None else 'yes'} r1={r!r} x1={x!r} r0={r!r} x0={x!r} c1=0 c0=0 "
        f"length=1 units=none normamps={amps!r} emergamps={amps!r}"
    )
    if closed is False:
        yield f'Open "Line.{name}" 1'


def _devices(bus: str, row: Row, kv: float) -> Iterator[str]:
    place = f'bus1="{bus}" phases=3 kv={kv!r}'
    kw, kvar = row.number("kw", 0.0), row.number("kvar", 0.0)
    if kw or kvar:
        yield f'New "Load.{bus}" {place} {_ANY_VOLTAGE} kw={kw!r} kvar={kvar!r}'
    kw, kvar = _amount(row, "generator_kw"), _amount(row, "generator_kvar")
    if kw or kvar:
        yield (
            f'New "Generator.{bus}" {place} {_ANY_VOLTAGE} kw={kw!r} kvar=0 '
            f"kva={abs(complex(kw, kvar))!r} minkvar=0 maxkvar={kvar!r}"
        )
    if kvar := _amount(row, "capacitor_kvar"):
        yield f'New "Capacitor.{bus}" {place} kvar={kvar!r}'
    if row.text("source_pu", "") and not _amount(row, "source_kv") and _amount(row, "source_pu"):
        raise row.error("source_pu", "only a bus with a source_kv is a source")
